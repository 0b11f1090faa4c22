"""How well the chains mix on the models that statisticians write, beside NumPyro's NUTS.

`tables` reads the data. `models` has each model as a user of `lf.Rows` would write it, and `numpyro_models`
has it again for NUTS. `agreement` checks that the two have the same density, and `reference` computes the
posterior. `our_run` and `nuts_run` are the programs that are timed, and `comparison` runs and scores them.
`growth` times a sweep at several sizes.
"""
