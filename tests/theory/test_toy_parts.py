"""The formulas of a model, where its jets are sampled, and the events that it simulates."""

import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import CubicSpline

import jetcal
from jetcal.response.binning import given_binning
from jetcal.response.estimators.quantile_grid import QUANTILE_SCORES
from jetcal.response.regions import Regions
from jetcal.toy import events, layout
from jetcal.toy.detector import FormulaDetector
from jetcal.toy.fitted import _continued_below
from jetcal.toy.model import resolve_model
from jetcal.toy.spec import Spectrum

HALF = {"kind": "linear", "slope": 0.5}


def detector(resolution, response=HALF, **keys):
    return FormulaDetector(resolve_model({"response": response, "resolution": resolution, **keys}))


@pytest.mark.parametrize(
    ("response", "wanted"),
    [
        ({"kind": "linear", "slope": 0.5, "offset": 3}, 23),
        ({"kind": "power", "pivot": 10, "exponent": 0.5}, 20),
        ({"kind": "calorimeter", "deficit": 0.6, "pivot": 10, "exponent": 0.5}, 32),
        ({"kind": "table", "x": [5, 10, 20, 30], "f": [25, 100, 400, 900]}, 900 + 60 * 10),
        (np.sqrt, np.sqrt(40)),
    ],
)
def test_each_response_at_40_gev_where_the_energy_is_80(response, wanted):
    model = jetcal.Model(response=response, resolution=1)
    assert model.f(40, np.arccosh(2)) == pytest.approx(wanted)


def test_eta_pileup_and_tracks_act_as_the_manual_says():
    model = jetcal.Model(
        response=HALF,
        resolution={"noise": 2, "stochastic": 0.3, "constant": 0.06},
        eta={"abseta": [0, 2], "response": [1, 0.6], "resolution": [1, 3]},
        features={"offset": 0.7, "offset_noise": 2, "tracks": 0.1},
    )
    assert (model.f(100), model.sigma(100)) == pytest.approx((50, 7))
    assert model.f(100, -1, rho=10, tracks=24) == pytest.approx(40 * (1 - 0.1 * np.tanh(1)) + 3.5)
    assert model.sigma(100, -1, rho=36, area=0.25) == pytest.approx(np.hypot(14, 6))


@pytest.mark.parametrize("power", [0, 1, 4])
def test_the_quantiles_of_a_spectrum_divide_its_integral(power):
    x = np.linspace(20, 50, 30_001)
    below = np.cumsum(x**-power)
    shares = np.array([0.1, 0.5, 0.9])
    found = Spectrum(power=power).quantiles(20, 50, shares)
    assert found == pytest.approx(np.interp(shares * below[-1], below, x), abs=0.002)


def test_f_is_followed_twelve_widths_beyond_the_points_as_far_as_it_has_values():
    points = np.array([100.0, 200])
    assert detector(1).calibrated_width(100) == pytest.approx(2)
    assert detector(1).domain(points) == pytest.approx((76, 224))
    assert detector(10).domain(points) == pytest.approx((-140, 440))
    assert detector({"noise": 10, "stochastic": 1}).domain(points)[0] == 2
    assert detector({"constant": 0.1}).domain(points)[0] == 2
    assert detector(1e-3).domain(points) == pytest.approx((99, 202))
    table = {"kind": "table", "x": [90, 150, 210], "f": [45, 75, 105]}
    assert detector(1, table).domain(points) == (90, 210)
    # Below this a log-normal is wider than 0.9 of its centre.
    assert detector(9, shape="lognormal").domain(points)[0] == pytest.approx(20, rel=0.02)


@pytest.mark.parametrize("resolution", [0.01, 1, 10])
def test_the_grid_spans_the_domain_in_steps_of_two_percent_or_of_a_width(resolution):
    points = np.array([100.0, 200])
    grid = detector(resolution).grid(points)
    assert grid[[0, -1]] == pytest.approx(detector(resolution).domain(points))
    scale = np.hypot(grid[1:] / 2 + grid[:-1] / 2, 4 * resolution if grid[0] < 0 else grid[0] / 10)
    assert np.diff(grid) / scale == pytest.approx(0.02, rel=0.05)


@pytest.mark.parametrize(("resolution", "low", "high"), [(1, 76, 424), (25, 5, 780)])
def test_supporting_points_reach_as_far_as_jets_fluctuate(resolution, low, high):
    support = np.array(layout._supported(detector(resolution), np.array([100.0, 400])))
    steps = np.clip(2 * resolution / 5, 0.05 * support, 0.25 * support)
    assert {100, 400} < set(support)
    assert low < support[0] < low + 1.4 * steps[0]
    assert high - 1.4 * steps[-1] < support[-1] < high
    assert (np.diff(support) < 1.4 * steps[1:]).all()
    assert (np.diff(support) > steps[:-1] / 3).all()


