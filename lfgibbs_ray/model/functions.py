"""Users' functions, whose arguments are matched by name."""

import inspect
import traceback
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.ranks import in_order


@dataclass(frozen=True)
class UserFunction:
    """A function, the names it asks for, and what to call it in an error."""

    function: Callable[..., Any]
    names: tuple[str, ...]
    role: str
    categories: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # of arguments that are ordered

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
        if (
            not arguments
            or arguments[0].name in known
            or arguments[0].kind > inspect.Parameter.VAR_POSITIONAL
        ):
            raise Error(f"{role} must take a random generator, `rng`, as its first argument.")
        arguments = arguments[1:]
    if any(argument.kind is argument.VAR_KEYWORD for argument in arguments):
        asked = [argument.name for argument in arguments if argument.name in known]
        names = tuple(known if everything is None else dict.fromkeys([*asked, *everything]))
    else:
        names = tuple(argument.name for argument in arguments if argument.name in known)
    named = [a for a in arguments if a.kind not in (a.VAR_KEYWORD, a.VAR_POSITIONAL)]
    unknown = [a.name for a in named if a.name not in known and a.default is a.empty]
    if unknown:
        raise Error(f"{role} asks for {quoted(unknown)}, which is unknown. It can take {quoted(known)}.")
    return UserFunction(function, names, role)
