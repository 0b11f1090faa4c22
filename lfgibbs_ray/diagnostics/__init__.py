"""Convergence, calibration, warnings and the report."""
