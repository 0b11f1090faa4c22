"""A whole data set read as rows, so that one learned density of an element serves all of its elements."""
