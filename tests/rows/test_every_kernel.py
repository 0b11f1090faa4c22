"""Each kernel alone leaves exact posterior draws exact, and spoilt, it does not.

A new kernel adds a way to spoil it to KERNELS.
"""

import pickle
from contextlib import nullcontext
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from internals.kernels import (
    Gaussian,
    HyperparameterKernel,
    IntegerKernel,
    OuterKernel,
    Paths,
    PathWindow,
    Position,
    Sampler,
    ScaleKernel,
    Term,
    Transported,
    burn_in,
    drift,
    flat_rows,
    geometry,
    jumping,
    known_rows,
    members,
    row_count,
    saving,
    take_rows,
)
from scipy import stats
from toys import descendants, grouped

import lfgibbs_ray as lf
from lfgibbs_ray.kernels.base import Kernel

LIMIT = 4  # This is in standard errors.
CHAINS, BATCHES, STEPS = 30, 80, 3
CELLS = {"g": [0, 0, 1, 1], "h": [0, 1, 0, 1], "t": range(4), "y": np.array([1.5, 0.5, 2.0, -0.5])}


def ignoring_the_reference(module):
    def spoilt(*arguments, propose=module.propose):
        candidates, log_reference = propose(*arguments)
        return candidates, 0 * log_reference

    return lambda monkeypatch: monkeypatch.setattr(module, "propose", spoilt)


def ignoring_the_jacobian(monkeypatch, carry=Gaussian.carry):
    def spoilt(*arguments):
        coordinates, values, log_jacobian = carry(*arguments)
        return coordinates, values, 0 * log_jacobian

    monkeypatch.setattr(Gaussian, "carry", spoilt)


def squaring_the_weights(monkeypatch, by_owner=Term.by_owner):
    monkeypatch.setattr(Term, "by_owner", lambda *arguments: 2 * by_owner(*arguments))


KERNELS = {
    members.MembersKernel: ignoring_the_reference(members),
    members.SeriesKernel: ignoring_the_reference(members),
    drift.DriftKernel: ignoring_the_reference(drift),
    OuterKernel: ignoring_the_jacobian,
    ScaleKernel: ignoring_the_jacobian,
    HyperparameterKernel: ignoring_the_reference(geometry),
    IntegerKernel: squaring_the_weights,
    jumping.JumpKernel: squaring_the_weights,
}


@pytest.fixture(autouse=True)
def jumping_in_every_pass(monkeypatch):
    monkeypatch.setattr(jumping, "_SHARE_OF_PASSES", 1.0)


def test_every_kernel_is_in_the_harness():
    assert descendants(Kernel) == set(KERNELS)


@cache
def kernels_and_exact_draws():
    """Return a sweep that has every kernel, its first values and state, and posterior draws by rejection."""
    model = lf.Model(
        {
            "sd": stats.lognorm(0.5),
            "k": stats.randint(-1, 3),
            "a": lambda sd: stats.norm(0, sd),
            "b": stats.norm(0, 1),
            "x": lambda last: stats.norm(0.5 * last, 0.7),
        },
        lf.Rows(grouped, CELLS, ["y"]),
        [
            lf.Plate("g", 2, ["a"]),
            lf.Plate("h", 2, ["b"]),
            lf.Plate("t", 4, ["x"], previous={"last": "x"}, first={"x": stats.norm(0, 1)}),
        ],
        derived={"level": lambda k, a, b, x: k + a + b + x},
    )
    graph, rng = model._graph, np.random.default_rng(0)

    rows = known_rows(graph, lambda level: -0.5 * (CELLS["y"] - level) ** 2)
    sampler = Sampler(graph, graph.priors, rows)
    prior = graph.draw(rng, 200_000)
    draws = take_rows(
        prior, np.log(rng.random(200_000)) < rows.density(prior, np.arange(200_000)).sum(axis=1)
    )
    assert row_count(draws) >= CHAINS * (BATCHES + 1)
    with np.errstate(all="ignore"):
        return sampler, *sampler.init(rng, take_rows(draws, slice(-CHAINS, None)), warm=True), draws


def change_of_expectations(step):
    """Return the largest change that `step` makes to an expectation, in standard errors."""
    sampler, _, _, draws = kernels_and_exact_draws()
    rng, target, changes = np.random.default_rng(1), sampler.target, []

    def statistics(values):
        scalars = np.hstack([flat_rows(value) for value in values.values()])
        return np.column_stack([scalars, scalars**2, target.total(values, np.arange(CHAINS), {})])

    for batch in np.arange(CHAINS * BATCHES).reshape(BATCHES, CHAINS):
        position = first = Position.at(target, take_rows(draws, batch))
        for _ in range(STEPS):
            with np.errstate(all="ignore"):
                position = step(rng, position)
        np.testing.assert_allclose(position.row_densities, Position.at(target, position.values).row_densities)
        changes.append(statistics(position.values) - statistics(first.values))
    changes = np.vstack(changes)
    assert (changes[:, -1] != 0).mean() > 0.3  # A kernel that never moves would pass.
    return np.abs(changes.mean(axis=0) / (changes.std(axis=0) + 1e-300)).max() * np.sqrt(len(changes))


