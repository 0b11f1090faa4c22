"""The update under a learned row density: how the density is learned, and how the kernels join a sweep."""
