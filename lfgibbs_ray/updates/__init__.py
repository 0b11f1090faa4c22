"""Each kind of Gibbs update has a file here, and `sweep.py` runs them. Read `protocols.py` first."""
