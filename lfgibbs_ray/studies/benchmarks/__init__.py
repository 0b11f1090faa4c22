"""Comparisons with plain loops, with other tools and with published results."""
