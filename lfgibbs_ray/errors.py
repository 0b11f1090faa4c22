"""The one public exception, and the checks that many arguments share."""

from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any


class Error(Exception):
    """A problem that the user can put right. The message names the cause and the remedy."""


def listed(items: Iterable[Any], most: int = 8) -> str:
    """Join items with commas for a message, and cut the list short after `most` of them."""
    texts = [str(item) for item in items]
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def quoted(items: Iterable[Any], most: int = 12) -> str:
    return listed(map(repr, items), most) or "none"


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int, or refuse it. A float such as 1e5 counts as whole."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or int(value) < least:
        raise Error(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def positive_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) > 0:
        raise Error(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise Error(f"{name} must be one of {quoted(choices)}, not {value!r}.")
