"""This package learns the density of one row's outputs given its parents, to serve as a likelihood."""
