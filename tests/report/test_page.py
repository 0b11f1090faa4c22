"""The report in a real browser, and what a notebook shows."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from internals.model import preview_arrays
from scipy import stats
from toys import GROUPS, NORMAL, QUICK, group_model, noisy, normal_model

import lfgibbs_ray as lf
from lfgibbs_ray.cli.main import lfgibbs

pytestmark = pytest.mark.usefixtures("inline")
HOSTILE = "<img src=x onerror=alert(1)> $a^$ 雨"
PHONE = {"width": 360, "height": 740}


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("needs Chromium on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


def report_of(run):
    CliRunner().invoke(lfgibbs, ["report", run.store], catch_exceptions=False)
    return Path(run.store, "report.html").read_text(encoding="utf-8")


def headings(browser, html):
    """Return the headings and the page, which must fetch and run nothing, show its images and fit a phone."""
    page, events = browser.new_page(viewport=PHONE), []
    page.on("request", lambda request: request.url.startswith("data:") or events.append(request.url))
    page.on("dialog", lambda dialog: (events.append("a script ran"), dialog.dismiss()))
    page.set_content(html)
    assert events == [] and page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"] or "<h1>" not in html
    return page.locator("h2").all_inner_texts(), page


@pytest.mark.slow
def test_a_series_of_rows_gets_every_picture(browser, tmp_path):
    rng, years = np.random.default_rng(0), pd.date_range("2001", periods=12, freq="YS")
    table = pd.DataFrame(
        {"year": np.tile(years, 2), "site": np.repeat([HOSTILE, "b"], 12), "y": rng.normal(size=24)}
    )
    model = lf.Model(
        {
            "step": stats.lognorm(0.3),
            "top": stats.norm(),
            "level": lambda last, step: stats.norm(last, step),
            "shift": lambda top: stats.norm(top, 1),
        },
        lf.Rows(lambda rng, mean: {"y": rng.normal(mean)}, table, ["y"]),
        [
            lf.Plate("year", years, ["level"], previous={"last": "level"}, first={"level": stats.norm()}),
            lf.Plate("site", [HOSTILE, "b"], ["shift"]),
        ],
        derived={"mean": lambda level, shift: level + shift},
    )
    run = lf.sample(model, table, store=tmp_path, **QUICK | {"simulations": 60_000})
    titles, page = headings(browser, report_of(run))
    assert titles[0].startswith("Verdict: ") and titles[1:10] == [
        "Fit of y, by site",
        *("Data against predictions", "Prior against posterior", "Pairs", "Plates", "Hidden states"),
        *("The model", "Rounds", "Summary"),
    ]
    assert f"shift[{HOSTILE}]" in page.inner_text("body")
    assert f"shift[{HOSTILE}]" in headings(browser, run._repr_html_())[1].inner_text("body")
    assert "level, shift" in headings(browser, model._repr_html_())[1].inner_text("body")


@pytest.mark.slow
def test_ten_thousand_parameters_make_a_short_page(browser, tmp_path):
    y = np.random.default_rng(0).normal(0, np.sqrt(2), 10_000)
    sizes = QUICK | {"simulations": 100, "draws": 20}
    html = report_of(lf.sample(group_model(10_000), {"y": y}, updates=GROUPS, store=tmp_path, **sizes))
    titles, page = headings(browser, html)
    assert "Plates" in titles and page.locator("tr").count() < 50 and len(html) < 2e6


def test_predictions_come_from_the_posterior_and_the_predictive_check_adds_them(tmp_path):
    def previews(**options):
        run = lf.sample(normal_model(), {"x": 2.5}, updates=NORMAL, store=tmp_path, **QUICK | options)
        return preview_arrays(run, QUICK["draws"])

    assert list(previews()) == ["prior/theta"]  # the whole budget went into the fit
    observed, *made = previews(checks=["predictive"])["predicted/x"][:, 0]
    error = np.sqrt(1.5 / len(made))
    assert observed == 2.5 and abs(np.mean(made) - 1.25) < 4 * error < np.mean(made)


def test_a_simulator_that_fails_for_the_pictures_loses_no_posterior(tmp_path):
    def simulate(rng, theta):
        if (tmp_path / "summaries/60-0").exists():
            raise RuntimeError("the licence has expired")
        return noisy(rng, theta)

    run = lf.sample(normal_model(simulate), {"x": 1.0}, store=tmp_path, **QUICK)
    assert run.finished and "no predictions to show" in report_of(run)
