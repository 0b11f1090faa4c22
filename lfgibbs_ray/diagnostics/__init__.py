"""These checks decide how far a result can be trusted.

Each reason to doubt it is a `notes.Finding`. They are all made in this package, and `pipeline/conclusion.py`
assembles them. `lfgibbs_ray/thresholds.py` holds their limits, and docs/trust.md lists their codes.
"""
