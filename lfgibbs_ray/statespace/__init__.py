"""A dynamic g-and-k model for many observations a day."""
