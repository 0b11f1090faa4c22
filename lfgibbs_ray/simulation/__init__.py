"""This package runs the user's simulator: it proposes parameters, handles failures, and reads the results."""