def test_narrow_bins_are_one_percent_wide_unless_they_would_touch():
    points = np.array([100, 100.5, 120])
    binning, sampled = layout.narrow_bins(detector(1), points, Regions())
    bounds = [binning.bounds(span) for span in binning.bins]
    np.testing.assert_allclose(bounds, [(99.8, 100.2), (100.3, 100.7), (119.4, 120.6)])
    assert sampled.tolist() == [1, 0] * (binning.cells // 2) + [1]


def test_a_wide_bin_shares_its_jets_as_the_spectrum_does():
    spec = detector(1, spectrum={"power": 2}).spec
    binning, jets = layout.plan_jets(spec, Regions(), 1000, np.empty(0), [20, 40, 50])
    assert binning == given_binning([20, 40, 50], Regions())
    integrals = -np.diff(1 / np.array(binning.edges))
    for span in binning.bins:
        own = slice(*span)
        assert jets[own] == pytest.approx(1000 * integrals[own] / integrals[own].sum(), abs=1)
        assert jets[own].sum() == layout.closure_jets(binning, jets, 1)[own].sum() == 1000
    for bins in ([0, 10], [10, 20, np.inf]):
        with pytest.raises(jetcal.JetcalError, match="finite edges above zero"):
            layout.plan_jets(spec, Regions(), 1000, np.empty(0), bins)


def test_toy_jets_lie_at_the_middle_of_their_bin_in_eta():
    spec = detector(1).spec
    found = layout.region_detectors(spec, Regions.from_edges({"eta": [-3, 1, 2]}))
    assert [own.eta for own in found] == [-1, 1.5]
    assert layout.region_detectors(spec, Regions())[0].eta == 0


@pytest.mark.parametrize("power", [0, 0.5, 1])
def test_a_fitted_width_is_continued_below_its_range_without_a_kink(power):
    x = np.geomspace(20, 40, 30)
    spline = CubicSpline(np.log(x), np.outer(x ** (power - 1), QUANTILE_SCORES))
    lower = np.array([20, 10, 1.0])
    widths = 20**power * np.exp(power * (lower / 20 - 1))
    wanted = np.outer(widths / lower, QUANTILE_SCORES)
    np.testing.assert_allclose(_continued_below(spline, lower), wanted, rtol=1e-4, atol=1e-9)


@pytest.fixture(scope="module")
def batch():
    model = {"spectrum": {"low": 20, "high": 2000, "power": 1}, "features": {"pileup": [10, 30]}}
    (only,) = events.simulate_events(detector(2, **model).spec, 20_000, seed=1)
    return only


def assert_mean(values, wanted):
    assert np.mean(values) == pytest.approx(wanted, abs=4 * float(stats.sem(values)))


def test_simulated_jets_are_found_blurred_and_sorted(batch):
    owner = np.repeat(np.arange(20_000), batch["nJet"])
    is_real = batch["Jet_genJetIdx"] >= 0
    partner = ((np.cumsum(batch["nGenJet"]) - batch["nGenJet"])[owner] + batch["Jet_genJetIdx"])[
        is_real
    ]
    raw = batch["Jet_pt"] * (1 - batch["Jet_rawFactor"])
    assert_mean(batch["nGenJet"], 7)
    assert_mean(np.isin(np.arange(len(batch["GenJet_pt"])), partner), 0.98)
    assert_mean(np.bincount(owner, ~is_real), 0.3 * 0.98)
    assert_mean(raw[~is_real], 20)
    assert_mean((raw[is_real] - batch["GenJet_pt"][partner] / 2) ** 2, 4)
    for angle in ("eta", "phi"):
        assert_mean(
            np.sin(batch[f"Jet_{angle}"][is_real] - batch[f"GenJet_{angle}"][partner]) ** 2, 4e-4
        )
    assert (np.diff(raw)[np.diff(owner) == 0] <= 1e-3).all()
    assert np.abs(batch["Jet_phi"]).max() <= np.float32(np.pi)
    assert batch["Jet_rawFactor"] == pytest.approx(0.05 + 0.02 * np.abs(batch["Jet_eta"]), abs=1e-6)


def test_simulated_truth_jets_fit_into_the_beam_and_have_their_pileup(batch):
    pt, eta = batch["GenJet_pt"], batch["GenJet_eta"]
    limit = np.minimum(np.arccosh(6800 / pt), 5.191) / 2
    assert stats.kstest(stats.truncnorm.cdf(eta / 2, -limit, limit), "uniform").pvalue > 1e-3
    assert_mean(batch["Pileup_nTrueInt"], 20)
    assert_mean(batch["PV_npvs"], 1 + 0.7 * 20)
    assert_mean(batch["fixedGridRhoFastjetAll"], 0.5 * 21)
    assert_mean(batch["GenJet_partonFlavour"] == 21, 0.6)


def test_events_are_numbered_across_batches(monkeypatch):
    monkeypatch.setattr(events, "BATCH_EVENTS", 4)
    batches = list(events.simulate_events(detector(2).spec, 10, seed=1))
    assert np.concatenate([own["event"] for own in batches]).tolist() == list(range(10))
    assert batches[0]["GenJet_pt"][0] != batches[1]["GenJet_pt"][0]
