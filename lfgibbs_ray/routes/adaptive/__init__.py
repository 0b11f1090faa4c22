"""This route's rounds go to the posterior of one whole data set."""