def kernel_error(kind, tuning):
    sampler, _, start, _ = kernels_and_exact_draws()
    kernel = next(kernel for kernel in sampler.gibbs.kernels if type(kernel) is kind)
    state = kernel.init()
    state = replace(state, **{name: tuning[name] for name in vars(state) if name in tuning})
    return change_of_expectations(
        lambda rng, position: kernel.step(rng, position, state, start.gibbs.geometry)[0]
    )


@cache
def tuned_paths():
    sampler, values, _, _ = kernels_and_exact_draws()
    with np.errstate(all="ignore"):
        return sampler.hamiltonian, burn_in(np.random.default_rng(0), sampler.hamiltonian, values, None)[1]


def path_error():
    kernel, state = tuned_paths()
    return change_of_expectations(
        lambda rng, position: kernel.step(rng, kernel.point(position, state), state)[0].position
    )


def test_paths_leave_the_posterior_as_it_is():
    assert path_error() < LIMIT


def test_paths_stay_exact_under_a_wrong_gradient(monkeypatch, slopes=Transported.slopes):
    def wrong(*arguments):
        right = slopes(*arguments)
        return replace(right, gradient=0.8 * right.gradient + 0.1)

    tuned_paths()
    monkeypatch.setattr(Transported, "slopes", wrong)
    assert path_error() < LIMIT


def test_paths_that_ignore_the_jacobian_do_not(monkeypatch, standardise=Transported.standardise):
    tuned_paths()
    monkeypatch.setattr(Transported, "standardise", lambda *arguments: (standardise(*arguments)[0], 0))
    assert path_error() > LIMIT


@pytest.mark.parametrize(
    "tuning", [{}, {"log_step_size": np.full((1, 1), -0.5), "log_run_length": np.log(2)}], ids=["far", "near"]
)
@pytest.mark.parametrize("kind", KERNELS)
def test_a_right_kernel_leaves_the_posterior_as_it_is(kind, tuning):
    assert kernel_error(kind, tuning) < LIMIT


@pytest.mark.parametrize("kind", KERNELS)
def test_a_spoilt_kernel_does_not(kind, monkeypatch):
    kernels_and_exact_draws()  # They are shared, so they must not be spoilt.
    KERNELS[kind](monkeypatch)
    assert kernel_error(kind, {}) > LIMIT


@pytest.mark.parametrize("with_paths", [False, True])
def test_a_sweep_alters_no_argument_and_goes_on_alike_from_its_saved_state(with_paths):
    """The warm-up has windows that end after 12 and 24 sweeps, so both full and empty ones are saved."""
    sampler, values, state, _ = kernels_and_exact_draws()
    if with_paths:
        state = replace(
            state, paths=Paths(tuned_paths()[1], PathWindow.empty(CHAINS, sampler.hamiltonian.layout.size))
        )

    def snapshot(values, state):
        arrays = values | saving.to_arrays(state)
        return {name: (array.shape, array.tobytes()) for name, array in arrays.items()}

    for sweep in range(14):
        before, stored = snapshot(values, state), pickle.dumps(saving.to_arrays(state))
        with np.errstate(all="ignore"):
            after = sampler.step(np.random.default_rng(sweep), values, state, sweep, 24)
            assert snapshot(values, state) == before != snapshot(*after)
            if sweep in (0, 5, 11, 12):
                restored = saving.from_arrays(sampler, pickle.loads(stored), values)
                again = sampler.step(np.random.default_rng(sweep), values, restored, sweep, 24)
                assert snapshot(*again) == snapshot(*after)
        values, state = after


def test_a_checkpoint_from_before_paths_existed_gets_a_new_tuning():
    priors = {"sd": stats.lognorm(0.5), "effects": lambda sd: stats.norm(np.zeros(4), sd[..., None])}
    derived = {"level": lambda effects, t: effects[:, 0, t]}
    graph = lf.Model(priors, lf.Rows(grouped, CELLS, ["y"]), derived=derived)._graph
    sampler = Sampler(graph, graph.priors, known_rows(graph, lambda level: -0.5 * (CELLS["y"] - level) ** 2))
    values = graph.draw(rng := np.random.default_rng(0), 4)
    with np.errstate(all="ignore"):
        state = saving.from_arrays(sampler, {"steps/": np.tile(np.eye(5), (4, 1, 1))}, values)
        moved = sampler.step(rng, values, state, sweep=10, warmup=0)[0]
    assert state.paths is not None and (moved["effects"] != values["effects"]).any()


@pytest.mark.parametrize(("limit", "step_size", "raises"), [(30, 50.0, False), (1e-9, 0.5, True)])
def test_a_function_that_raises_only_on_a_diverging_path_rejects_it(limit, step_size, raises, monkeypatch):
    kernel, state = tuned_paths()
    start = kernel.point(Position.at(kernel.target, kernels_and_exact_draws()[1]), state)

    def fragile(self, z, *arguments, slopes=Transported.slopes):
        if np.abs(z - start.z).max() > limit:
            raise lf.Error("The matrix is singular.")
        return slopes(self, z, *arguments)

    monkeypatch.setattr(Transported, "slopes", fragile)
    with pytest.raises(lf.Error) if raises else nullcontext():
        state = replace(state, log_step_size=np.log([step_size]))
        after, path = kernel.step(np.random.default_rng(0), start, state)
        assert after is start and not path.probability.any()
