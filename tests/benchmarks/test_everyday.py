"""The everyday benchmark's reference sampler."""

import numpy as np
import pytest
from scipy import stats
from toys import group_model, group_posterior

from benchmarks.everyday import CASES, Case
from benchmarks.likelihood import arguments, draw_case, exact_moments


@pytest.mark.parametrize(("noise", "right"), [(1.0, True), (1.3, False)])
def test_the_reference_sampler_finds_a_known_posterior(noise, right):
    case = Case(group_model(), lambda y, level: stats.norm.logpdf(y, level, noise))
    truth, y = draw_case(case, rng := np.random.default_rng(0))
    mean, sd = group_posterior(y)
    gaps = np.abs(np.array(exact_moments(case, truth, y, rng)) - [mean, sd]) / sd
    # 96,000 draws, with an autocorrelation time under 20.
    assert (gaps.max() < 4 * np.sqrt(20 / 96_000)) == right


@pytest.mark.parametrize("name", CASES)
def test_each_likelihood_is_its_simulators(name):
    """Then its gradient at the truth has mean zero."""
    case, rng = CASES[name](), np.random.default_rng(0)
    slopes = []
    for _ in range(100):
        truth, y = draw_case(case, rng)
        up, down = ({key: value * factor for key, value in truth.items()} for factor in (1.0001, 0.9999))
        logs = [case.log_likelihood(y, **arguments(case, at)).sum() for at in (up, down)]
        slopes.append(logs[0] - logs[1])
    assert stats.ttest_1samp(slopes, 0).pvalue > 1e-4
