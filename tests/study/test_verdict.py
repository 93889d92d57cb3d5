"""The verdict: pooled tests, false alarms, and what it could not test."""

import json

import numpy as np
import pytest
from scipy.stats import binom, t

import jetcal
from jetcal.base.table import Table
from jetcal.study.verdict import failing_rows, judge_closure


@pytest.fixture(scope="module")
def exact():
    """A calibration that is known to be right for y = x."""
    return jetcal.derive_model(model=jetcal.Model(response={"kind": "linear"}, resolution=1))


def verdict_on(calibration, tmp_path, jets, shift, **options):
    rng = np.random.default_rng(1)
    x, eta = 15 * 20 ** rng.random(jets), rng.uniform(-5.19, 5.19, jets)
    np.savez(tmp_path / "a.npz", truth=x, reco=x * rng.normal(shift(x, eta), 0.15, jets), eta=eta)
    return jetcal.closure_files(calibration, tmp_path / "a.npz", tolerance=0.01, **options).verdict


@pytest.mark.parametrize("by", [None, "abseta=0,2.5,5.2", "eta=cms"])
def test_a_shift_of_all_jets_fails_however_many_regions_there_are(exact, tmp_path, by):
    verdict = verdict_on(exact, tmp_path, 100_000, lambda x, eta: 1.015, by=by)
    assert (verdict.passed, verdict.conclusive) == (False, True)
    assert "all jets together" in verdict.message


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shift", "place"),
    [
        (lambda x, eta: np.where(x < 30, 1.025, 1), "all jets at truth 1"),
        (lambda x, eta: np.where((eta > 2.65) & (eta < 2.853), 0.97, 1), "in eta 2.65 to 2.853"),
    ],
)
def test_so_does_a_shift_in_one_range_or_one_region(exact, tmp_path, shift, place):
    verdict = verdict_on(exact, tmp_path, 200_000, shift, by="eta=cms")
    assert verdict.passed is False
    assert place in verdict.message


def test_a_calibration_at_the_tolerance_everywhere_fails_at_most_once_in_40():
    rng, trials, failures = np.random.default_rng(2), 400, 0
    eta, x = (grid.ravel() for grid in np.meshgrid(np.arange(6.0), 20 * 1.3 ** np.arange(10)))
    bins = {"eta_low": eta, "eta_high": eta + 1, "x": x, "x_low": x, "x_high": 1.3 * x}
    fixed = {"estimator": "median", "status": "ok", "jets": 1000, "effective_jets": 1000.0}
    for _ in range(trials):
        closure = {"closure": rng.normal(1.01, 0.005, len(x)), "closure_error": 0.005}
        failures += not judge_closure(Table(bins | fixed | closure), 0.01).passed
    assert binom.sf(failures - 1, trials, 0.025) > 0.001


@pytest.mark.parametrize(
    ("jets", "options", "untested"),
    [
        (300_000, {}, ""),
        (3000, {}, "Too imprecise to test: "),
        (
            300_000,
            {"bins": [15, 30, 300]},
            "Too coarsely binned to test: 77% of the jets, at truth 30 to 300 GeV.",
        ),
        (300_000, {"cut": "reco > 30"}, "Not measured: "),
    ],
)
def test_a_pass_is_conclusive_only_if_every_range_was_tested(
    exact, tmp_path, jets, options, untested
):
    out = tmp_path / "out"
    verdict = verdict_on(
        exact, tmp_path, jets, lambda x, eta: 1, output=out, report=False, **options
    )
    assert (verdict.passed, verdict.conclusive) == (True, not untested)
    assert untested in verdict.message
    assert json.loads((out / "summary.json").read_text())["verdict"]["conclusive"] is (not untested)


def test_without_a_tolerance_nothing_is_concluded():
    verdict = jetcal.run_toy(jets=1000, estimator="median").verdict
    assert (verdict.passed, verdict.conclusive) == (None, None)


def two_bins(closure, **columns):
    x = np.array([20, 100.0])
    bins = {"estimator": "median", "x": x, "x_low": x, "x_high": 1.3 * x, "status": "ok"}
    jets = {"jets": 27, "effective_jets": 27.0, "closure_error": 0.01}
    return Table(bins | jets | {"closure": np.array(closure)} | columns)


@pytest.mark.parametrize("beyond", [0.99, 1.01])
@pytest.mark.parametrize(
    ("has_features", "cells", "share"), [(False, 0, 1), (True, 0, 0.2), (False, 2, 0.5)]
)
def test_a_bin_fails_where_students_t_passes_its_share_of_the_false_alarms(
    beyond, has_features, cells, share
):
    """Single bins and their pool have half each. 27 jets give the error ten degrees of freedom."""
    table = two_bins([1, 1 - 0.02 - 0.01 * beyond * t.isf(0.025 * share / 2 / 2, 10)])
    failing = failing_rows(table, 0.02, has_features, table.where(np.arange(2) < cells))
    assert failing.tolist() == [False, beyond > 1]


@pytest.mark.parametrize("beyond", [0.99, 1.01])
def test_so_does_their_pool(beyond):
    closure = 1.02 + beyond * t.isf(0.025 / 2, 20) * 0.01 / np.sqrt(2)
    verdict = judge_closure(two_bins([closure, closure]), 0.02)
    assert verdict.passed == (beyond < 1)
    assert verdict.passed or "± 0.0071 for the median of all jets together" in verdict.message


@pytest.mark.parametrize("beyond", [0.99, 1.01])
def test_and_a_cell_of_the_mass(beyond):
    closure = 1.02 + 0.01 * beyond * t.isf(0.025 / 2 / 2, 10)
    cells = two_bins([1, closure], quantity="mass", variable="truth mass", low=50.0, high=80.0)
    assert judge_closure(two_bins([1, 1]), 0.02, cells=cells).passed == (beyond < 1)
