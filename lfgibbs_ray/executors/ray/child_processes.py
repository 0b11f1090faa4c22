"""This module lets a simulator in a worker hand its functions and classes to `multiprocessing`.

Pickle sends them by name, but in a worker they came by value, and no module holds them. So they go
by their place in the shipment. A forked child has that already, and a spawned one is given it.
"""

import multiprocessing
from collections.abc import Callable
from multiprocessing.reduction import ForkingPickler
from typing import Any

# These hold the definitions in each unpacked copy of the latest shipment, and each one's place by its id.
_copies: dict[str, list[list[Any]]] = {}
_places: dict[int, tuple[str, int, int]] = {}


def _definition(shipment: str, copy: int, index: int) -> Any:
    copies = _copies[shipment]
    return copies[min(copy, len(copies) - 1)][index]  # A spawned child has only one copy.


def _reduce(pickler: ForkingPickler, value: Any) -> Any:
    return (_definition, _places[id(value)]) if id(value) in _places else NotImplemented


def _unpack_in_child(unpack: Callable[[], Any]) -> "_Inheritance":
    unpack()
    return _Inheritance(unpack)


class _Inheritance:
    def __init__(self, unpack: Callable[[], Any]) -> None:
        self.unpack = unpack

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack_in_child, (self.unpack,)


def share_with_children(shipment: str, definitions: list[Any], unpack: Callable[[], Any]) -> None:
    """Let child processes find the definitions. `unpack` must call this again, in the same order."""
    if shipment not in _copies:
        _copies.clear()
        _places.clear()
    copies = _copies.setdefault(shipment, [])
    _places.update({id(value): (shipment, len(copies), index) for index, value in enumerate(definitions)})
    copies.append(definitions)
    ForkingPickler.reducer_override = _reduce  # type: ignore[method-assign, assignment]
    # Every new Process copies this dict, and a spawned one unpickles it before its target.
    multiprocessing.current_process()._config[__name__] = _Inheritance(unpack)  # type: ignore[attr-defined]
