"""How a user spells out a sweep."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from typing import Any, TypeAlias

from lfgibbs_ray.errors import Error, one_of, positive_number, whole_number

Names: TypeAlias = str | Sequence[str]
Features: TypeAlias = Callable[..., Any] | Sequence[str]


@dataclass(frozen=True)
class Kernel:
    """Weights that fall with the distance from the observation, or from a chain's state.

    Give a `bandwidth`, or the `nearest` rows as a count or as a fraction below 1. With neither,
    all rows weigh the same. `on` gives the coordinates, as names or as a function. Each is divided
    by its robust spread unless `scale` is False.
    """

    shape: str = "uniform"
    _: KW_ONLY
    bandwidth: float | None = None
    nearest: float | None = None
    on: Features | None = None
    scale: bool = True

    def __post_init__(self) -> None:
        one_of("A kernel's shape", self.shape, ("uniform", "epanechnikov", "gaussian"))
        if self.bandwidth is not None and self.nearest is not None:
            raise Error("Give a kernel either bandwidth or nearest, not both.")
        if self.bandwidth is not None:
            positive_number("bandwidth", self.bandwidth)
        if self.nearest is not None and not (isinstance(self.nearest, Real) and 0 < float(self.nearest) < 1):
            whole_number("nearest, unless it is a fraction below 1,", self.nearest, 2)


@dataclass(frozen=True)
class Exact:
    """A full conditional that is known.

    `draw` takes `rng`, then parameters, summaries and covariates by name. It returns the new
    values, batch axis first, or a dict of them for a block.
    """

    parameters: Names
    draw: Callable[..., Any]


@dataclass(frozen=True)
class Regression:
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


@dataclass(frozen=True)
class AbcPass:
    """An ABC-PaSS update (Kousathanas and others, 2016), which simulates at every step.

    A proposed value can be accepted only where its simulated `statistics` lie within `tolerance`
    of the observed ones, in Euclidean distance. `proposal` is the standard deviation of a random
    walk, or a function of the other values that returns a frozen distribution.
    """

    parameter: str
    statistics: Features
    _: KW_ONLY
    tolerance: float
    proposal: float | Callable[..., Any]

    def __post_init__(self) -> None:
        positive_number("tolerance", self.tolerance)
        if not callable(self.proposal):
            positive_number("proposal, unless it is a function,", self.proposal)


@dataclass(frozen=True, kw_only=True)
class CustomSweep:
    """A sweep of your own, for a chain whose state is not the simulated model's parameters.

    The model then only describes what `regressions` learn from, and `observed` is whatever the
    sweep needs. Every array has one row per chain and data set.

    `start(rng, observed, conditionals)` returns the first state, a dict of arrays, and
    `step(rng, state, observed, conditionals)` the next. `record(state)` returns what to keep of a
    draw, whose axes `dims` names and `coords` labels. `conditionals[name]` has
    `draw(rng, **values)` and, for Gaussian families, `moments(**values)`.

    A resume compares `settings`, a JSON-able description of everything else that shapes the draws.
    """

    start: Callable[..., Mapping[str, Any]]
    step: Callable[..., Mapping[str, Any]]
    record: Callable[..., Mapping[str, Any]]
    dims: Mapping[str, Sequence[str]]
    coords: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    regressions: Mapping[str, Regression] = field(default_factory=dict)
    settings: Mapping[str, Any] = field(default_factory=dict)


Update: TypeAlias = Exact | Regression | AbcPass


def targets_of(update: Update) -> tuple[str, ...]:
    names = update.parameter if isinstance(update, AbcPass) else update.parameters
    if not isinstance(names, Sequence) or not names:
        raise Error(f"An update takes a parameter's name, or a list of names, first, not {names!r}.")
    return (names,) if isinstance(names, str) else tuple(names)
