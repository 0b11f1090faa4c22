"""This module writes expressions as JSON for the store, and as text for a person to read."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from lfgibbs_ray.auto.expressions import Expression, column_label, columns_of
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.schema import Schema

_LARGE = ("network", "convolution", "named", "component", "remainder")


class _Shared(tuple[Any, ...]):
    """This tuple remembers its hash. A plain one would hash all of its parts again at every look-up."""

    @cached_property
    def _hash(self) -> int:
        return super().__hash__()

    def __hash__(self) -> int:
        return self._hash


def to_json(expressions: Sequence[Expression]) -> tuple[list[Any], list[Any]]:
    """Return the expressions with ("shared", i) in place of each large part, and a list of those parts."""
    shared: dict[Expression, int] = {}

    def packed(part: Any) -> Any:
        if not isinstance(part, tuple):
            return part
        packed_part = tuple(map(packed, part))
        large = len(part) > 2 and isinstance(part[0], str) and part[0] in _LARGE
        return ("shared", shared.setdefault(packed_part, len(shared))) if large else packed_part

    return [packed(expression) for expression in expressions], list(shared)


def from_json(value: Any, shared: Sequence[Any] = ()) -> Any:
    """Invert `to_json`: turn lists into tuples, and put the `shared` parts back."""
    parts: list[_Shared] = []

    def unpacked(part: Any) -> Any:
        if not isinstance(part, list | tuple):
            return part
        return (
            parts[part[1]] if parts and len(part) == 2 and part[0] == "shared" else tuple(map(unpacked, part))
        )

    for part in shared:
        parts.append(_Shared(unpacked(part)))
    return unpacked(value)


def readable(graph: Graph, schema: Schema, expression: Expression) -> str:
    def text(inner: Expression) -> str:
        return readable(graph, schema, inner)

    match expression:
        case ("value", name, index):
            return column_label(graph, schema, (name, index))
        case ("elements", name, start, stop, step):
            whole = (stop - start) // step == len(columns_of(graph, schema, name))
            return name if whole else f"{name}[{start}:{stop}{f':{step}' * (step > 1)}]"
        case ("correlation" | "scatter" as kind, *runs):
            return f"{kind}({', '.join(map(text, runs))})"
        case ("slope", y, index, *xs):
            return f"slope({text(y)}, {text(xs[index])})"
        case ("quantile" | "component" as kind, run, *_, which):
            return f"{kind}({text(run)}, {which:g})"
        case ("named", label, subject, _):
            return f"{label}({text(subject)})"
        case ("product", left, right):
            return f"{text(left)}²" if left == right else f"{text(left)}·{text(right)}"
        case ("ratio", top, bottom):
            return f"{text(top)}/{text(bottom)}"
        case ("sum", _, (0.5, high), (-0.5, _)) if "prior_quantile" in str(high):
            return "prior width"
        case ("sum", _, (1.0, only)):
            return text(only)
        case ("sum", _, *terms):
            sizes = [f"{abs(weight):.2g} ".removeprefix("1 ") for weight, _ in terms]
            parts = (
                f"{'+-'[weight < 0]} {size}{text(term)}"
                for size, (weight, term) in zip(sizes, terms, strict=True)
            )
            return f"({' '.join(parts).removeprefix('+ ')})"
        case ("log" | "asinh" | "mean" as kind, ("sum", *_) as inner, *_) if text(inner).startswith("("):
            return kind + text(inner)
        case ("prior_quantile", *_):
            return "prior median"  # The other quantiles appear only in the width.
    return f"{expression[0]}({text(expression[1])})"
