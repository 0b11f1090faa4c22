"""The benchmarks' own hierarchical model agrees with the study's, beside which the plain loop is timed."""

import numpy as np
import pytest
from internals.studies import replicates, samplers

from benchmarks import hierarchical, paper


@pytest.mark.parametrize("groups", [2, 10, 1000])
def test_two_quadratures_give_the_same_posterior_and_scores(groups):
    ours, theirs = (module.make_targets(3, groups, 0) for module in (hierarchical, replicates))
    np.testing.assert_equal(ours.observed, theirs.observed)
    for name in ("mu", "tau_mu"):
        mean, sd = float(theirs.first.mean[name]), float(theirs.first.sd[name])
        assert [ours.mean[name][0, 0], ours.sd[name][0, 0]] == pytest.approx([mean, sd], abs=1e-3 * sd)
    for name in hierarchical.SCORED:
        mean, sd = theirs.mean[name], theirs.sd[name]
        assert np.abs(np.array([ours.mean[name] - mean, ours.sd[name] - sd]) / sd).max() < 1e-4
        estimate = {"mean": mean + sd / 2, "sd": 2 * sd, "low": mean - sd, "high": mean + sd}
        scores = replicates.score(name, estimate, theirs)
        assert hierarchical.score(name, estimate, ours) == pytest.approx(scores, abs=1e-3)


def test_the_plain_loop_has_the_studys_settings():
    for name in ("DEFAULT_SAMPLERS", "TREES", "FLEXIBLE_ROWS", "TOLERANCES"):
        assert getattr(paper, name) == getattr(samplers, name)
    assert paper.WARMUP == replicates.WARMUP
