"""The names that a user's function can take, and how their values are lined up as its arguments.

Each name has a level: global, a plate, or the table's rows. A function is called at the outermost level that
lies within those of all its arguments, and a value from further out is repeated for each member or row there.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, flat_rows, take_rows
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.columns import as_numbers
from lfgibbs_ray.model.derived import GLOBAL, ROWS, Derived
from lfgibbs_ray.model.functions import UserFunction, match_arguments, parents_first
from lfgibbs_ray.model.plate import Plate, check_name
from lfgibbs_ray.model.row_table import RowTable

# This computes a derived value from its arguments and its number of rows or members.
Evaluation = Callable[[Mapping[str, Array], int], Array]


class Scope:
    """A model's names. Its methods take `values`: the parameters, and any outputs that a lag refers to."""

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
        for plate in plates.values():
            self.level_of |= {
                n: plate.name for n in (*plate.members, *plate.covariates) if n in self.level_of
            }
        if table:
            self.sizes[ROWS], self.outer[ROWS] = table.size, table.members
            self.level_of |= dict.fromkeys([*table.column_names, *table.lags], ROWS)
        self._numbers: Arrays = {}

    def source_of(self, name: str) -> str:
        return self.table.lags[name].source if self.table and name in self.table.lags else name

    def roots(self, names: Iterable[str]) -> frozenset[str]:
        """Return the parameters that these names depend on."""
        direct = {source for name in names if (source := self.source_of(name)) in self.parameters}
        indirect = (self.derived[name].parameters for name in names if name in self.derived)
        return frozenset(direct.union(*indirect))

    def batched(self, name: str) -> bool:
        """Return True if the value differs between draws, and so has a batch axis."""
        if name in self.derived:
            return self.derived[name].batched
        source = self.source_of(name)
        return source in self.parameters or bool(self.table and source in self.table.outputs)

    def needed(self, names: Iterable[str]) -> list[str]:
        """Return these names, and all that the derived values among them take, directly or not."""
        needed = dict.fromkeys(names)
        for name in reversed(self.derived):
            needed |= dict.fromkeys(self.derived[name].function.names if name in needed else ())
        return list(needed)

    def looks_back(self, name: str) -> bool:
        """Return True if a name depends on the outputs of earlier rows."""
        sources = map(self.source_of, self.needed([name]))
        return bool(self.table and set(sources) & set(self.table.outputs))

    def common_level(self, names: Collection[str], role: str) -> str:
        """Return the outermost level that lies within the levels of all these names."""
        levels = {self.level_of[name] for name in names} - {GLOBAL}
        for level in sorted(self.sizes, key=lambda each: (each == ROWS, len(self.outer[each]))):
            if level in (*levels, GLOBAL, ROWS) and levels <= {level, *self.outer[level]}:
                return level
        if ROWS in levels:
            self.require_within_rows(names, role)
        raise Error(
            f"{role} takes values of the plates {quoted(sorted(levels - {ROWS}))}, which nothing lines up. "
            f"{self._remedy}"
        )

    @property
    def _remedy(self) -> str:
        if self.table:
            return "Give the table a column named after each plate, or nest the plates with `within`."
        return "Nest them with `within`."

    def require_within_rows(self, names: Collection[str], role: str) -> None:
        for name in map(self.source_of, names):
            if (level := self.level_of.get(name, ROWS)) not in (GLOBAL, ROWS, *self.outer[ROWS]):
                raise Error(
                    f"{role} takes {name!r}, of the plate {level!r}, but no row says which member it "
                    f"belongs to. {self._remedy}"
                )

    def lined_up(self, name: str, level: str, values: Mapping[str, Array]) -> Array:
        """Return a value as (n, entries of `level` or 1, ...). An unbatched value lacks the first axis."""
        table = self.table
        if table and name in table.lags:
            source, before = table.lags[name].source, table.before[name]
            before = np.where(before < 0, np.arange(table.size), before)  # Such a row is not scored.
            if source in table.outputs:
                return table.typed_output(source, values[source][:, before])
            value = self.lined_up(source, ROWS, values)
            if not self.batched(source):
                return value[before]
            return value if value.shape[1] == 1 else value[:, before]
        home = self.level_of[name]
        if name in values:
            value = values[name]
        else:
            fixed = self.covariates[name] if name in self.covariates or not table else table.column(name)
            value = fixed[None]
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
        """Return the function that computes a derived value at these draws. `HeldScope` overrides this."""
        return derived

    def add_derived(self, sources: Mapping[str, Any], trial: Arrays, batch: tuple[int, int]) -> None:
        """Read the derived values. `trial` holds `batch[1]` draws, with stand-ins for any outputs."""
        functions = {}
        for name, source in sources.items():
            check_name("derived value", name)
            known = [other for other in (*self.level_of, *sources) if other != name]
            role = f"The derived value {name!r}"
            is_read = isinstance(source, UserFunction)
            functions[name] = (
                source if is_read else match_arguments(source, role, known, everything=self.parameters)
            )
        parents = {name: [key for key in f.names if key in sources] for name, f in functions.items()}
        many, few = dict(trial), take_rows(trial, slice(batch[0]))
        for name in parents_first(parents, "derived values"):
            function = functions[name]
            if self.table:
                function = self.table.serving(function)
            if (level := self.common_level(function.names, function.role)) == ROWS:
                self.require_within_rows(function.names, function.role)
            batched = any(map(self.batched, function.names))
            draft = Derived(name, function, level, self.roots(function.names), batched)
            arguments = self.arguments(draft, few), self.arguments(draft, many)
            derived = draft.inspected(*arguments, batch, self.sizes)
            self.derived[name], self.level_of[name] = derived, derived.level
            few, many = (self.with_derived(values, [name]) for values in (few, many))

    @property
    def recorded(self) -> list[Derived]:
        """The derived values that are kept in the posterior."""
        return [derived for derived in self.derived.values() if derived.level != ROWS and derived.parameters]

    def row_values(self, names: Collection[str], values: Mapping[str, Array]) -> Arrays:
        """Return each named value as (n or 1, rows or 1, ...), in its own type."""
        values, by_row = self.with_derived(values, names), {}
        for name in names:
            value = self.lined_up(name, ROWS, values)
            if not self.batched(name):
                value = value[None, None] if self.level_of[name] == GLOBAL else value[None]
            by_row[name] = value
        return by_row

    def at_rows(self, name: str, values: Mapping[str, Array]) -> Array:
        """Return one value as (n or 1, rows, ...), with an entry for every row."""
        value = self.row_values([name], values)[name]
        return np.broadcast_to(value, (len(value), self.sizes[ROWS], *value.shape[2:]))

    def row_numbers(self, names: Collection[str], values: Mapping[str, Array]) -> list[Array]:
        """Return `row_values` coded as numbers, with one array (n or 1, rows or 1) for each element."""
        varying = [name for name in names if self.batched(name)]
        if fixed := [name for name in names if name not in varying and name not in self._numbers]:
            self._numbers |= {name: as_numbers(value) for name, value in self.row_values(fixed, {}).items()}
        numbers = self._numbers | {
            n: as_numbers(value) for n, value in self.row_values(varying, values).items()
        }
        return [column for name in names for column in flat_rows(numbers[name], 2).transpose(2, 0, 1)]

    def row_links(self, names: Collection[str]) -> dict[str, list[Array]]:
        """Return, for each plate, the members that each row depends on through these names."""
        assert self.table is not None
        links: dict[str, list[Array]] = {}
        for name in self.needed(names):
            source = self.source_of(name)
            if source in self.parameters and (plate := self.level_of[source]) != GLOBAL:
                index, before = self.outer[ROWS][plate], self.table.before.get(name)
                index = index if before is None else np.where(before < 0, index, index[before])
                links.setdefault(plate, []).extend(self.table.with_memory(index))
        return {plate: latest_first(members) for plate, members in links.items()}


def latest_first(links: list[Array]) -> list[Array]:
    """Sort each entry's linked members in falling order, and replace a repeated member by −1."""
    ordered = -np.sort(-np.array(links), axis=0)
    ordered[1:][ordered[1:] == ordered[:-1]] = -1
    return [link for link in ordered if (link >= 0).any()]
