"""This module writes CSV in which a spreadsheet finds no formula, whichever delimiter it assumes."""

import pandas as pd


def _cell(value: object, float_format: str) -> str:
    if isinstance(value, str):
        guard = "'" if value.lstrip().startswith(("=", "+", "-", "@")) else ""
        return '"' + guard + value.replace('"', '""') + '"'
    if isinstance(value, float):
        return "" if value != value else format(value, float_format)
    return str(value)


def csv_text(table: pd.DataFrame, float_format: str = "") -> str:
    """Quote all text and no numbers. pandas would quote a number that it has formatted."""
    table = table.reset_index()
    rows = (table.columns, *table.itertuples(index=False, name=None))
    return "".join(",".join(_cell(value, float_format) for value in row) + "\n" for row in rows)
