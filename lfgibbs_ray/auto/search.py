"""No one regression suits every conditional, so this module searches for one.

It chooses the target's scale, the features, the family and how local the fit is, by the mean log density of
held-out rows. Densities include the Jacobian, so that fits on different scales can be compared.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from lfgibbs_ray.arrays import Array, Arrays, Rng
from lfgibbs_ray.auto.selection import select_for_mean_and_spread
from lfgibbs_ray.conditionals.candidates import try_each
from lfgibbs_ray.conditionals.laws import Categorical, NormalMixture
from lfgibbs_ray.conditionals.neural import RATE, Network, NeuralClassifier, NeuralMixture, polished_fit
from lfgibbs_ray.learning.comparison import is_better
from lfgibbs_ray.learning.regression import Examples

Sets = Sequence[Sequence[int]]
_LINEAR = NeuralMixture(width=0, components=1, steps=0)
_MOST_SELECTED = 100
_FEW_FEATURES, _LEAST_DIRECTION = 24, 0.004
# These are in log score per row.
_FEATURE_CHARGE, _LEARNED_CHARGE, _LEAST_SHAPE, _CLEAR_LEAD = 5e-4, 0.01, 2e-3, 0.3
_REFIT_RATE = RATE / 3  # A refit on nearer simulations should not forget the others at once.
_TRIAL_STEPS, _MOST_HALVED = 700, 50_000
_MOST_CHECKED = 8000  # The trainer scores its held-out rows ten times, and more would not change its choice.
_FEWEST_BEHIND, _MOST_DROPPED = 10, 0.005
_WORST_SCORE = 20.0  # A score is cut off this far below the median, so that no single row decides.


class Chosen:
    """This predicts with whichever family the search chose. The fit's arrays tell which family that was."""

    def predict(self, fit: Arrays, x: Array) -> NormalMixture | Categorical:
        if "classes" in fit:
            return NeuralClassifier().predict(fit, x)
        law = NeuralMixture().predict(fit, x)
        if "least_weight" not in fit:
            return law
        weights = np.where(law.log_weights < np.log(fit["least_weight"]), -np.inf, law.log_weights)
        return replace(law, log_weights=special.log_softmax(weights, axis=-1))


@dataclass(frozen=True)
class Design:
    """A design holds rows of candidate features, and the target on each scale as (z, log |dz/dy|, low, high).

    The last `learned` features come from a network, and so cost more at every sweep.
    """

    x: Array
    targets: Arrays
    weights: Array
    unseen: Array
    learned: int = 0

    @property
    def generated(self) -> int:
        return self.x.shape[1] - self.learned

    def rows(self, scale: str, features: Sequence[int], unseen: bool) -> Examples:
        part, targets = self.unseen == unseen, self.targets[scale]
        columns = [0, 2, 3] if scale != "classes" and np.isfinite(targets[:, 2:]).any() else [0]
        return Examples(self.x[np.ix_(part, features)], targets[np.ix_(part, columns)], self.weights[part])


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
        """Return the same choice for a design that holds only the chosen features."""
        return replace(self, features=tuple(range(len(self.features))))

    def scores(self, design: Design) -> Array:
        """Return the log density of each held-out row, on the parameter's own scale."""
        z, jacobian, low, high = np.split(design.targets[self.scale][design.unseen], 4, axis=1)
        law = Chosen().predict(self.fit, design.x[design.unseen][:, self.features])
        with np.errstate(all="ignore"):
            scores = np.nan_to_num(
                law.log_density(z, low, high) + jacobian[:, 0], nan=-1e9, posinf=-1e9, neginf=-1e9
            )
        return np.maximum(scores, np.median(scores) - _WORST_SCORE)

    def score(self, design: Design) -> float:
        return float(np.average(self.scores(design), weights=design.weights[design.unseen]))

    def beats(self, other: "Choice", design: Design, **proof: float) -> bool:
        """Return whether this choice scores better than `other`. `is_better` explains the options."""
        weights = design.weights[design.unseen]
        return is_better(self.scores(design), other.scores(design), weights=weights, **proof)


