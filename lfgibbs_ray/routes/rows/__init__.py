"""The route of `lf.Rows` learns the density of one row and multiplies it over the table."""
