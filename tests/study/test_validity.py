"""Jets beyond the fitted range or the `by` edges, borrowed curves and the frozen factor."""

import json

import numpy as np
import pytest
import uproot
from support import ROOT, quietly, read_csv, with_warnings

import jetcal
from validation.detectors import response


@pytest.fixture(scope="module")
def pairs(tmp_path_factory):
    """A quarter of the jets has a pileup above 60."""
    rng, path = np.random.default_rng(1), tmp_path_factory.mktemp("pairs") / "p.npz"
    truth, pileup = rng.uniform(30, 300, 40_000), np.arange(40_000) % 80
    reco = truth * rng.normal(np.where(pileup < 30, 0.8, 0.9), 0.08)
    np.savez(path, truth=truth, reco=reco, pileup=pileup, eta=rng.uniform(-3, 3, len(truth)))
    return path


def strict_json(path):
    return json.loads(path.read_text(), parse_constant=lambda word: pytest.fail(f"{word} in JSON"))


def test_derive_closure_and_apply_count_the_jets_outside_the_by_edges(cli, pairs):
    counted = "10,000 of 40,000 jets (25%) lie outside the by bins (pileup 0 to 60)"
    quick = ("--no-report", "-o")
    for printed in (
        cli("derive", pairs, "--by", "pileup=0,30,60", *quick, "a"),
        cli("closure", "a/calibration_median.json", pairs, *quick, "b"),
        cli("closure", "a/calibration_median.json", pairs, "--by", "pileup=0,80", *quick, "c"),
        cli("apply", "a/calibration_median.json", pairs, "-o", "d"),
    ):
        assert counted in printed.out + printed.err
        assert "--outside nearest" in printed.out + printed.err
        assert "10,000 outside the by bins." in printed.out
    with pytest.warns(jetcal.JetcalWarning, match=r"1 of 2 jets \(50%\) lie outside"):
        assert jetcal.load("a/calibration_median.json").apply(50, pileup=[59, 60])[1] == 50


def test_nearest_uses_the_outer_bin_and_changes_no_other_number(cli, pairs):
    raw, nearest = (
        jetcal.derive_files(pairs, by="pileup=0,30,60", outside=outside)
        for outside in (None, "Nearest")
    )
    assert not any("outside" in warning for warning in nearest.warnings)
    nearest.calibrations["median"].save("nearest.json")
    raw.calibrations["median"].save("raw.json")
    wanted = raw.calibrations["median"].apply(50, pileup=[0, 0, 59, 59, 59])
    for found in (jetcal.load("nearest.json"), jetcal.load("raw.json", outside="nearest")):
        assert found.outside == "nearest"
        assert np.array_equal(found.apply(50, pileup=[-5, 0, 59, 60, 1e9]), wanted)
        assert found.response_error(50, pileup=99) == found.response_error(50, pileup=59)
        assert np.isnan(found.apply(50, pileup=np.nan))
    printed = cli("apply", "raw.json", pairs, "--outside", "nearest", "-o", "friends")
    assert "Warning" not in printed.err
    with uproot.open("friends/p_jetcal.root") as file:
        assert (file["jetcal/jetcal_factor"].array(library="np") > 1.05).all()
    with pytest.raises(jetcal.JetcalError, match="did you mean 'nearest'"):
        jetcal.load("raw.json", outside="nearst")


def test_a_calibration_of_format_1_still_leaves_those_jets_raw():
    assert jetcal.load(ROOT / "tests/stored/calibration_v1_plain.json").outside == "raw"


@pytest.mark.slow
def test_infinite_edges_work_from_the_fill_to_the_report(cli, pairs, tmp_path):
    edges = ("--by", "pileup=-inf,30,inf", "--bins", "30,100,inf")
    assert "outside" not in cli("derive", pairs, *edges, "-o", "a").out
    for name in ("calibration_median.json", "summary.json"):
        strict_json(tmp_path / "a" / name)
    table, found = read_csv("a/closure.csv"), jetcal.load("a/calibration_median.json")
    assert (table["jets"].sum(), table["x_high"][1], table["pileup_high"][-1]) == (
        40_000,
        np.inf,
        np.inf,
    )
    assert found.by == {"pileup": [-np.inf, 30, np.inf]}
    assert found.apply(90, pileup=[-1e9, 1e9]) == pytest.approx([112.5, 100], rel=0.005)
    cli("derive", "--config", "a/config.toml", "--no-report", "-o", "b")
    cli("derive", "a/histograms.root", *edges, "--no-report", "-o", "c")
    cli("closure", "a/calibration_median.json", pairs, "--no-report", "-o", "d")
    for directory in "bcd":
        assert np.array_equal(read_csv(f"{directory}/closure.csv")["response"], table["response"])
    assert "finite" in cli("toy", "--by", "eta=0,inf", "-o", "e", status=2).err


