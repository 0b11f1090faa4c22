"""The choice of transform, features, family and localisation, by log score on held-out rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, effective_rows
from lfgibbs_ray.auto.selection import select_for_mean_and_spread
from lfgibbs_ray.conditionals.laws import Categorical, NormalMixture
from lfgibbs_ray.conditionals.neural import Network, NeuralClassifier, NeuralMixture
from lfgibbs_ray.conditionals.perceptron import Rows

_LINEAR = NeuralMixture(width=0, components=1, steps=0)
_MOST_SELECTED, _MOST_BASIC = 100, 64
_TRIAL_STEPS = 700
_WORST_SCORE = 20.0  # so that no single row decides


class Chosen:
    """Serves whichever family the search settled on. Its arrays tell which that was."""

    def fit(self, x: Array, y: Array, weights: Array, rng: Rng) -> Arrays:
        return NeuralMixture().fit(x, y, weights, rng)

    def predict(self, fit: Arrays, x: Array) -> NormalMixture | Categorical:
        return (NeuralClassifier() if "classes" in fit else NeuralMixture()).predict(fit, x)


@dataclass(frozen=True)
class Design:
    """Rows of candidate features, with the target on each scale as (z, log |dz/dy|, low, high)."""

    x: Array
    targets: Arrays
    weights: Array
    unseen: Array

    def rows(self, scale: str, features: Sequence[int], unseen: bool) -> Rows:
        part = self.unseen == unseen
        return Rows(self.x[np.ix_(part, features)], self.targets[scale][part, :1], self.weights[part])


@dataclass(frozen=True)
class Choice:
    scale: str
    features: tuple[int, ...]
    family: Network
    fit: Arrays
    share: float = 1.0

    @property
    def family_name(self) -> str:
        if isinstance(self.family, NeuralClassifier):
            return "neural classifier"
        if self.family == _LINEAR:
            return "linear Gaussian"
        return "neural Gaussian" if getattr(self.family, "components", 1) == 1 else "neural mixture"

    def on_its_features(self) -> "Choice":
        """The same, for a design that holds only the chosen features."""
        return replace(self, features=tuple(range(len(self.features))))

    def scores(self, design: Design) -> Array:
        """The log density of each held-out row, on the parameter's own scale."""
        z, jacobian, low, high = np.split(design.targets[self.scale][design.unseen], 4, axis=1)
        law = Chosen().predict(self.fit, design.x[np.ix_(design.unseen, self.features)])
        with np.errstate(all="ignore"):
            scores = np.nan_to_num(
                law.log_density(z, low, high) + jacobian[:, 0], nan=-1e9, posinf=-1e9, neginf=-1e9
            )
        return np.maximum(scores, np.median(scores) - _WORST_SCORE)

    def score(self, design: Design) -> float:
        return float(np.average(self.scores(design), weights=design.weights[design.unseen]))

    def beats(self, other: "Choice", design: Design) -> bool:
        """By more than the standard error of the difference."""
        gain, weights = self.scores(design) - other.scores(design), design.weights[design.unseen]
        mean = np.average(gain, weights=weights)
        return bool(
            mean > np.sqrt(np.average(np.square(gain - mean), weights=weights) / effective_rows(weights))
        )


def _begun(design: Design, scale: str, features: tuple[int, ...], family: Network, rng: Rng) -> Choice:
    return Choice(scale, features, family, family.begin(design.rows(scale, features, False), rng))


def _trained(choice: Choice, design: Design, steps: int, rng: Rng, rate: float = 6e-3) -> Choice:
    family = replace(choice.family, steps=steps)
    rows, validation = (design.rows(choice.scale, choice.features, unseen) for unseen in (False, True))
    return replace(
        choice,
        fit=family.improve(choice.fit, rows, validation[np.arange(min(len(validation.x), 8000))], rng, rate),
    )


def _steps(design: Design, choice: Choice) -> int:
    """More for more rows, and for a mixture, which has a whole shape to learn."""
    effort = 0.3 if getattr(choice.family, "components", 1) > 1 else 0.15
    return int(np.clip(effort * len(design.x), 2500, 100_000 * effort))


def global_choice(design: Design, basic: int, rng: Rng) -> Choice:
    """Try every combination briefly, train the best ones fully, and keep the simplest that holds its own."""
    seen, width = ~design.unseen, 48 if len(design.x) < 50_000 else 64
    lines, trials = [], []
    for scale, target in design.targets.items():
        selected = tuple(
            select_for_mean_and_spread(design.x[seen], target[seen, 0], design.weights[seen], _MOST_SELECTED)
        )
        # A line cannot see a feature that acts only together with others.
        wide = tuple(dict.fromkeys((*selected, *range(min(basic, _MOST_BASIC)))))
        if scale == "classes":
            families: list[Network] = [NeuralClassifier(width=width)]
        else:
            families = [NeuralMixture(width=width, components=count) for count in (1, 8)]
            lines += [_begun(design, scale, features or (0,), _LINEAR, rng) for features in (selected, wide)]
        for features in dict.fromkeys((selected or (0,), wide or (0,))):
            trials += [
                _trained(_begun(design, scale, features, f, rng), design, _TRIAL_STEPS, rng) for f in families
            ]
    finalists = lines and [max(lines, key=lambda choice: choice.score(design))]
    trials.sort(key=lambda choice: -choice.score(design))
    if finalists and not trials[0].beats(finalists[0], design):
        trials = trials[:1]
    elif trials[0].family_name == "neural mixture":
        # A mixture learns faster than one Gaussian does, which may still end up as good.
        rivals = [
            t
            for t in trials
            if t.family_name == "neural Gaussian" and t.score(design) > trials[0].score(design) - 0.03
        ]
        trials = [*rivals[:1], trials[0]]
    else:
        trials = trials[:1]
    finalists += [_trained(trial, design, _steps(design, trial), rng) for trial in trials]
    best = finalists[0]
    for challenger in finalists[1:]:
        best = challenger if challenger.beats(best, design) else best
    return best


def localised(
    best: Choice, shares: Sequence[float], design_of: Callable[[float], Design], rng: Rng
) -> Choice:
    """Refit on ever nearer simulations, and keep each refit that does better there."""
    for share in shares:
        design = design_of(share)
        challengers = []
        if best.scale != "classes":
            challengers.append(_begun(design, best.scale, best.features, _LINEAR, rng))
        if best.family != _LINEAR:
            challengers.append(_trained(best, design, _steps(design, best), rng, rate=2e-3))
        for challenger in challengers:
            best = replace(challenger, share=share) if challenger.beats(best, design) else best
    return best
