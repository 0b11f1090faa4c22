"""These are the ways from simulations to a posterior. Each is a `Route`, which `pipeline/route.py` defines.

- `regressions/` learns each parameter's conditional, as the paper does.
- `adaptive/` first narrows the simulations to one data set, and reads raw values as rows where it can.
- `rows/` learns the density of one row of the user's table.
- `importance.py` weights the simulations, and runs no chains.
- `custom.py` serves regressions to a sweep that the user wrote.

`choice.py` picks one. `whole_data/` and `density_review.py` hold what several of them share.
"""
