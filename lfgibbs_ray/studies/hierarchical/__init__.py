"""The Gaussian hierarchical model: its samplers, its exact posterior and the replicate study."""
