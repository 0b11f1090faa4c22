"""What a person looks at: the HTML report, and what all figures share."""
