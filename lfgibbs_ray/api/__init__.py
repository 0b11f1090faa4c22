"""This package defines the public functions. Import them from `lfgibbs_ray`."""