def _begun(design: Design, scale: str, features: tuple[int, ...], family: Network, rng: Rng) -> Choice:
    return Choice(scale, features, family, family.begin(design.rows(scale, features, False), rng))


def _trained(choice: Choice, design: Design, steps: int, rng: Rng, rate: float = RATE) -> Choice:
    family = replace(choice.family, steps=steps)
    rows, held_out = (design.rows(choice.scale, choice.features, unseen) for unseen in (False, True))
    return replace(
        choice,
        fit=family.improve(choice.fit, rows, held_out[:_MOST_CHECKED], rng, rate),
    )


def _is_mixture(choice: Choice) -> bool:
    return getattr(choice.family, "components", 1) > 1


def _steps(design: Design, choice: Choice) -> int:
    """Return the number of training steps.

    It is larger for more rows, and for a mixture, which has a whole shape to learn.
    """
    effort = 0.3 if _is_mixture(choice) else 0.08
    return int(np.clip(effort * len(design.x), 2500, 100_000 * effort))


def _sets(design: Design, scale: str, basic: Sets, relative: Sets) -> tuple[Sets, Sets]:
    """Return the sets of features worth trying on a scale, and those that hold a whole `basic` set."""
    seen = ~design.unseen
    select = partial(
        select_for_mean_and_spread,
        y=design.targets[scale][seen, 0],
        weights=design.weights[seen],
        most=_MOST_SELECTED,
    )
    selected = select(design.x[seen, : design.generated])
    # A line cannot see a feature that acts only together with others, so whole sets are tried too.
    wide = _unique([*selected, *basic_set] for basic_set in basic)
    sets = _unique([*(relative if scale == "prior" else ()), *wide, selected])
    if design.learned:
        selected = select(design.x[seen])
        wide = _unique(
            [*selected, *basic_set, *range(design.generated, design.x.shape[1])] for basic_set in basic
        )
        sets = _unique([*wide, *sets, selected])
    return sets, wide


def _trials(design: Design, basic: Sets, relative: Sets, rng: Rng) -> tuple[list[Choice], list[Choice]]:
    """Return the linear fits, and the briefly trained networks."""
    offers = {scale: _sets(design, scale, basic, relative) for scale in design.targets}

    def tried(family: Network, sets: dict[str, Sets]) -> list[Choice]:
        """Try each scale with its first set of features, and then the best scale with its other sets."""

        def one(candidate: tuple[str, Sequence[int]], rng: Rng) -> Choice:
            begun = _begun(design, candidate[0], tuple(candidate[1]), family, rng)
            return _trained(begun, design, _TRIAL_STEPS, rng)

        firsts = try_each(one, [(scale, features[0]) for scale, features in sets.items()], rng)
        scale = _best(firsts, design).scale
        return firsts + try_each(one, [(scale, features) for features in sets[scale][1:]], rng)

    every = {scale: sets for scale, (sets, _) in offers.items()}
    if "classes" in offers:
        return [], tried(NeuralClassifier(), every)
    lines = [
        _begun(design, scale, tuple(features), _LINEAR, rng) for scale in every for features in every[scale]
    ]
    gaussians, shaped = tried(NeuralMixture(components=1), every), dict[str, Sets]()
    for scale, (_, wide) in offers.items():
        # A feature's effect on the shape can take long to show, so a mixture keeps all features if they are
        # few.
        few = all(len(features) <= _FEW_FEATURES for features in wide)
        shaped[scale] = wide if few else _unique([_best(gaussians, design).features, *wide])
    return lines, gaussians + tried(NeuralMixture(width=48 if len(design.x) < 50_000 else 80), shaped)


def _unique(sets: Iterable[Sequence[int]]) -> list[tuple[int, ...]]:
    return list(dict.fromkeys(tuple(dict.fromkeys(features)) or (0,) for features in sets))


