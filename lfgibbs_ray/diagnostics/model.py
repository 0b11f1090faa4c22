"""These findings are about what the user declared, and need no fit and no draw.

The packages that read the model and its inputs lie below this one, and so give their warnings as text, each
with its remedy. They get their codes here.
"""

from collections.abc import Iterable
from typing import Literal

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
TextCode = Literal["inputs", "model", "machines", "series-gaps"]


def from_text(code: TextCode, warnings: Iterable[str]) -> list[Finding]:
    return [Finding(code, text) for text in warnings]
