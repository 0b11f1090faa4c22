"""Predictions, which are what the fitted model would simulate for some rows, given the run's data.

So new rows are never looked at alone. They are set among the fitted rows (`placement`), plates gain their new
members (`new_members`), derived values keep the fitted table's means and scales (`held_scope`), and then the
rows are simulated in order (`forwards`). `new_rows` joins those steps.
"""
