"""CSV that a spreadsheet cannot take for formulas."""

import pandas as pd


def _as_text(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def csv_text(table: pd.DataFrame) -> str:
    return table.reset_index().map(_as_text).to_csv(index=False, lineterminator="\n")
