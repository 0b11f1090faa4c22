"""A row's function may return a SciPy distribution for an output. This module evaluates those densities."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.censoring import Censoring
from lfgibbs_ray.model.columns import from_numbers, label_numbers
from lfgibbs_ray.model.freezing import deferred_freezing
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.row_distributions import read_distribution
from lfgibbs_ray.simulation.rows import returned_outputs

RETURN_DRAWS = "Return draws in its place, as with .rvs(random_state=rng), and use a new store."


@contextmanager
def quick_families(families: Iterable[str]) -> Iterator[None]:
    """Within the block, distributions of these families are cheap to make, and NumPy does not warn."""
    with np.errstate(all="ignore"), ExitStack() as stack:
        for names in families:
            for family in names.split(" or "):
                stack.enter_context(deferred_freezing(family))
        yield


class ExactDensity:
    """`families` names the SciPy family of each exact output.

    To score rows that are not the graph's own, pass the `censoring` of those rows.
    """

    def __init__(self, graph: Graph, families: Mapping[str, str], censoring: Censoring | None = None) -> None:
        assert graph.simulator and graph.table
        self.censoring = censoring or graph.table.censoring
        self.graph, self.function, self.families = graph, graph.simulator, families
        self.places = {name: graph.table.outputs.index(name) for name in families}
        self._labels = {}
        for name, labels in graph.labels.items():
            order = np.argsort(numbers := label_numbers(labels))
            self._labels[name] = numbers[order], np.array(labels, str)[order]
        # The function may draw its other outputs, but those draws are not used. If it has none, it must not
        # draw at all.
        self._rng, self._may_draw = np.random.default_rng(0), len(families) < len(graph.table.outputs)
        self._first_state = self._rng.bit_generator.state

    def _typed(self, name: str, numbers: Array) -> Array:
        if (kind := self.graph.parent_kinds[name]) == "f":
            return numbers
        if kind == "U":
            known, labels = self._labels[name]
            return labels[np.searchsorted(known, numbers).clip(max=len(known) - 1)]
        typed = from_numbers(numbers, kind, ())
        # An earlier output can be whole in the model's own table, and yet fractional in the observed one.
        return numbers if kind in "biu" and (typed != numbers).any() else typed

    def _arguments(self, parents: Sequence[Array], shape: tuple[int, ...]) -> Arrays:
        """Turn columns of numbers, which broadcast to (states, rows), into the function's flat arguments."""
        arguments, columns = {}, iter(parents)
        for name, element_shape in self.graph.parent_shapes.items():
            typed = [self._typed(name, next(columns)) for _ in np.ndindex(element_shape)]
            value = np.empty((*shape, len(typed)), np.result_type(*typed))
            for at, column in enumerate(typed):
                value[..., at] = column
            arguments[name] = value.reshape(-1, *element_shape)
        return arguments

    def _evaluate(self, parents: Sequence[Array], outputs: Sequence[Array]) -> list[Array]:
        shape = max(len(part) for part in (*parents, *outputs)), outputs[0].shape[1]
        densities = []
        with quick_families(self.families.values()):
            made = returned_outputs(self.function, self.places, self._rng, self._arguments(parents, shape))
            for name, place in self.places.items():
                if (distribution := read_distribution(name, made[name], shape[0] * shape[1])) is None:
                    raise Error(
                        f"The simulator returned a distribution for {name!r} when it was tried, but now it "
                        f"returns values. {RETURN_DRAWS}"
                    )
                density = distribution.log_density(y := outputs[place], shape)
                if self.censoring and name == self.censoring.output:
                    for side in (side for side in (-1, 1) if side in self.censoring.sides):
                        tail = distribution.log_tail(y, shape, upper=side > 0)
                        density = np.where(self.censoring.sides == side, tail, density)
                density = np.where(np.isnan(y), 0, density)
                densities.append(density if density.shape == shape else np.broadcast_to(density, shape))
        return densities

    def each_output(
        self,
        parents: Sequence[Array],
        outputs: Sequence[Array],
        is_far: Callable[[Sequence[Array]], object] | None = None,
    ) -> list[Array]:
        """Return each exact output's log density, as (states, rows). `outputs` holds all of the table's.

        A kernel may propose absurd values. So where the function raises, a state is ruled out if its parents
        are not finite, or if `is_far` holds for them. Anywhere else that would cut the posterior silently.
        """
        try:
            densities = self._evaluate(parents, outputs)
        except Error as error:
            if (states := max(len(part) for part in (*parents, *outputs))) > 1:
                alone = [
                    self.each_output(_of_state(parents, state), _of_state(outputs, state), is_far)
                    for state in range(states)
                ]
                return [np.concatenate(parts) for parts in zip(*alone, strict=True)]
            if all(np.isfinite(parent).all() for parent in parents) and not (is_far and is_far(parents)):
                raise Error(
                    f"The exact density of {quoted(self.families)} could not be evaluated. `on_error` covers "
                    f"only simulations; to rule values out, give the distribution a NaN argument.\n{error}"
                ) from error
            return [np.full(outputs[0].shape, -np.inf)] * len(self.places)
        if not self._may_draw and self._rng.bit_generator.state != self._first_state:
            raise Error(
                "The simulator drew no random number when it was tried, but now it does, so the "
                f"distribution of {quoted(self.families)} is not its exact density. {RETURN_DRAWS}"
            )
        return densities

    def log_density(
        self,
        parents: Sequence[Array],
        outputs: Sequence[Array],
        is_far: Callable[[Sequence[Array]], object] | None = None,
    ) -> Array:
        """Return the sum over `each_output`."""
        first, *others = self.each_output(parents, outputs, is_far)
        return sum(others, first)


def _of_state(parts: Sequence[Array], state: int) -> list[Array]:
    return [part[state : state + 1] if len(part) > 1 else part for part in parts]
