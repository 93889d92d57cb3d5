"""Each of these warnings comes just above its limit and not below, with the right figures."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import chi2
from support import quietly, with_warnings

import jetcal
from jetcal.base.table import Table
from jetcal.calibration.calibration import chain_of
from jetcal.calibration.resolution import JetResolution, RegionResolution
from jetcal.methods.method import _gains, _worsened
from jetcal.response.estimators import estimator_named
from jetcal.study.cell_closure import NO_CELLS, cell_warnings
from jetcal.study.diagnostics.features import ignored_variable_warnings, widening_warnings
from jetcal.study.distribution.prediction import Agreement, Prediction
from jetcal.theory.closure_predictors import PredictedClosure

either_side = pytest.mark.parametrize("beyond", [0.98, 1.02])
ROW = {"estimator": "median", "status": "ok", "x_low": 20.0, "x_high": 30.0, "category": ""}


@pytest.fixture(scope="module")
def chain():
    rng = np.random.default_rng(1)
    x, tracks = rng.uniform(20, 200, (2, 5000))
    y = x * rng.normal(0.7 + tracks / 1000, 0.05)
    return chain_of(quietly(jetcal.derive, x, y, feature={"tracks": tracks / 10}))


def against_pileup(closure, error):
    low = np.array([0, 10, 20.0])
    columns = {"variable": "pileup", "stage": 2, "low": low, "high": low + 10}
    return Table(ROW | columns | {"closure": np.array(closure), "closure_error": error})


@either_side
def test_an_ignored_variable_must_matter_beyond_its_errors(chain, beyond):
    spread = 0.01 * beyond + 2 * np.hypot(0.001, 0.001)
    found = ignored_variable_warnings(chain, against_pileup([1.005, 1 + spread, 1], 0.001))
    assert len(found) == (beyond > 1)
    places = "1.0000 ± 0.0010 at pileup 20 to 30, and 1.0130 ± 0.0010 at pileup 10 to 20"
    assert all(f"truth 20 to 30 GeV it is {places}" in text for text in found)


@either_side
def test_and_be_unlikely_by_chance(chain, beyond):
    step = 0.1 * np.sqrt(beyond * chi2.isf(1e-4, 2) / 2)
    found = ignored_variable_warnings(chain, against_pileup([1 - step, 1, 1 + step], 0.1))
    assert len(found) == (beyond > 1)


@either_side
@pytest.mark.parametrize(("error", "limit"), [(0.001, 0.01), (0.01, 0.03)])
def test_features_that_widen_the_resolution(chain, beyond, error, limit):
    widths = {"resolution": np.array([0.1, 0.2, 0.2 + limit * beyond]), "resolution_error": error}
    found = widening_warnings(chain, Table(ROW | widths | {"stage": np.arange(3)}))
    assert len(found) == (beyond > 1)
    assert all(
        f"up to {limit / 0.2:.0%} of itself, at truth 20 to 30 GeV" in text for text in found
    )


@either_side
@pytest.mark.parametrize(("quantity", "ideal", "limit"), [("mass", 1, 0.02), ("eta", 0, 0.003)])
def test_a_cell_of_the_mass_or_of_eta_that_is_off(beyond, quantity, ideal, limit):
    closure = ideal - np.array([0, beyond * (limit + 4 * 0.001)])
    place = {"quantity": quantity, "variable": "a", "low": np.arange(2.0), "high": 5.0}
    cells = Table(ROW | place | {"closure": closure, "closure_error": 0.001})
    tables = (cells, NO_CELLS) if quantity == "mass" else (NO_CELLS, cells)
    found = cell_warnings([SimpleNamespace(quantity="mass" if ideal else "pt")], *tables)
    assert len(found) == (beyond > 1)
    assert all(f"of the {quantity} at truth 20 to 30 GeV, a 1 to 5" in text for text in found)


def agreement(quantity, measured, doubt):
    columns = {"": measured, "_error": 0.003, "_predicted": 0.5, "_predicted_error": doubt}
    rows = Table({quantity + key: values for key, values in columns.items()} | {"status": "ok"})
    noise = {quantity: np.full(len(measured), 0.004)}
    return Agreement.of(estimator_named("mean"), quantity, [(rows, Prediction({}, noise))])


@pytest.mark.parametrize(("quantity", "unit"), [("closure", 1), ("resolution", 0.5)])
def test_a_disagreement_with_the_prediction_is_the_rms_beyond_the_errors(quantity, unit):
    found = agreement(quantity, 0.5 + np.array([0.012, -0.012, 0.012, np.nan]), doubt=0.0)
    assert (found.bins, found.chi2, found.chance) == pytest.approx((3, 27, chi2.sf(27, 3)))
    assert found.difference == pytest.approx(np.sqrt(0.012**2 - 0.004**2) / unit)
    assert found.is_poor
    assert agreement(quantity, np.full(3, 0.501), doubt=0.0).difference == 0


def test_predictions_that_share_their_whole_error_count_as_one():
    found = agreement("closure", np.full(9, 2.5), doubt=1.0)
    assert found.chance == pytest.approx(chi2.sf(4, 1), rel=1e-3)
    assert not found.is_poor


@pytest.mark.parametrize(
    ("misfit", "chance", "count"), [(0.021, 4e-4, 1), (0.019, 4e-4, 0), (0.021, 6e-4, 0)]
)
def test_a_resolution_that_the_formula_cannot_describe(misfit, chance, count):
    fixed = {"eta": [0], "terms": [[1] * 4], "power": -1, "covariances": [np.eye(5).tolist()]}
    fits = [
        RegionResolution(**fixed, chi2=chi2.isf(p, 9), ndf=9, misfit=misfit) for p in (chance, 0.5)
    ]
    found = JetResolution(eta=None, pileup=None, most_pileup=0, regions=fits).warnings()
    assert len(found) == count
    assert all("only to 2.1% of itself in 1 of 2 regions" in text for text in found)


@either_side
@pytest.mark.parametrize(("error", "limit"), [(0.001, 0.005), (0.01, 0.03)])
def test_a_method_that_does_harm(beyond, error, limit):
    plain = PredictedClosure(np.array([0.9, 1.01, np.nan]), np.full(3, error), np.full(3, 0.2))
    closure = np.array([1, 0.99 - beyond * limit, 2])
    solved = PredictedClosure(closure, plain.error, np.array([0.21, 0.19, np.nan]))
    said = _worsened(SimpleNamespace(targets=[20, 30, 40]), plain, solved)
    assert ("at truth 30 GeV" in said) == (beyond > 1) == bool(said)
    assert list(_gains(plain, solved).values()) == pytest.approx([0.1, 1, 0.05])


@pytest.mark.parametrize(
    ("power", "top", "is_named"),
    [(0.19, 200, True), (0.21, 200, False), (0.1, 30, True), (0.1, 26, False)],
)
def test_reco_that_hardly_depends_on_truth(power, top, is_named):
    x = np.geomspace(20, top, 20_000)
    y = 20 * (x / 20) ** power * np.random.default_rng(2).normal(1, 0.02, len(x))
    assert ("hardly depends on truth" in with_warnings(jetcal.derive, x, y)[1]) == is_named


@pytest.mark.parametrize(
    ("just_beyond", "far", "is_named"), [(9, 0, False), (11, 0, True), (0, 1, True)]
)
@pytest.mark.parametrize("side", [0, 1])
def test_jets_beyond_the_range_of_a_feature(chain, just_beyond, far, is_named, side):
    ends = chain.feature_ranges["tracks"]
    outwards = (2 * side - 1) * np.ptp(ends)
    tracks = np.repeat(
        [10, ends[side] + 0.2 * outwards, ends[side] + 0.4 * outwards], [990, just_beyond, far]
    )
    _, said = with_warnings(
        jetcal.Calibration(chain).apply, np.full(len(tracks), 50), tracks=tracks
    )
    assert said.startswith(f"{just_beyond + far} of {len(tracks):,} jets") == is_named == bool(said)


def test_apply_warns_of_jets_outside_the_bins_of_any_variable_but_eta(jets):
    x, y, eta = (values[:30_000] for values in jets)
    by = {"eta": (eta, [-3, 0, 3]), "run": (np.arange(len(x)) % 2, [0, 1, 2])}
    calibration = quietly(jetcal.derive, x, y, by=by)
    _, said = with_warnings(calibration.apply, [50] * 4, eta=[1, 4, 4, 1], run=[0, 0, 0, 5])
    assert said.startswith("1 of 4 jets (25%) lie outside the by bins (eta -3 to 3, run 0 to 2)")
