"""The store format. The only package that imports Zarr."""
