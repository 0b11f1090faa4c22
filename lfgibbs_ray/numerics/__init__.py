"""These are the building blocks of the compiled code: caching, elementary functions and vectors."""
