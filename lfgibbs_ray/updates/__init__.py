"""The kinds of Gibbs update, one to a file, and the sweep that runs them. Read `protocols.py` first."""
