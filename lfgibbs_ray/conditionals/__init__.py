"""Regression families, the laws they predict, and their compiled kernels."""
