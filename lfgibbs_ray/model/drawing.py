"""Drawing a model's graph for notebooks and reports, in layers from the priors down to the data."""

import base64
from collections.abc import Iterator, Sequence
from html import escape

from lfgibbs_ray.model.structure import Node

MOST_NODES = 60  # A picture of more nodes cannot be read.
_HEIGHT, _STEP, _GAP, _LETTER = 40, 84, 14, 7.6  # In pixels: a box, a layer, a gap and a letter.
_LONGEST, _MOST_IN_A_LAYER = 26, 6  # These limits on names and layers keep the picture narrow.
_LOOKS = {
    "parameter": 'rx="18" fill="#fff" stroke="#3b6ea5"',
    "derived": 'rx="3" fill="#fff" stroke="#777" stroke-dasharray="4 3"',
    "data": 'rx="3" fill="#dfe6ee" stroke="#333"',
}
_ARROW = (
    '<marker id="a" viewBox="0 0 8 8" refX="8" refY="4" markerWidth="7" markerHeight="7" orient="auto">'
    '<path d="M0 0L8 4L0 8z" fill="#888"/></marker>'
)


def shown(text: object, longest: int = _LONGEST) -> str:
    """Shorten text for a picture, and blank any character that XML cannot hold."""
    plain = "".join(letter if letter.isprintable() else " " for letter in str(text))
    return plain if len(plain) <= longest else plain[: longest - 1] + "…"


def svg_address(svg: str) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()


def _layers(nodes: Sequence[Node]) -> Iterator[list[Node]]:
    """Each node stands just above its highest child."""
    height: dict[str, int] = {}
    for node in reversed(nodes):
        below = [height[n["name"]] for n in nodes if node["name"] in n["parents"] and n["name"] in height]
        height[node["name"]] = 1 + max(below, default=-1 if node["kind"] == "data" else 0)
    for level in sorted(set(height.values()), reverse=True):
        layer = [node for node in nodes if height[node["name"]] == level]
        yield from (layer[at : at + _MOST_IN_A_LAYER] for at in range(0, len(layer), _MOST_IN_A_LAYER))


def _lines(node: Node) -> tuple[str, str]:
    return shown(node["name"]), shown(node["repeats"] or node["law"], _LONGEST - 2) + " ↻" * node["series"]


def _width(node: Node) -> float:
    name, remark = _lines(node)
    return 24 + _LETTER * max(len(name), 0.8 * len(remark))


def graph_image(nodes: Sequence[Node]) -> str:
    """Return the picture as a `data:` address. Inside an image, a user's names cannot act as HTML."""
    layers = list(_layers(nodes))
    widths = [sum(_width(node) + _GAP for node in layer) for layer in layers]
    places: dict[str, tuple[float, float]] = {}
    boxes, arrows = [], []
    for depth, layer in enumerate(layers):
        left, top = (max(widths) - widths[depth] + _GAP) / 2, depth * _STEP + 2
        for node in layer:
            width, (name, remark) = _width(node), _lines(node)
            places[node["name"]] = (middle := left + width / 2), top
            boxes += [
                f'<rect x="{left + shift:.0f}" y="{top + shift}" width="{width:.0f}" height="{_HEIGHT}" '
                f"{_LOOKS.get(node['kind'], '')}/>"
                for shift in ((4, 0) if node["repeats"] else (0,))
            ]
            boxes.append(
                f'<text x="{middle:.0f}" y="{top + 18}" font-size="13">{escape(name)}</text>'
                f'<text x="{middle:.0f}" y="{top + 32}" font-size="10" fill="#555">{escape(remark)}</text>'
            )
            left += width + _GAP
    for node in nodes:
        x, y = places[node["name"]]
        for start, above in (places[parent] for parent in node["parents"] if parent in places):
            end = x + max(min((start - x) / 5, _width(node) / 3), -_width(node) / 3)
            bend = 50 * (y - above > _STEP and abs(start - x) < 50)  # Curve round any layer in between.
            arrows.append(
                f'<path d="M{start:.0f} {above + _HEIGHT}Q{(start + end) / 2 + 2 * bend:.0f} '
                f'{(above + _HEIGHT + y) / 2:.0f} {end:.0f} {y}" '
                'fill="none" stroke="#888" marker-end="url(#a)"/>'
            )
    size = f'width="{max(widths):.0f}" height="{(len(layers) - 1) * _STEP + _HEIGHT + 9}"'
    return svg_address(
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" text-anchor="middle">'
        f'<rect width="100%" height="100%" fill="#fff"/>{_ARROW}{"".join(arrows + boxes)}</svg>'
    )


def structure_html(nodes: Sequence[Node]) -> str:
    cells = [(n["name"], n["law"], ", ".join(n["parents"]), n["repeats"]) for n in nodes[:MOST_NODES]]
    rows = "".join(f"<tr>{''.join(f'<td>{escape(cell)}</td>' for cell in row)}</tr>" for row in cells)
    listing = f"<table><tr><th>name</th><th>from</th><th>given</th><th>for each</th></tr>{rows}</table>"
    if len(nodes) > MOST_NODES:
        return f"{listing}<p>And {len(nodes) - MOST_NODES:,} more.</p>"
    return f'<img src="{graph_image(nodes)}" alt="The graph of the model">{listing}'