def _best(choices: Sequence[Choice], design: Design) -> Choice:
    """Return the best choice, with a small charge for each feature, so that the leaner of two equals wins."""

    def charge(features: tuple[int, ...]) -> float:
        return _FEATURE_CHARGE * len(features) + _LEARNED_CHARGE * (max(features) >= design.generated)

    return max(choices, key=lambda choice: choice.score(design) - charge(choice.features))


def _pruned(choice: Choice, design: Design, rng: Rng) -> Choice:
    """Drop the features whose shuffling costs nothing. They would only add noise, and extrapolate badly."""
    unseen = design.unseen
    held = Design(
        design.x[unseen],
        {choice.scale: design.targets[choice.scale][unseen]},
        design.weights[unseen],
        unseen[unseen],
    )
    score, kept = choice.score(held), []
    for feature in choice.features:
        shuffled = held.x.copy()
        shuffled[:, feature] = rng.permutation(shuffled[:, feature])
        kept += [feature] if choice.score(replace(held, x=shuffled)) < score - _FEATURE_CHARGE else []
    if not kept or len(kept) == len(choice.features):
        return choice
    lean = _trained(_begun(design, choice.scale, tuple(kept), choice.family, rng), design, _TRIAL_STEPS, rng)
    return _best([choice, lean], design)


def _leaves_a_shape(gaussian: Choice, mixture: Choice, design: Design, rng: Rng) -> bool:
    """Return whether a mixture fits the standardised residuals of `gaussian` better than a line does."""
    law = NeuralMixture().predict(gaussian.fit, design.x[:, gaussian.features])
    z, _, low, high = np.split(design.targets[gaussian.scale], 4, axis=1)
    residuals = np.clip(special.ndtri(law.pit(z, rng, low, high)), -5, 5)
    unbounded = np.broadcast_to([0, -np.inf, np.inf], (len(residuals), 3))
    left = replace(design, targets={"identity": np.hstack([residuals, unbounded])})
    flat, shaped = (
        _begun(left, "identity", mixture.features, family, rng) for family in (_LINEAR, mixture.family)
    )
    return _trained(shaped, left, 2 * _TRIAL_STEPS, rng).beats(flat, left, errors=0, least=_LEAST_SHAPE)


def global_choice(design: Design, basic: Sets, relative: Sets, rng: Rng) -> Choice:
    """Try the combinations briefly, train the best ones fully, and keep the simplest that is not beaten.

    The sets of features that are `relative` to the prior are tried only on the prior's scale.
    """
    lines, networks = _trials(design, basic, relative, rng)
    finalists = [_best(lines, design)] if lines else []
    simple = _best([trial for trial in networks if not _is_mixture(trial)], design)
    mixtures = [trial for trial in networks if _is_mixture(trial)]
    mixture = _best(mixtures, design) if mixtures else None
    if mixture is None or mixture.score(design) < simple.score(design) + _CLEAR_LEAD:
        finalists.append(
            simple := _trained(_pruned(simple, design, rng), design, _steps(design, simple), rng)
        )
        # A mixture learns anything faster at first, so its early lead proves little.
        mixture = mixture if mixture and _leaves_a_shape(simple, mixture, design, rng) else None
    if mixture:
        finalists.append(_trained(mixture, design, _steps(design, mixture), rng))
    best = finalists[0]
    for challenger in finalists[1:]:
        best = challenger if challenger.beats(best, design) else best
    return best


