"""Calling users' functions. Their arguments are matched by name, and their exceptions become `lf.Error`."""

import graphlib
import inspect
import traceback
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.ranks import in_order


@dataclass(frozen=True)
class UserFunction:
    """A user's function, with the `names` that it takes. `role` is what error messages call it."""

    function: Callable[..., Any]
    names: tuple[str, ...]
    role: str
    categories: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # Ordered arguments have these.

    def with_order(self, arguments: Mapping[str, Any]) -> Mapping[str, Any]:
        """Make ordered categories compare by their order."""
        ordered = self.categories.keys() & arguments.keys()
        return {**arguments, **{name: in_order(arguments[name], self.categories[name]) for name in ordered}}

    def __call__(self, arguments: Mapping[str, Any], *leading: Any) -> Any:
        try:
            return self.function(*leading, **(self.with_order(arguments) if self.categories else arguments))
        except Error:
            raise
        except Exception as error:
            raise Error(f"{self.role} raised {error!r}.\n\n{traceback.format_exc()}") from error


def parents_first(parents: Mapping[str, list[str]], kind: str) -> list[str]:
    """Order names so that each follows its parents. `kind` is what an error message calls them."""
    try:
        return list(graphlib.TopologicalSorter(parents).static_order())
    except graphlib.CycleError as error:
        raise Error(f"The {kind} form a cycle: {' -> '.join(error.args[1])}. Break it.") from None


def match_arguments(
    function: Any,
    role: str,
    known: Collection[str],
    *,
    takes_rng: bool = False,
    everything: Collection[str] | None = None,
) -> UserFunction:
    """Find which of the `known` names `function` asks for. With `**kwargs` it gets them all.

    If `everything` is given, `**kwargs` stands for those names instead.
    """
    if not callable(function):
        raise Error(f"{role} must be a function, not {function!r}.")
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError) as error:
        raise Error(f"{role} has no readable signature. Wrap it in a plain Python function.") from error
    if takes_rng:
        first = arguments.pop(0) if arguments else None
        if first is None or first.name in known or first.kind > inspect.Parameter.VAR_POSITIONAL:
            raise Error(f"{role} must take a random generator, `rng`, as its first argument.")
    names = tuple(argument.name for argument in arguments if argument.name in known)
    if any(argument.kind is argument.VAR_KEYWORD for argument in arguments):
        names = tuple(known if everything is None else dict.fromkeys([*names, *everything]))
    named = [a for a in arguments if a.kind not in (a.VAR_KEYWORD, a.VAR_POSITIONAL)]
    unknown = [a.name for a in named if a.name not in known and a.default is a.empty]
    if unknown:
        raise Error(f"{role} asks for {quoted(unknown)}, which is unknown. It can take {quoted(known)}.")
    return UserFunction(function, names, role)
