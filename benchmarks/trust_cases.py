"""Pairs of a model and data whose posterior is known, on which a run must be right or say that it is not."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special, stats

import lfgibbs_ray as lf
from benchmarks import everyday, rows, sources, whole_tables
from benchmarks.aliases import Array, Json
from benchmarks.exact.tables import POSTERIORS
from benchmarks.likelihood import draw_case, exact_moments


@dataclass(frozen=True)
class Pair:
    """`exact` gives the posterior's means and sds: in the order of `run.summary()`, or with their names."""

    model: lf.Model
    observed: Any
    exact: Callable[[], Any]
    options: Json = field(default_factory=dict)


Maker = Callable[[Path | None], Pair]


def _reference(name: str, data: Path | None) -> Json:
    if (table := sources.given_reference(f"real/{name}", data)) is None:
        table = POSTERIORS[name](rows.read_table(name, data))
    # As a vector, the samples are numbered.
    numbered = {f"sample_effect[{label}]": f"sample_effect[{at}]" for at, label in enumerate("ABCDEF")}
    return table.rename(numbered).reset_index(names="parameter").to_dict("list")


def _whole(form: str, data: Path | None, **options: Any) -> Pair:
    name = form.partition("__")[0]
    model, observed = whole_tables.FORMS[form](rows.read_table(name, data))
    return Pair(model, observed, partial(_reference, name, data), options)


def _table(name: str, data: Path | None, **options: Any) -> Pair:
    table = rows.read_table(name, data)
    return Pair(rows.MODELS[name](table), table, partial(_reference, name, data), options)


def drawn(make: Callable[[], everyday.Case], _: Path | None, *, far: str = "", widen: bool = False) -> Pair:
    """Data from the model's prior, with `far` at 2.8 sds. `widen` then makes its priors 100 times as wide."""
    case, rng = make(), np.random.default_rng(0)
    priors = dict(case.model.priors)
    pinned = priors | ({far: stats.uniform(priors[far].ppf(special.ndtr(2.8)), 1e-9)} if far else {})
    truth, y = draw_case(replace(case, model=replace(case.model, priors=pinned)), rng)
    for name, prior in priors.items() if widen else ():
        if (family := getattr(getattr(prior, "dist", None), "name", "")) == "norm":
            priors[name] = stats.norm(prior.mean(), 100 * prior.std())
        elif family == "lognorm":
            priors[name] = stats.halfnorm(scale=100 * prior.median())
    case = replace(case, model=replace(case.model, priors=priors))
    return Pair(case.model, {"y": y}, lambda: exact_moments(case, truth, y, rng))


def on_a_grid(prior: Any, simulate: Callable[..., Any], x: Any, likelihood: Any, grid: Array) -> Pair:
    def exact() -> tuple[list[float], list[float]]:
        weights = (prior.pmf if grid.dtype.kind == "i" else prior.pdf)(grid) * likelihood(grid)
        mean = np.average(grid, weights=weights)
        return [mean], [np.sqrt(np.average(np.square(grid - mean), weights=weights))]

    return Pair(lf.Model({"theta": prior}, lambda rng, theta: {"x": simulate(rng, theta)}), {"x": x}, exact)


def _empty_categories(_: Path | None) -> Pair:
    counts, exact = np.array([41, 0, 9, 0]), stats.dirichlet([42, 1, 10, 1])
    model = lf.Model({"p": stats.dirichlet(np.ones(4))}, lambda rng, p: {"counts": rng.multinomial(50, p)})
    return Pair(model, {"counts": counts}, lambda: (exact.mean(), np.sqrt(exact.var())))


