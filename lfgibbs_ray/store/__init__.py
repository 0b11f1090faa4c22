"""This package keeps a run on disk or on S3, so that it can resume. No other package imports Zarr."""
