"""How accurate and how quick `lf.Process` is, on real data with hidden dynamics.

`models` has each model as a user would write it, and the measles are in `examples/measles.py`. `references`
and `benchmarks.exact` compute their posteriors, and `scoring` compares a run with them. `our_run` is the
program that is timed, and `comparison` runs it for each case.
"""
