"""Updates for `lf.Rows`: Metropolis within Gibbs on the exact priors and the learned row density."""
