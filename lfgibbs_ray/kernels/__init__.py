"""Markov kernels for a joint density that can be evaluated, and the search for their starting points.

`sampler.py` joins the two kinds of move. `base.py` says what a kernel of a pass is, and `gibbs.py` puts those
together. Read these first.
"""
