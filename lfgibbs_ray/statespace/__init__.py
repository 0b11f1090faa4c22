"""This package fits a dynamic g-and-k model to data with many observations a day."""
