"""Running the user's simulator: proposals, failures, random streams, and the table that results."""
