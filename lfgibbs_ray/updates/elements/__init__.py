"""A whole data set is read as rows, so that one learned density of an element serves all of its elements."""
