"""What the routes share whose simulator makes a whole data set at a time."""