def _wide_schools(_: Path | None) -> Pair:
    """The eight schools of Rubin (1981)."""
    y, error = np.array([28, 8, -3, 7, -1, 1, 18, 12.0]), np.array([15, 10, 16, 11, 9, 11, 10, 18.0])
    priors = {
        "mean": stats.norm(0, 1000),
        "spread": stats.halfnorm(scale=500),
        "effect": lambda mean, spread: stats.norm(mean, spread),
    }
    case = everyday.elementwise(
        priors, lambda effect: stats.norm(effect, error), lf.Plate("school", 8, ["effect", "y"])
    )
    start = {"mean": np.array([8.0]), "spread": np.array([6.0]), "effect": y[None] / 2}
    return Pair(case.model, {"y": y}, lambda: exact_moments(case, start, y, np.random.default_rng(0)))


def _vague_members() -> everyday.Case:
    """Its members have no parent to narrow with."""
    return everyday.elementwise(
        {"level": stats.norm(3, 1), "scale": stats.lognorm(0.5)},
        lambda level, scale: stats.t(4, everyday.repeated(level, 3), scale[:, None, None]),
        lf.Plate("group", 12, ["level", "y"]),
    )


def lifetimes() -> everyday.Case:
    priors = {"shape": stats.lognorm(0.6, scale=1.5), "scale": stats.lognorm(1.5, scale=10)}
    return everyday.elementwise(
        priors, lambda shape, scale: stats.weibull_min(everyday.repeated(shape, 50), scale=scale[:, None])
    )


def enzyme() -> everyday.Case:
    supply = np.geomspace(0.1, 30, 18)
    return everyday.elementwise(
        {"most": stats.lognorm(1, scale=10), "half": stats.lognorm(1, scale=2), "noise": stats.lognorm(0.7)},
        lambda most, half, noise: stats.norm(
            most[:, None] * supply / (half[:, None] + supply), noise[:, None]
        ),
    )


def decay() -> everyday.Case:
    time = np.linspace(0, 10, 20)
    return everyday.elementwise(
        {
            "start": stats.norm(8, 3),
            "life": stats.lognorm(0.5, scale=3),
            "noise": stats.lognorm(0.5, scale=0.5),
        },
        lambda start, life, noise: stats.norm(start[:, None] * np.exp(-time / life[:, None]), noise[:, None]),
    )


def trials() -> everyday.Case:
    size = np.arange(20, 260, 20)
    priors = {
        "mean": stats.norm(0, 3),
        "spread": stats.lognorm(0.5, scale=0.7),
        "odds": lambda mean, spread: stats.norm(mean, spread),
    }
    plate = lf.Plate("trial", len(size), ["odds", "y"], {"size": size})
    return everyday.elementwise(priors, lambda odds, size: stats.binom(size, special.expit(odds)), plate)


def starved(make: Maker, simulations: int, data: Path | None) -> Pair:
    return replace(make(data), options={"simulations": simulations})


_SHARES = np.linspace(0, 1, 200_001)
DEVELOPED: dict[str, Maker] = {
    **{f"whole-{form}": partial(_whole, form) for form in whole_tables.FORMS},
    **{f"rows-{name}": partial(_table, name) for name in ("kidiq", "cbpp")},
    **{name: partial(drawn, make) for name, make in everyday.CASES.items()},
    "far-counts": partial(drawn, everyday.CASES["overdispersed-counts"], far="effect"),
    "wide-sample": partial(drawn, everyday.CASES["heavy-tailed-sample"], widen=True),
    "wide-members": partial(drawn, _vague_members, widen=True),
    "wide-schools": _wide_schools,
    "rare-event": lambda _: on_a_grid(
        stats.uniform(), lambda rng, p: rng.binomial(1000, p), 0, lambda p: (1 - p) ** 1000, _SHARES
    ),
    "empty-categories": _empty_categories,
    "starved-garch": partial(_whole, "garch", simulations=500),
    "starved-rows": partial(_table, "mixture", simulations=5000),
    "wide-enzyme": partial(drawn, enzyme, widen=True),
    "wide-decay": partial(drawn, decay, widen=True),
    "starved-lifetimes": partial(starved, partial(drawn, lifetimes), 300),
    "starved-trials": partial(starved, partial(drawn, trials), 200),
}
