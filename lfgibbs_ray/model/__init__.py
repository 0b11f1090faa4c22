"""What a user declares: priors, plates, a simulator and observed data.

Start with `model` and `graph`. `plate`, `priors` and `rows` hold the parts of a model, `scope` lines up the
arguments of users' functions, `labels` matches labelled values, and `times` puts a series in order.
"""
