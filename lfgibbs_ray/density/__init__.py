"""The terms of a joint density. The kernels ask only these, so they do not care which ones were learned."""
