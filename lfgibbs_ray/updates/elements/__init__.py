"""A whole data set read as rows, one for each element, so that a row density can be learned from it."""
