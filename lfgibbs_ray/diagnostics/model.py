"""These findings are about the simulator that the user declared, and need no fit and no draw."""

from lfgibbs_ray.notes import Finding

NOT_REPRODUCIBLE = Finding(
    "not-reproducible",
    "The simulator is declared not reproducible, so a resume cannot tell whether it has changed.",
    "Use a new store whenever you change it.",
)
AVERAGES_ROWS = Finding(
    "averages-rows",
    "The simulator takes a mean, a spread or a quantile across the rows that it is given. Those are any rows "
    "at all, and not the table, so the posterior and the predictions are wrong.",
    "Move that into `derived`.",
)