def test_jets_beyond_the_fitted_range_are_counted(cli, pairs):
    with np.load(pairs) as stored:
        truth, reco = stored["truth"], stored["reco"]
    calibration = jetcal.derive_files(pairs, cut="50 < truth < 200").calibrations["median"]
    study = jetcal.closure_files(calibration, pairs, cut="truth > 0")
    below, above = (truth < 50).sum(), (truth > 200).sum()
    counts = study.cutflow["pairs, for the median calibration"]
    assert (counts["below the fitted range"], counts["above the fitted range"]) == (below, above)
    assert any(f"({below:,} below, {above:,} above)" in warning for warning in study.warnings)
    calibration.save("c.json")
    z = calibration.apply(reco)
    said = f"{(z < 50).sum():,} below the fitted range, {(z > 200).sum():,} above the fitted range"
    assert said in cli("apply", "c.json", pairs, "-o", "friends").out


@pytest.mark.parametrize(("own_jets", "there"), [(0, 0.7), (5, 0.5)])
def test_the_error_of_a_borrowed_curve_covers_the_miss(own_jets, there):
    rng = np.random.default_rng(2)
    eta = np.append(rng.uniform(0, 3, 60_000), np.full(own_jets, 3.5))
    x = rng.uniform(30, 300, len(eta))
    y = x * rng.normal(np.array([0.95, 0.9, 0.8, there])[eta.astype(int)], 0.05)
    found = quietly(jetcal.derive, x, y, by={"eta": (eta, range(5))})
    miss = abs(found.response(100, eta=3.5) - there)
    assert miss / 2 < found.response_error(100, eta=3.5) < 2 * miss
    assert found.response_error(100, eta=2.5) < 0.002


@pytest.mark.parametrize(
    ("estimator", "offset"), [("median", 8), ("median", -3), ("mean", 0), ("mode", 8)]
)
def test_bins_that_the_frozen_factor_distorts_are_marked(estimator, offset):
    rng = np.random.default_rng(3)
    x = 1 / rng.uniform(1 / 1000, 1 / 10, 500_000)
    y = rng.normal(x * response(x) + offset, response(x) * np.sqrt(25 + 0.8 * x))
    tables, warnings = {}, {}
    for how in ("constant", "linear"):
        found, warnings[how] = with_warnings(
            jetcal.derive, x, y, estimator=estimator, extrapolation=how
        )
        tables[how] = quietly(jetcal.closure, found, x, y)
    frozen, linear = tables.values()
    change = np.maximum(
        np.abs(frozen["closure"] - linear["closure"]) / 0.01,
        np.abs(frozen["resolution"] / linear["resolution"] - 1) / 0.1,
    )
    assert frozen["distorted"][change > 1.3].all()
    assert not frozen["distorted"][change < 0.7].any()
    assert frozen["distorted"][0]
    assert "distorted" in repr(frozen)
    assert "at truth 10 to " in warnings["constant"]
    assert "try --extrapolation linear" in warnings["constant"]
    assert (linear["distorted"].any(), warnings["linear"]) == (False, "")


def test_the_band_grows_beyond_the_last_jets_and_a_warning_says_where_they_end():
    rng = np.random.default_rng(4)
    x = 1 / rng.uniform(1 / 150, 1 / 10, 500_000)
    found, said = with_warnings(
        jetcal.derive, x, rng.normal(x * response(x), 3), bins=[10, 100, 1000]
    )
    assert "the top is extrapolated" in said
    miss = abs(found.response(900) - response(900))
    assert miss / 3 < found.response_error(900) < 3 * miss


def test_calibrations_in_different_bins_are_not_measured_together(jets, calibration):
    truth, reco, eta = jets
    inclusive = jetcal.derive_model("mean")
    with pytest.raises(jetcal.JetcalError, match="the same `by`"):
        jetcal.closure_files([calibration, inclusive], {"truth": truth, "reco": reco, "eta": eta})
