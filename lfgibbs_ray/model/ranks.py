"""Ordered categories, which reach a user's function as text but compare by their order."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.errors import Error, quoted

_COMPARISONS = (np.less, np.less_equal, np.greater, np.greater_equal)


def _ranks(labels: Any, categories: Sequence[str]) -> Array:
    distinct, inverse = np.unique(np.asarray(labels, str), return_inverse=True)
    if unknown := [label for label in distinct.tolist() if label not in categories]:
        raise Error(f"{quoted(unknown)} cannot be compared with the ordered categories {quoted(categories)}.")
    return np.array([categories.index(label) for label in distinct], int)[inverse].reshape(np.shape(labels))


class Category(str):
    """One entry of an `OrderedText`, as a simulator of a single row gets it."""

    categories: tuple[str, ...]

    def _rank_difference(self, other: Any) -> Any:
        return _ranks(str(self), self.categories) - _ranks(other, self.categories)

    def __lt__(self, other: Any) -> Any:
        return self._rank_difference(other) < 0

    def __le__(self, other: Any) -> Any:
        return self._rank_difference(other) <= 0

    def __gt__(self, other: Any) -> Any:
        return self._rank_difference(other) > 0

    def __ge__(self, other: Any) -> Any:
        return self._rank_difference(other) >= 0


class OrderedText(np.ndarray):
    """An array of text whose `<`, `<=`, `>`, `>=`, minima and maxima follow the order of `categories`."""

    categories: tuple[str, ...] = ()

    def __array_finalize__(self, source: Any) -> None:
        self.categories = getattr(source, "categories", ())

    def __getitem__(self, index: Any) -> Any:
        entry = super().__getitem__(index)
        return in_order(entry, self.categories) if isinstance(entry, str) else entry

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        plain = [np.asarray(value) if isinstance(value, OrderedText) else value for value in inputs]
        extreme = ufunc in (np.minimum, np.maximum)
        if self.dtype.kind != "U" or not (extreme or ufunc in _COMPARISONS):
            return getattr(ufunc, method)(*plain, **options)
        result = getattr(ufunc, method)(*(_ranks(value, self.categories) for value in plain), **options)
        return in_order(np.array(self.categories)[result], self.categories) if extreme else result

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        """Text that `np.where` and its like make of these categories keeps their order."""
        result = super().__array_function__(function, types, args, options)
        if type(result) is np.ndarray and result.dtype.kind == "U" and np.isin(result, self.categories).all():
            return in_order(result, self.categories)
        return result


def in_order(labels: Any, categories: tuple[str, ...]) -> Any:
    """Give text, or an array of it, the order of these categories."""
    ordered = Category(labels) if isinstance(labels, str) else labels.view(OrderedText)
    ordered.categories = categories
    return ordered
