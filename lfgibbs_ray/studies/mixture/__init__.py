"""The Gaussian mixture study."""
