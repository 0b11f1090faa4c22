"""What a user declares: priors, plates, simulator, updates and observed data."""
