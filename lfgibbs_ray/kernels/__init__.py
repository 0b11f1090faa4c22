"""Markov kernels for a joint density that can be evaluated, and the search for their starting points.

`base.py` says what a kernel is, and `gibbs.py` puts the kernels together. Read those first.
"""
