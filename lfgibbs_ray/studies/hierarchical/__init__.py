"""This study compares samplers on a Gaussian hierarchical model, whose exact posterior is known."""
