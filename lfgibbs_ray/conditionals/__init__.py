"""This package holds the regression families, the distributions they predict, and their compiled loops."""
