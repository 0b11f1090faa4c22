"""Every name that a function can take, at the level where it lives, lined up with any level inside that."""

import graphlib
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, take_rows
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.columns import as_numbers, from_numbers
from lfgibbs_ray.model.derived import GLOBAL, ROWS, Derived
from lfgibbs_ray.model.functions import match_arguments
from lfgibbs_ray.model.plate import Plate, check_name
from lfgibbs_ray.model.row_table import RowTable

# From a derived value's arguments, and its number of rows or members, to its values.
Evaluation = Callable[[Mapping[str, Array], int], Array]


class Scope:
    """`values` always hold parameters, and the observed outputs where a function takes earlier ones."""

    def __init__(
        self,
        parameters: Collection[str],
        covariates: Arrays,
        plates: Mapping[str, Plate],
        outer: Mapping[str, Arrays],
        table: RowTable | None,
    ) -> None:
        self.parameters, self.covariates, self.table = parameters, covariates, table
        self.derived: dict[str, Derived] = {}
        self.sizes = {GLOBAL: 1} | {name: plate.size for name, plate in plates.items()}
        self.outer = {GLOBAL: {}, **outer}
        self.level_of = dict.fromkeys([*parameters, *covariates], GLOBAL)
        self.level_of |= {
            name: p.name
            for p in plates.values()
            for name in (*p.members, *p.covariates)
            if name in self.level_of
        }
        if table:
            self.sizes[ROWS], self.outer[ROWS] = table.size, table.members
            self.level_of |= dict.fromkeys([*table.column_names, *table.lags], ROWS)
        self._numbers: Arrays = {}

    def source_of(self, name: str) -> str:
        return self.table.lags[name].source if self.table and name in self.table.lags else name

    def roots(self, names: Iterable[str]) -> frozenset[str]:
        """The parameters that these names depend on."""
        direct = {source for name in names if (source := self.source_of(name)) in self.parameters}
        return frozenset(
            direct.union(*(self.derived[name].parameters for name in names if name in self.derived))
        )

    def batched(self, name: str) -> bool:
        if name in self.derived:
            return self.derived[name].batched
        return (source := self.source_of(name)) in self.parameters or bool(
            self.table and source in self.table.outputs
        )

    def needed(self, names: Iterable[str]) -> list[str]:
        """These names, and all that the derived values among them take."""
        found = dict.fromkeys(names)
        for name in reversed(self.derived):
            found |= dict.fromkeys(self.derived[name].function.names if name in found else ())
        return list(found)

    def looks_back(self, name: str) -> bool:
        """Whether a name depends on earlier rows' outputs."""
        sources = map(self.source_of, self.needed([name]))
        return bool(self.table and set(sources) & set(self.table.outputs))

    def common_level(self, names: Collection[str], role: str) -> str:
        """The outermost level that lies within the levels of all these names."""
        levels = {self.level_of[name] for name in names} - {GLOBAL}
        for level in sorted(
            self.sizes,
            key=lambda each: (each == ROWS, len(self.outer[each]), each not in levels and each != GLOBAL),
        ):
            if levels <= {level, *self.outer[level]} and (level in (*levels, GLOBAL, ROWS)):
                return level
        if ROWS in levels:
            self.require_within_rows(names, role)
        raise Error(
            f"{role} takes values of the plates {quoted(sorted(levels - {ROWS}))}, which nothing lines up. "
            f"{self._remedy}"
        )

    @property
    def _remedy(self) -> str:
        return (
            "Give the table a column named after each plate, or nest the plates with `within`."
            if self.table
            else "Nest them with `within`."
        )

    def require_within_rows(self, names: Collection[str], role: str) -> None:
        for name in map(self.source_of, names):
            if (level := self.level_of.get(name, ROWS)) not in (GLOBAL, ROWS, *self.outer[ROWS]):
                raise Error(
                    f"{role} takes {name!r}, of the plate {level!r}, but no row says which member it "
                    f"belongs to. {self._remedy}"
                )

    def lined_up(self, name: str, level: str, values: Mapping[str, Array]) -> Array:
        """As (n, entries, ...) or (n, 1, ...), or without the batch axis where no parameter is involved."""
        table = self.table
        if table and name in table.lags:
            source, before = table.lags[name].source, table.before[name]
            before = np.where(before < 0, np.arange(table.size), before)  # such a row is not scored
            if source in table.outputs:
                return typed_outputs(
                    values[source][:, before], table.kinds.get(source, "f"), table.labels.get(source, ())
                )
            value = self.lined_up(source, ROWS, values)
            return (
                value[before]
                if not self.batched(source)
                else value
                if value.shape[1] == 1
                else value[:, before]
            )
        home = self.level_of[name]
        if name in values:
            value = values[name]
        else:
            value = (self.covariates[name] if name in self.covariates or not table else table.column(name))[
                None
            ]
        if home == GLOBAL:
            return value[:, None] if self.batched(name) else value[0, ...]
        if home != level:
            value = value.take(self.outer[level][home], axis=1)
        return value if self.batched(name) else value[0]

    def arguments(self, derived: Derived, values: Mapping[str, Array]) -> Arrays:
        arguments = {
            name: self.lined_up(name, derived.called_at, values).view() for name in derived.function.names
        }
        for argument in arguments.values():
            argument.flags.writeable = False
        return arguments

    def with_derived(self, values: Mapping[str, Array], names: Iterable[str]) -> Arrays:
        values, wanted = dict(values), set(self.needed(names))
        for name, derived in self.derived.items():
            if name in wanted and name not in values:
                function = self.function_of(derived, values)
                values[name] = function(self.arguments(derived, values), self.sizes[derived.level])
        return values

    def function_of(self, derived: Derived, values: Mapping[str, Array]) -> Evaluation:
        """What computes a derived value at these draws. A scope for new rows changes that."""
        return derived

    def add_derived(self, sources: Mapping[str, Any], trial: Arrays, batch: tuple[int, int]) -> None:
        """`trial` holds `batch[1]` draws of the parameters, and stand-ins for any outputs."""
        functions = {}
        for name, source in sources.items():
            check_name("derived value", name)
            known = [other for other in (*self.level_of, *sources) if other != name]
            functions[name] = match_arguments(
                source, f"The derived value {name!r}", known, everything=self.parameters
            )
        try:
            sorter = graphlib.TopologicalSorter(
                {n: [a for a in f.names if a in sources] for n, f in functions.items()}
            )
            order = list(sorter.static_order())
        except graphlib.CycleError as error:
            raise Error(f"The derived values form a cycle: {' -> '.join(error.args[1])}. Break it.") from None
        many, few = dict(trial), take_rows(trial, slice(batch[0]))
        for name in order:
            function = functions[name]
            if self.table:
                function = self.table.serving(function)
            if (level := self.common_level(function.names, function.role)) == ROWS:
                self.require_within_rows(function.names, function.role)
            draft = Derived(
                name, function, level, self.roots(function.names), any(map(self.batched, function.names))
            )
            derived = draft.inspected(
                self.arguments(draft, few), self.arguments(draft, many), batch, self.sizes
            )
            self.derived[name], self.level_of[name] = derived, derived.level
            few, many = (self.with_derived(values, [name]) for values in (few, many))

    @property
    def recorded(self) -> list[Derived]:
        return [derived for derived in self.derived.values() if derived.level != ROWS and derived.parameters]

    def row_values(self, names: Collection[str], values: Mapping[str, Array]) -> Arrays:
        """Each as (n or 1, rows or 1, ...), in its own type."""
        values, found = self.with_derived(values, names), {}
        for name in names:
            value = self.lined_up(name, ROWS, values)
            found[name] = (
                value
                if self.batched(name)
                else value[None, None]
                if self.level_of[name] == GLOBAL
                else value[None]
            )
        return found

    def row_numbers(self, names: Collection[str], values: Mapping[str, Array]) -> list[Array]:
        """The same as numbers, with an array (n or 1, rows or 1) for each element."""
        varying = [name for name in names if self.batched(name)]
        if fixed := [name for name in names if name not in varying and name not in self._numbers]:
            self._numbers |= {name: as_numbers(value) for name, value in self.row_values(fixed, {}).items()}
        found = self._numbers | {
            name: as_numbers(value) for name, value in self.row_values(varying, values).items()
        }
        return [
            column
            for name in names
            for column in np.moveaxis(found[name].reshape(*found[name].shape[:2], -1), 2, 0)
        ]

    def row_links(self, names: Collection[str]) -> dict[str, list[Array]]:
        """For each plate, the members that each row depends on through these names."""
        assert self.table is not None
        links: dict[str, list[Array]] = {}
        for name in self.needed(names):
            if (source := self.source_of(name)) in self.parameters and (
                plate := self.level_of[source]
            ) != GLOBAL:
                index, before = self.outer[ROWS][plate], self.table.before.get(name)
                links.setdefault(plate, []).append(
                    index if before is None else np.where(before < 0, index, index[before])
                )
        return {plate: latest_first(members) for plate, members in links.items()}


def latest_first(links: list[Array]) -> list[Array]:
    """The same members for each factor, in falling order, with −1 for a repeat."""
    ordered = -np.sort(-np.array(links), axis=0)
    ordered[1:][ordered[1:] == ordered[:-1]] = -1
    return [link for link in ordered if (link >= 0).any()]


def typed_outputs(outputs: Array, kind: str, labels: Any) -> Array:
    """Earlier outputs in their own type. A missing one gets a stand-in, and its row is not scored."""
    if outputs.dtype.kind != "f":  # Simulated ones have their type already.
        return outputs
    if (missing := np.isnan(outputs)).any():
        outputs = np.where(missing, outputs[~missing][0] if not missing.all() else 0, outputs)
    if kind in "iuf":  # a missing count makes its column one of floats
        kind = "i" if (np.abs(outputs) < 2**53).all() and (outputs == np.rint(outputs)).all() else "f"
    return from_numbers(outputs, kind, labels)
