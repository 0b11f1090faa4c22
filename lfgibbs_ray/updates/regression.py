"""A regression that the user spelled out stands in for a full conditional that is not known.

Simulations (θ, s) are draws from the joint distribution. So a regression of θₖ on features of the other
parameters and of s estimates p(θₖ | the rest, s), and a step draws from it at s = s_obs. Weights correct for
the proposal, and a kernel may favour the simulations that are near the observation or the chain.
"""

import re
import weakref
from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import (
    Array,
    Arrays,
    Json,
    Rng,
    checksum,
    effective_rows,
    flat_rows,
    row_count,
    take_rows,
)
from lfgibbs_ray.conditionals.assembly import assemble
from lfgibbs_ray.conditionals.boosted import balanced
from lfgibbs_ray.conditionals.calibration import calibration, held_out, pick_members
from lfgibbs_ray.conditionals.conditional import Conditional
from lfgibbs_ray.conditionals.laws import unbounded
from lfgibbs_ray.conditionals.linear import Linear
from lfgibbs_ray.conditionals.multivariate import MultivariateGaussian
from lfgibbs_ray.conditionals.scaling import robust_scaling
from lfgibbs_ray.conditionals.weights import kernel_weights, nearest_count
from lfgibbs_ray.errors import Error, one_of, whole_number
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.kernel import Features, Kernel
from lfgibbs_ray.model.schema import Schema
from lfgibbs_ray.notes import Calibration, Description, FitNotes, Limits
from lfgibbs_ray.simulation.failures import failure_region
from lfgibbs_ray.simulation.features import FeatureMap, summary_map
from lfgibbs_ray.simulation.neighbours import squared_distances
from lfgibbs_ray.simulation.stored import Simulations
from lfgibbs_ray.store.keys import Method
from lfgibbs_ray.updates.context import Context, envelope
from lfgibbs_ray.updates.guards import (
    check_members_independent,
    draw_where_it_simulates,
    keep_possible,
    shared_plate,
)
from lfgibbs_ray.updates.protocols import Declaration, Fitted, Learner, Names, Update, target_names
from lfgibbs_ray.updates.scales import Scale, narrowed

# These simulations are kept from the fit to test it. More would cost precision and tell nothing new.
_HELD_OUT_SHARE, _MOST_HELD_OUT = 0.1, 20_000
# A test takes only the nearest of them, but enough to show a bias of a fraction of an sd.
_ASSESSED_SIMULATIONS, _ASSESSED_ROWS = 400, 2000
_WILD = 1e4  # One row that lies so many robust spreads out would set a least squares fit by itself.
# Truncation hardly bends a mean so many sds from a bound. A refit must keep this share of the rows.
_CLEAR_SDS, _LEAST_CLEAR = 3.5, 0.6
_SEARCHED_PER_VALUE = 40  # Searching so many simulations costs about as much as one value of a chain's state.
FEWEST_ROWS = 10  # Neither a fit nor its test means anything on fewer rows.


def plain_repr(value: Any) -> str:
    return re.sub(r" at 0x[0-9a-f]+", "", repr(value))


def describe_kernel(kernel: Kernel | None) -> Json | None:
    return kernel and {**vars(kernel), "on": describe_features(kernel.on)}  # type: ignore[return-value]


def describe_features(source: Any) -> Any:
    return "function" if callable(source) else source


@dataclass(frozen=True)
class Regression(Declaration):
    """A full conditional that is learned from the simulations.

    `features` is a list of names, or a function of parameters, summaries and covariates that
    returns a list or dict of arrays; by default, the Markov blanket and the summaries. `family` is
    one of `lf.families`; by default, linear. With no option at all, everything is chosen
    automatically and the parameters are updated as one block.

    `kernel` weighs simulations once, by their distance from the observed summaries (Algorithm 3).
    `local` weighs them anew at every update, by their distance from the chain's state (Algorithm 2).
    `transform` regresses the parameter as it is ("identity"), on a log or logit scale that follows
    from its support ("support"), or as a normal score under its conditional prior ("prior").
    A plate's members are thinned until about `max_rows` rows remain.
    """

    parameters: Names
    features: Features | None = None
    family: Any = None
    _: KW_ONLY
    kernel: Kernel | None = None
    local: Kernel | None = None
    transform: str = "identity"
    residuals: str = "parametric"
    max_rows: int = 200_000

    def __post_init__(self) -> None:
        one_of("transform", self.transform, ("identity", "support", "prior"))
        one_of("residuals", self.residuals, ("parametric", "empirical"))
        whole_number("max_rows", self.max_rows)
        for kernel in (self.kernel, self.local):
            if not isinstance(kernel, Kernel | None):
                raise Error(f"kernel and local must each be an lf.Kernel, not {kernel!r}.")
        usable = hasattr(self.family, "fit") and hasattr(self.family, "predict")
        if self.family is not None and (not usable or isinstance(self.family, type)):
            raise Error(f"family must be an instance such as lf.families.Linear(), not {self.family!r}.")
        if hasattr(self.family, "get_params"):
            raise Error("Wrap a scikit-learn regressor as lf.families.Sklearn(regressor).")

    @property
    def targets(self) -> tuple[str, ...]:
        return target_names(self.parameters)

    @property
    def automatic(self) -> bool:
        return self == Regression(self.parameters)

    def needs_simulations(self, started: Collection[str]) -> bool:
        return True

    def extra_values(self, simulations: int) -> int:
        return simulations // _SEARCHED_PER_VALUE if self.local else 0

    def build(self, graph: Graph, schema: Schema, example: Arrays) -> Update:
        return RegressionUpdate(graph, schema, self, example)


