"""Reference posteriors of the real data, from the exact likelihoods and without the package's sampler.

`metropolis` is the sampler. `tables` and `panels` give it each model's log density. The outbreak of flu has
no density in closed form, so `outbreak` uses particle filters.
"""
