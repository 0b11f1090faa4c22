"""This module makes the HTML that a notebook shows for a run."""

from html import escape
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas

_ROWS = 20  # A longer summary would push the next cell off the screen.


def run_html(title: str, verdict: str, summary: "pandas.DataFrame | None") -> str:
    rows = "" if summary is None else summary.to_html(max_rows=_ROWS, float_format="{:.4g}".format)
    return f"<p><code>{escape(title)}</code></p><p><b>Verdict:</b> {escape(verdict)}</p>{rows}"
