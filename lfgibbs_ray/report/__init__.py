"""This package shows results to a person: it makes the HTML report, and has what all figures share."""