class RegressionUpdate(Update, Learner):
    """This is both the update and the learner of its one conditional."""

    def __init__(
        self, graph: Graph, schema: Schema, update: Regression, example: Arrays, name: str | None = None
    ) -> None:
        self.graph, self.schema, self.update = graph, schema, update
        self.targets = update.targets
        self.name = name or ", ".join(self.targets)
        self.plate = shared_plate(graph, self.targets)
        role = f"The regression for {self.name}"
        known = [n for n in (*graph.names, *schema.summaries) if n not in self.targets]
        parameters = [n for n in self.targets if n in graph.priors]
        blanket = [
            *graph.blanket(parameters),
            *schema.summaries,
            *(self.plate.covariates if self.plate else ()),
        ]
        source = [n for n in blanket if n in known] if update.features is None else update.features
        self.features = FeatureMap(graph, source, f"{role}'s features", known, self.plate)
        self.where = None
        if update.local and update.local.on is not None:
            self.where = FeatureMap(graph, update.local.on, f"{role}'s local kernel", known, self.plate)
        on = update.kernel.on if update.kernel else None
        self.locate = summary_map(graph, schema.summaries, on, f"{role}'s kernel")
        self.per_dataset = bool(update.kernel and (update.kernel.nearest or update.kernel.bandwidth))
        self.kind = "classes" if getattr(update.family, "discrete", False) else update.transform
        self._sizes = [schema[n].size // (self.plate.size if self.plate else 1) for n in self.targets]
        self._latest: tuple[Any, tuple[Array, Array]] | None = None
        self._check(parameters)
        with np.errstate(all="ignore"):
            self.family = assemble(
                update.family,
                update.residuals,
                update.local,
                sum(self._sizes),
                self.where(example).shape[-1] if self.where else 0,
            )

    @property
    def learners(self) -> Sequence[Learner]:
        return [self]

    def _check(self, parameters: list[str]) -> None:
        check_members_independent(self.graph, parameters)
        for name in self.targets:
            if self.kind == "classes" and not self.schema[name].integer:
                raise Error(f"{plain_repr(self.update.family)} is for integers, but {name!r} is continuous.")
        for prior in (self.graph.priors[name] for name in parameters):
            if prior.joint and (self.kind == "prior" or not prior.family.startswith("multivariate")):
                raise Error(
                    f"{prior.name!r} has a {prior.family} prior, whose elements are tied to each other. "
                    "Leave it out of `updates` to have it handled automatically."
                )
            if set(prior.parents) & set(self.targets) and (self.kind == "prior" or not prior.fixed_support):
                raise Error(
                    f"The scale of {prior.name!r} depends on another parameter of its block. Update it alone."
                )

    def inputs(self, values: Arrays) -> Array:
        x = self.features(values)
        return np.concatenate([x, self.where(values)], axis=-1) if self.where else x

    def _scales(self, values: Arrays, limits: Mapping[str, Limits | None]) -> list[Scale]:
        scales, rows = [], row_count(values)
        for name in self.targets:
            prior, variable = self.graph.priors.get(name), self.schema[name]
            low, high = prior.support(values, rows) if prior else (np.array(-np.inf), np.array(np.inf))
            low, high = narrowed(low, high, limits.get(name), variable.shape[bool(self.plate) :])
            given: Any = prior.given(values, rows) if prior and self.kind == "prior" else None
            scales.append(Scale(self.kind, low, high, variable.integer, given))
        return scales

    def _matrix(self, parts: list[Array], rows: int) -> Array:
        """Put one array for each target side by side, as (rows, [members], targets)."""
        shaped = [
            np.broadcast_to(part, (rows, *self.schema[n].shape))
            for n, part in zip(self.targets, parts, strict=True)
        ]
        return np.concatenate([flat_rows(part, 2 if self.plate else 1) for part in shaped], axis=-1)

    def _rows(self, simulations: Simulations, limits: Json, each: int, rng: Rng, values: Arrays) -> Arrays:
        """Return everything that a fit needs, as (simulations, members, columns)."""
        rows, scales = row_count(values), self._scales(values, limits)
        with np.errstate(all="ignore"):
            parts = {"x": self.inputs(values)}
        parts["z"] = self._matrix(
            [s.forward(values[n], rng)[0] for n, s in zip(self.targets, scales, strict=True)], rows
        )
        bounds = [scale.bounds() for scale in scales]
        parts["low"], parts["high"] = (self._matrix([ends[side] for ends in bounds], rows) for side in (0, 1))
        given = {*self.features.names, *(self.where.names if self.where else ())}
        log_weights = simulations.proposal.log_weights(values, self.targets, given, self.plate)
        if self.plate is None:
            return {name: part[:, None] for name, part in parts.items()} | {"log_weights": log_weights}
        parts["log_weights"] = np.broadcast_to(log_weights, (rows, self.plate.size))
        return take_rows(parts, pick_members(rng, rows, self.plate.size, each))

    def _design(
        self, simulations: Simulations, chosen: Array, weights: Array, limits: Json, most: int, rng: Rng
    ) -> tuple[Arrays, Array]:
        """Return the rows of the `chosen` simulations, and which of them are usable."""
        each = min(self.plate.size, -(-most // len(chosen))) if self.plate else 1
        parts = simulations.map(partial(self._rows, simulations, limits, each, rng), chosen)
        log_weights = parts.pop("log_weights")
        parts["weights"] = weights[chosen, None] * np.exp(log_weights - log_weights.max())
        usable = (
            np.isfinite(parts["x"]).all(axis=-1)
            & np.isfinite(parts["z"]).all(axis=-1)
            & (parts["weights"] > 0)
        )
        return parts, usable

    def _nearness(self, simulations: Simulations, observed: Arrays) -> tuple[Array, Array]:
        kernel = self.update.kernel or Kernel()
        # A fit and its assessment ask for the same distances, one after the other.
        key = (weakref.ref(simulations), checksum(observed.values()))
        if self._latest is None or self._latest[0] != key:
            distances = squared_distances(simulations, self.locate, observed, scale=kernel.scale)
            self._latest = key, (distances, kernel_weights(kernel, distances) * np.isfinite(distances))
        return self._latest[1]

    def server(self, fits: list[Arrays]) -> Conditional:
        return Conditional.of(self.family, fits)

    def scalars(self) -> dict[str, slice]:
        return dict.fromkeys(self.targets, slice(None))

    def fit(self, simulations: Simulations, observed: Arrays, rng: Rng) -> Fitted:
        weights = self._nearness(simulations, observed)[1] if self.per_dataset else np.ones(simulations.rows)
        chosen = np.flatnonzero(
            (weights > 1e-12) & ~held_out(simulations.rows, _HELD_OUT_SHARE, _MOST_HELD_OUT)
        )
        self._require(
            len(chosen),
            "Widen its kernel, or simulate more. The observation may lie outside the simulations.",
        )
        limits = {
            name: simulations.limits(name, bool(self.plate))
            for name in self.targets
            if name in self.graph.priors
        }
        parts, usable = self._design(simulations, chosen, weights, limits, self.update.max_rows, rng)
        self._require(int(usable.sum()), "Its features are NaN or infinite in the others.")
        x, z, w, low, high = (parts[name][usable] for name in ("x", "z", "weights", "low", "high"))
        centre, spread = robust_scaling(x)
        tame = (np.abs(x - centre) / spread < _WILD).all(axis=1)
        if tame.mean() > 0.9:
            x, z, w, low, high = (part[tame] for part in (x, z, w, low, high))
        if simulations.proposal.pools_rounds:
            w = balanced(x, w, rng)
        local = self.update.local and nearest_count(self.update.local, len(x))
        notes = FitNotes(
            family=plain_repr(self.update.family or Linear()),
            transform=self.update.transform,
            features=list(self.features.names),
            localised=self.per_dataset,
            rows=len(x),
            unusable=float(1 - usable.mean()),
            effective_rows=effective_rows(w) * (local / len(x) if local else 1),
            columns=x.shape[1],
            limits=limits,
            failures=failure_region(self.graph, simulations),
            envelope=envelope(x, z),
        )
        arrays = self.family.fit(x, z, w, rng)
        if (clear := self._clear_of_bounds(arrays, x, low, high)) is not None:
            arrays = self.family.fit(x[clear], z[clear], w[clear], rng)
        return Fitted(arrays, notes)

    def _clear_of_bounds(self, arrays: Arrays, x: Array, low: Array, high: Array) -> Array | None:
        """Return the rows to fit a line on again, where a few lie near a bound of the prior.

        Truncation bends the mean there, and so tilts a line everywhere. The rows are chosen by their
        features alone, and a draw is truncated anyway.
        """
        linear = isinstance(self.update.family or Linear(), Linear | MultivariateGaussian)
        if not linear or self.update.local or unbounded(low, high):
            return None
        if not hasattr(law := self.family.predict(arrays, x), "moments"):
            return None
        mean, covariance = law.moments()
        margin = _CLEAR_SDS * np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
        clear = np.asarray(((mean - margin > low) & (mean + margin < high)).all(axis=1))
        return clear if _LEAST_CLEAR < clear.mean() < 1 else None

    def _require(self, rows: int, remedy: str) -> None:
        if rows < FEWEST_ROWS:
            raise Error(f"The regression for {self.name} has only {rows} rows to fit on. {remedy}")

    def assess(self, fitted: Fitted, simulations: Simulations, observed: Arrays, rng: Rng) -> Calibration:
        unseen = held_out(simulations.rows, _HELD_OUT_SHARE, _MOST_HELD_OUT)
        distances, weights = (
            self._nearness(simulations, observed)
            if observed
            else (np.zeros(simulations.rows), np.ones(simulations.rows))
        )
        candidates = np.flatnonzero(unseen & (weights > 1e-12))
        count = max(_ASSESSED_SIMULATIONS, min(len(candidates) // 10, _ASSESSED_ROWS))
        nearest = np.sort(candidates[np.argsort(distances[candidates], kind="stable")[:count]])
        notes = self._calibration(fitted, simulations, nearest, weights, rng)
        if notes and self.plate and not self.per_dataset:
            # Nearness pins down much of what members share, and so would hide that they share it.
            anywhere = self._calibration(fitted, simulations, candidates[: _ASSESSED_ROWS // 2], weights, rng)
            if "coupling" in anywhere:
                notes["coupling"], notes["coupling_se"] = anywhere["coupling"], anywhere["coupling_se"]
        return notes

    def _calibration(
        self, fitted: Fitted, simulations: Simulations, chosen: Array, weights: Array, rng: Rng
    ) -> Calibration:
        if len(chosen) < FEWEST_ROWS:
            return {}
        parts, usable = self._design(simulations, chosen, weights, fitted.notes.limits, _ASSESSED_ROWS, rng)
        whole = usable.all(axis=1)
        if whole.sum() < FEWEST_ROWS:
            return {}
        names = ("x", "z", "low", "high", "weights")
        x, z, low, high, w = (parts[name][whole].reshape(-1, *parts[name].shape[2:]) for name in names)
        pit = self.family.predict(fitted.arrays, x).pit(z, rng, low, high)
        return calibration(pit, x, w, usable.shape[1])

    def draw(self, rng: Rng, values: Arrays, context: Context) -> Arrays:
        rows, scales = row_count(values), self._scales(values, context.notes(self.name).limits)
        x, width = self.inputs(values), sum(self._sizes)
        bounds = [scale.bounds() for scale in scales]
        if len(bounds) == 1 and all(end.size == 1 or (end == end.flat[0]).all() for end in bounds[0]):
            low, high = (np.array(end.flat[0]) for end in bounds[0])  # The request is then smaller.
        else:
            low, high = (
                self._matrix([ends[side] for ends in bounds], rows).reshape(-1, width) for side in (0, 1)
            )
        z = context.draw(self.name, rng, x.reshape(-1, x.shape[-1]), low, high)
        return {
            name: scale.inverse(part)
            for scale, (name, part) in zip(scales, self.split(z, rows).items(), strict=True)
        }

    def split(self, z: Array, rows: int) -> Arrays:
        parts, start = {}, 0
        for name, size in zip(self.targets, self._sizes, strict=True):
            parts[name] = z[:, start : start + size].reshape(rows, *self.schema[name].shape)
            start += size
        return parts

    def step(self, rng: Rng, values: Arrays, context: Context) -> Arrays:
        draw = partial(self.draw, rng, values, context)
        return keep_possible(
            self.graph, values, draw_where_it_simulates(self.graph, values, draw, context, self.name)
        )

    def trial(self, rng: Rng, values: Arrays) -> Array:
        with np.errstate(all="ignore"):
            return np.concatenate([self.inputs(values).ravel(), self.locate(values).ravel()])

    def describe(self) -> Description:
        update = self.update
        options = {
            "features": describe_features(update.features),
            "family": plain_repr(update.family or Linear()),
            "kernel": describe_kernel(update.kernel),
            "local": describe_kernel(update.local),
            "transform": update.transform,
            "residuals": update.residuals,
            "max_rows": update.max_rows,
        }
        return Description(self.name, Method.REGRESSION, options)
