"""The closure and the resolution that the fitted distribution predicts for other jets."""

import json

import numpy as np
import pytest
from support import quietly, read_csv, with_warnings

import jetcal
from validation.distribution import closure_and_is_flagged, prediction_pulls, rms
from validation.tails import DETECTORS

BENT = DETECTORS["bent response"]


@pytest.fixture(scope="module")
def mean():
    return quietly(jetcal.derive, *BENT.jets(0, 300_000), estimator="mean")


@pytest.fixture(scope="module")
def median():
    return quietly(jetcal.derive, *BENT.jets(0, 100_000))


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["median", "mean", "mode"])
def test_measured_less_predicted_has_unit_pulls(estimator):
    pulls = {"closure": [], "resolution": []}
    for seed in range(4):
        for number, detector in enumerate(DETECTORS.values()):
            fitted = detector.jets([seed, number, 0], 100_000)
            calibration = quietly(jetcal.derive, *fitted, estimator=estimator)
            others = detector.jets([seed, number, 1], 100_000)
            table, is_flagged = closure_and_is_flagged(calibration, others)
            assert not is_flagged
            for quantity, found in pulls.items():
                found.extend(prediction_pulls(table, quantity))
    assert 0.85 < rms(pulls["closure"]) < 1.15
    assert 0.85 < rms(pulls["resolution"]) < 1.15


def test_a_real_non_closure_is_predicted_in_wide_bins_of_a_steep_spectrum(mean):
    x, y = BENT.jets(1, 2_000_000)
    table = quietly(jetcal.closure, mean, x, y, x**-3, bins=[20, 60, 200])
    assert table["closure_predicted"][0] < 1 - 10 * table["closure_predicted_error"][0]
    assert np.abs(prediction_pulls(table, "closure")).max() < 4
    assert np.abs(prediction_pulls(table, "resolution")).max() < 4


def test_the_prediction_knows_nothing_of_the_closure_sample_s_reco(median):
    x, y = BENT.jets(2, 50_000)
    tables = [quietly(jetcal.closure, median, x, k * y, bins=[30, 100, 500]) for k in (1, 1.2)]
    for column in ("closure_predicted", "resolution_predicted", "resolution_predicted_error"):
        assert tables[0][column] == pytest.approx(tables[1][column], rel=1e-12)
    assert (tables[1]["closure_exact"] > 1.1).all()


def test_a_changed_width_or_scale_is_noticed(median):
    x, y = BENT.jets(3, 100_000)
    assert "fitted distribution" not in with_warnings(jetcal.closure, median, x, y)[1]
    said = with_warnings(jetcal.closure, median, *BENT.jets(3, 100_000, widening=1.1))[1]
    assert "median: the resolution is" in said and "the closure is" not in said
    assert "These jets differ from those of the fit" in said
    assert "the closure is 1." in with_warnings(jetcal.closure, median, x, 1.012 * y)[1]


def test_a_closure_sample_far_larger_than_the_fit_raises_no_alarm():
    """The prediction's error, which neighbouring bins share, is then all that counts."""
    others = BENT.jets(4, 500_000)
    for seed in range(10, 22):
        calibration = quietly(jetcal.derive, *BENT.jets(seed, 3000))
        assert not closure_and_is_flagged(calibration, others)[1]


@pytest.mark.parametrize(("name", "cut"), [("CMS tails", 300), ("Crystal Ball", 20)])
def test_a_threshold_in_the_closure_sample_is_no_disagreement(name, cut):
    """It cuts a long tail short, which narrows bins whose mean it hardly moves."""
    samples = [DETECTORS[name].jets(seed, 1_000_000) for seed in (5, 6)]
    fitted, others = ((x[y > cut], y[y > cut]) for x, y in samples)
    calibration = quietly(jetcal.derive, *fitted, estimator="mean", reco_threshold=cut)
    table, is_flagged = closure_and_is_flagged(calibration, others)
    assert prediction_pulls(table, "resolution").min() < -4
    assert not is_flagged


def test_nothing_is_predicted_for_a_part_of_a_region_or_beyond_the_fit(median):
    x, y = BENT.jets(7, 20_000)
    by = {"eta": (np.cos(x), [-1, 0, 1])}
    assert np.isnan(quietly(jetcal.closure, median, x, y, by=by)["closure_predicted"]).all()
    table = quietly(jetcal.closure, median, 4 * x, 4 * y, bins=[500, 1000, 4000, 8000])
    assert np.isnan(table["resolution_predicted"]).tolist() == [False, True, True]


@pytest.mark.slow
def test_a_study_of_a_chain_shows_them(cli, tmp_path):
    cli("simulate", "--model", "pileup", "--events", "12000", "-o", "events.root")
    cli("derive", "events.root", "--offset", "--feature", "eta", "--holdout", "0.5", "-o", "out")
    table = read_csv(tmp_path / "out/closure.csv")
    assert np.isfinite(table["closure_predicted"][table["status"] == "ok"]).all()
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    found = summary["distribution"]["median"]["agreement"]["resolution"]
    assert found["bins"] > 10 and found["probability"] > 1e-3
    page = (tmp_path / "out/report.html").read_text()
    assert f"Its resolution has χ² = {found['chi2']:.0f} for {found['bins']} bins" in page
    assert {"tails.png", "distributions_log.pdf"} <= {p.name for p in tmp_path.glob("out/plots/*")}


def test_the_plot_of_tails_has_the_shares_of_a_gaussian():
    study = jetcal.run_toy(model="linear", estimator="median", points=[50, 100], jets=400_000)
    (axes,) = jetcal.plots.tails(study).axes
    shares = np.sort([line.get_ydata()[0] for line in axes.lines if len(line.get_ydata())])
    # On each side the points and the model, and the line of a Gaussian.
    assert shares == pytest.approx([0.00135] * 5 + [0.02275] * 5, abs=4e-4, rel=0.05)


def test_only_a_toy_s_plot_shows_the_exact_column(median):
    def legend(result):
        return [text.get_text() for text in jetcal.plots.closure(result).axes[0].legend().texts]

    table = quietly(jetcal.closure, median, *BENT.jets(8, 20_000))
    assert "predicted from the fitted distribution" in legend(table)
    assert "true value in the toy model" not in legend(table)
    assert "true value in the toy model" in legend(jetcal.run_toy(jets=2000, points=[30, 60]))
