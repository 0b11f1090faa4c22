"""The studies' figures are made and saved here, so that they never touch pyplot's global state."""

import io
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from lfgibbs_ray.store.folder import write_file


def panels(rows: int, columns: int, width: float = 4.4, height: float = 3.3) -> tuple[Figure, Any]:
    figure = Figure(figsize=(columns * width, rows * height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False).ravel()
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save(figure: Figure, folder: Path, name: str) -> Path:
    figure.savefig(image := io.BytesIO(), format=Path(name).suffix[1:], dpi=110)
    write_file(folder / name, image.getvalue())
    return folder / name
