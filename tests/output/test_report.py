import csv
import io
import shutil

import numpy as np
import pytest
import uproot
from playwright.sync_api import sync_playwright
from rich.console import Console
from support import quietly, read_csv

import jetcal
from jetcal.report import figures

AWKWARD_NAME = "=a$b$<img src=x>[red]"


@pytest.fixture(scope="module")
def browser():
    executable = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if executable is None:
        pytest.skip("Chromium is not on the PATH")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=executable, args=[*quiet, "--disable-quic"]
        )


@pytest.fixture(scope="module")
def hostile(tmp_path_factory, jets):
    """A study whose file and branch names look like markup and formulas."""
    directory = tmp_path_factory.mktemp("hostile")
    path = directory / "<script>alert(1)<&.npz"
    np.savez(path, x=jets[0], y=jets[1], **{AWKWARD_NAME: jets[2]})
    by = {AWKWARD_NAME: [-3, 0, 3, 4]}
    study = jetcal.derive_files(path, truth="x", reco="y", by=by, output=directory / "out")
    return study, directory / "out"


def open_report(browser, directory, width):
    page, problems, address = (
        browser.new_page(viewport={"width": width, "height": 900}),
        [],
        (directory / "report.html").as_uri(),
    )
    for event in ("pageerror", "console", "dialog"):
        page.on(event, problems.append)
    page.on(
        "request", lambda r: r.url == address or r.url.startswith("data:") or problems.append(r.url)
    )
    page.goto(address)
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    return page, problems


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["toy", "real", "82 bins"])
def test_the_report_loads_offline_with_no_error(browser, request, ntuples, tmp_path, kind):
    if kind == "toy":
        jetcal.run_toy(jets=20_000, estimator="mean", tolerance=0.01, output=tmp_path)
    elif kind == "real":
        jetcal.derive_files(
            request.getfixturevalue("samples") / "cms_nanov5_1000.root", output=tmp_path
        )
    else:
        jetcal.derive_files(ntuples, by="eta=cms", output=tmp_path)
    for width in (1300, 380):
        page, problems = open_report(browser, tmp_path, width)
        sections = page.evaluate("[...document.querySelectorAll('section')].map(s => s.id)")
        assert [s for s in sections if s != "warnings"] == [
            "verdict",
            "summary",
            "plots",
            "attention",
            "cutflow",
            "repeat",
        ]
        if kind == "toy":
            assert page.inner_text("#verdict h2") == "Failed"
            assert "outside the tolerance" in page.inner_text("#attention")
        elif kind == "real":
            assert "reco threshold" in page.inner_text("#warnings")
        else:
            table = read_csv(tmp_path / "closure.csv")
            page.select_option("#region", "eta 0 to 0.087")
            assert page.locator("#panels svg").count() == (table["eta_low"] == 0).sum()
        assert not problems
    pictures = {path.stem for path in tmp_path.glob("plots/*.png")}
    assert (
        pictures
        == {path.stem for path in tmp_path.glob("plots/*.pdf")}
        >= {"closure", "response", "resolution"}
    )


@pytest.mark.slow
def test_names_stay_text_in_the_page(browser, hostile):
    page, problems = open_report(browser, hostile[1], 1300)
    assert "<script>alert(1)<&.npz" in page.inner_text("body")
    assert AWKWARD_NAME in page.inner_text("#warnings")
    assert AWKWARD_NAME in page.inner_text("#region")
    assert not problems


def test_names_stay_text_in_tables(hostile):
    study, directory = hostile
    with (directory / "closure.csv").open() as file:
        assert next(csv.reader(file))[2] == f"'{AWKWARD_NAME}_low"
    assert AWKWARD_NAME in repr(study)
    assert "<img" not in study._repr_html_() + study.calibrations["median"]._repr_html_()


def test_the_histogram_file_has_ordinary_root_histograms(hostile):
    with uproot.open(hostile[1] / "histograms.root") as file:
        for name in ("raw", "calibrated_median"):
            assert (
                file[f"{name}/response"].values(flow=True).sum() == hostile[0].closure["jets"].sum()
            )


def test_plots_take_results_and_return_figures(hostile, calibration):
    study = hostile[0]
    jetcal.plots.closure_map(study).draw_without_rendering()
    for name in ("closure", "resolution", "efficiency", "response", "distributions"):
        getattr(jetcal.plots, name)(study, region=2).draw_without_rendering()
    rows = study.closure.where(study.closure[f"{AWKWARD_NAME}_low"] == 0)
    points = jetcal.plots.closure(study.closure, region=1).axes[0].containers[0].lines[0]
    assert np.array_equal(points.get_ydata(), rows["closure"])
    assert "eta 1.3 to 2.5" in jetcal.plots.response(calibration, 3).axes[0].get_title("left")
    with pytest.raises(jetcal.JetcalError, match="no region 9"):
        jetcal.plots.closure(study, region=9)


def test_a_table_gives_up_columns_to_fit_a_narrow_terminal(calibration, jets):
    table = quietly(jetcal.closure, calibration, *jets[:2], by={"eta": jets[2]}, bins=[30, 200])
    console = Console(width=80, file=io.StringIO())
    console.print(table)
    rows = console.file.getvalue().splitlines()[3:]
    assert len(rows) == 4
    assert all(row.endswith("ok") and "±" in row for row in rows)


def test_each_estimator_has_figures_under_its_own_name(ntuples):
    study = quietly(jetcal.derive_files, ntuples[0], estimator="mean,median", by="abseta=0,2,5")
    names = [name for name, _ in figures._closure(study)]
    assert len(set(names)) == len(names)
    assert {"closure_against_pt_mean", "closure_against_pt_median"} < set(names)
