"""The route of `lf.Rows`, which learns the density of one row and multiplies it over the table."""
