"""Convergence, calibration and warnings."""
