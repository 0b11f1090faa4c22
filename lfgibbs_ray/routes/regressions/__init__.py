"""The route of the paper learns each full conditional by regression and then runs a Gibbs sampler."""
