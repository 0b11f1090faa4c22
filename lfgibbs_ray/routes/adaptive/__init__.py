"""The route whose rounds go to the posterior of one whole data set."""
