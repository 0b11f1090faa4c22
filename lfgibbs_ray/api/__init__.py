"""The public functions. Import them from `lfgibbs_ray`."""
