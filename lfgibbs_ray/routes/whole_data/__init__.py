"""The routes whose simulator makes a whole data set at a time share this package."""
