"""Each function of an `lf.Process` may draw or not, and take a batch or one copy. This hides that."""

import inspect
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from lfgibbs_ray.arrays import Array, Rng, row_count
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.functions import UserFunction, match_arguments
from lfgibbs_ray.model.one_at_a_time import OneAtATime

DT, SIZE = "dt", "size"


@dataclass(frozen=True)
class ProcessFunction:
    """This is `start`, `step` or `observe`. It gets copies of its arguments, which it may change."""

    function: UserFunction
    draws: bool

    @cached_property
    def names(self) -> tuple[str, ...]:
        return self.function.names

    def __call__(self, rng: Rng | None, available: Mapping[str, Array], count: int) -> Mapping[str, Any]:
        arguments = {name: count if name == SIZE else available[name].copy() for name in self.names}
        leading = (rng,) if self.draws else ()
        if isinstance(self.function.function, OneAtATime):
            return self._one_at_a_time(arguments, leading, available, count)
        return self._as_dict(self.function(arguments, *leading))

    def _as_dict(self, returned: Any) -> Mapping[str, Any]:
        if not hasattr(returned, "keys"):
            raise Error(f"{self.function.role} must return a dict, not {type(returned).__name__}.")
        return returned

    def _one_at_a_time(
        self, arguments: dict[str, Any], leading: tuple[Any, ...], available: Mapping[str, Array], count: int
    ) -> Mapping[str, Any]:
        assert isinstance(self.function.function, OneAtATime)
        single = replace(self.function, function=self.function.function.function, categories={})
        columns = self.function.with_order(
            arguments | {SIZE: [()] * count} if SIZE in arguments else arguments
        )
        results = [
            self._as_dict(single({name: column[at] for name, column in columns.items()}, *leading))
            for at in range(count)
        ]
        names = dict.fromkeys(name for result in results for name in result.keys())  # noqa: SIM118
        try:  # One copy may leave a state as it is, while another changes it.
            return {
                name: [
                    result[name] if name in result else available[name][at]
                    for at, result in enumerate(results)
                ]
                for name in names
            }
        except KeyError as error:
            raise Error(f"{self.function.role} returns {error} only sometimes.") from None


def read_function(
    function: Any, name: str, known: Collection[str], everything: Collection[str]
) -> ProcessFunction:
    arguments: list[str] = []
    with suppress(TypeError, ValueError):  # `match_arguments` explains these.
        arguments = list(inspect.signature(function).parameters)
    role = f"The function `{name}`"
    if "rng" in arguments[1:]:
        raise Error(f"{role} must take `rng` as its first argument.")
    draws = arguments[:1] == ["rng"]
    return ProcessFunction(
        match_arguments(function, role, known, takes_rng=draws, everything=everything), draws
    )


@dataclass(frozen=True)
class Observation:
    """This is `observe` in the form of the function of `lf.Rows`, whose arguments may have other `names`."""

    observe: ProcessFunction
    names: Mapping[str, str]

    def __call__(self, rng: Rng, /, **parents: Array) -> Mapping[str, Any]:
        return self.observe(
            rng, {self.names[name]: value for name, value in parents.items()}, row_count(parents)
        )
