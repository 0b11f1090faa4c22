"""The learned density of one row's outputs given its parents."""
