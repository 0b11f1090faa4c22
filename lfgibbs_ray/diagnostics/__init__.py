"""These checks decide how far a result can be trusted.

Each reason to doubt it is a `notes.Finding`. Those about the model, its inputs and the machines are made
where those are read, and the rest in this package. `pipeline/conclusion.py` assembles them all,
`lfgibbs_ray/thresholds.py` holds their limits, and docs/trust.md lists their codes.
"""