def reduced(best: Choice, design: Design, rng: Rng) -> tuple[Choice, Array] | None:
    """Refit the network on fewer, linear combinations of its features.

    Return the new choice and the combinations' weights, or None if nothing is gained.

    A conditional often depends on a ratio, say, and not on its parts. A fit on the ratio holds where
    the parts were never simulated together. The combinations are the directions in which the
    predicted distribution changes (Constantine, 2015).
    """
    if best.family_name != "neural Gaussian" or not 2 < len(best.features) <= _FEW_FEATURES:
        return None
    x, spread = design.x[:, best.features], best.fit["spread"][0]
    if not np.isfinite(spread).all():
        return None
    some, slopes = x[:: len(x) // 5000 + 1], []
    for step in 0.02 * np.diag(spread):
        up, down = (NeuralMixture().predict(best.fit, some + sign * step) for sign in (1, -1))
        slopes.append(np.hstack([(up.means - down.means) / up.sds, np.sqrt(2) * np.log(up.sds / down.sds)]))
    gradients = np.stack(slopes, axis=-1)
    sizes = np.linalg.norm(gradients, axis=-1, keepdims=True)
    gradients = (gradients / np.maximum(sizes, np.median(sizes, axis=0) + 1e-300)).reshape(-1, len(spread))
    shares, directions = np.linalg.eigh(gradients.T @ gradients)
    kept = shares > _LEAST_DIRECTION * shares.sum()
    if kept.all() or not kept.any():
        return None
    combinations = directions[:, kept] / spread[:, None]
    fewer = replace(design, x=np.hstack([design.x, x @ combinations]))
    features = tuple(range(design.x.shape[1], fewer.x.shape[1]))
    choice = _trained(_begun(fewer, best.scale, features, best.family, rng), fewer, _steps(design, best), rng)
    return None if best.beats(choice, fewer) else (choice, combinations)


def polished(best: Choice, design: Design, share: float, rng: Rng) -> Choice:
    """Polish the fit on `design`, which holds the nearest `share` of the simulations."""
    rows, held_out = (design.rows(best.scale, best.features, unseen) for unseen in (False, True))
    return replace(
        best, fit=polished_fit(best.family, best.fit, rows, held_out[:_MOST_CHECKED], rng), share=share
    )


def localised(
    best: Choice, shares: Sequence[float], design_of: Callable[[float], Design], rng: Rng
) -> Choice:
    """Refit on ever nearer simulations, for as long as the refit scores better on those simulations."""
    misses = 0
    for share in shares:
        design, before = design_of(share), best
        challengers = (
            [] if best.scale == "classes" else [_begun(design, best.scale, best.features, _LINEAR, rng)]
        )
        if best.family != _LINEAR:
            challengers.append(
                _trained(best, design, max(_steps(design, best) // 2, 2500), rng, rate=_REFIT_RATE)
            )
        for challenger in challengers:
            # Fewer rows mean a noisier fit, which one lucky comparison should not bring in. A network
            # has also had its stopping point chosen on these rows.
            errors = 1.5 if challenger.family == _LINEAR else 2.5
            best = replace(challenger, share=share) if challenger.beats(best, design, errors=errors) else best
        misses = misses + 1 if best is before else 0
        if misses == 2:
            break
    return best


def without_strays(best: Choice, rows: int) -> Choice:
    """Stop a mixture from drawing components so light that hardly any row supports them.

    Such a component may lie anywhere.
    """
    least = np.full((1, 1), min(_FEWEST_BEHIND / rows, _MOST_DROPPED))
    return replace(best, fit=best.fit | {"least_weight": least}) if _is_mixture(best) else best


def on_half(best: Choice, everything: Design, near: Design, rng: Rng) -> Arrays:
    """Fit the same choice anew on half the simulations. A network with very many rows is not refitted."""
    if len(everything.x) > _MOST_HALVED and best.family != _LINEAR:
        return {}

    def half(design: Design) -> Design:
        # Rows are kept in runs, since a simulation's members are adjacent.
        kept = design.unseen | (np.arange(len(design.x)) * 40 // len(design.x) % 2 == 0)
        targets = {best.scale: design.targets[best.scale][kept]}
        return Design(design.x[kept], targets, design.weights[kept], design.unseen[kept])

    if best.family == _LINEAR:
        return _begun(half(near), best.scale, best.features, _LINEAR, rng).fit
    design = half(everything)
    choice = _trained(
        _begun(design, best.scale, best.features, best.family, rng), design, _steps(design, best), rng
    )
    return (_trained(choice, half(near), 1500, rng, rate=_REFIT_RATE) if best.share < 1 else choice).fit
