"""The route of the paper, which learns each full conditional by regression and then runs a Gibbs sampler."""
