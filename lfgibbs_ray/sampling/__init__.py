"""Sweeps and the fits behind them. Knows nothing of Ray or Zarr."""
