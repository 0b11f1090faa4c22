"""ArviZ's `loo` and `compare` on learned row densities, against the exact likelihood."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import lfgibbs_ray as lf
from benchmarks.model_comparison import CASES, compared, exact_rows

pytestmark = pytest.mark.usefixtures("inline")


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_the_elpd_and_its_difference_agree_with_the_exact_likelihoods(name, shared, tmp_path):
    table = pd.read_csv(shared / f"data/real/{name}.csv")
    found = compared(name, table, str(tmp_path))
    assert max(np.abs(found["elpd_gaps"])) < 0.25 and abs(found["difference_gap"]) < 0.25


def test_the_exact_score_integrates_a_herds_level_out():
    table = pd.DataFrame(
        {"herd": [7, 3, 7], "period": [1, 1, 2], "incidence": [11, 1, 0], "size": [19, 9, 4]}
    )
    values = {"mu": np.array([[-2.0]]), "sd_herd": np.array([[0.8]]), "period2": np.array([[-1.0]])}

    def log_chance(rows):
        herd = table.loc[rows]

        def joint(level):
            chances = special.expit(level - (herd["period"] == 2))
            return stats.binom.pmf(herd["incidence"], herd["size"], chances).prod() * stats.norm.pdf(
                level, -2, 0.8
            )

        return np.log(integrate.quad(joint, -10, 6)[0])

    both = log_chance([0, 2])
    expected = [both - log_chance([2]), log_chance([1]), both - log_chance([0])]
    assert exact_rows("cbpp", table, values)[0] == pytest.approx(expected, abs=1e-4)


def test_compare_prefers_the_true_model_and_the_plots_find_their_groups(tmp_path):
    import arviz as az
    from arviz_stats import compare

    rng = np.random.default_rng(0)
    table = {"x": (x := rng.normal(size=80)), "y": rng.binomial(1, special.expit(2 * x))}
    rows, trees = lf.Rows(lambda rng, odds: {"y": rng.binomial(1, special.expit(odds))}, table, ["y"]), {}
    for name, odds in {"true": lambda b, x: b * x, "flat": lambda b, x: b + 0 * x}.items():
        model = lf.Model({"b": stats.norm(0, 2)}, rows, derived={"odds": odds})
        run = lf.sample(
            model, table, store=tmp_path / name, simulations=30_000, draws=150, warmup=40, progress=False
        )
        lf.predict(model, run)
        trees[name] = run.to_arviz(log_likelihood=True)
    ranking = compare(trees)
    assert list(ranking.index) == ["true", "flat"]
    assert abs(ranking["elpd_diff"].iloc[1]) > 2 * ranking["dse"].iloc[1]
    if hasattr(az, "plot_ppc_pava"):
        assert az.plot_ppc_pava(trees["true"], backend="matplotlib").viz.children
    else:  # ArviZ 0, on Python 3.11
        assert az.plot_ppc(az.InferenceData.from_datatree(trees["true"]), num_pp_samples=5).lines
