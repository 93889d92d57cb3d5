"""Cuts on the reco value, losses that are no cut, and saturation.

How often each comes out wrong over many seeds is measured by `scripts/validate`. The samples here
are large enough that any seed will do.
"""

import re

import numpy as np
import pytest
from scipy.stats import binom
from support import paper_f, quietly, with_warnings

import jetcal
from jetcal.kernels.spectrum import BINS as SPECTRUM_BINS
from jetcal.kernels.spectrum import EDGES
from jetcal.response.thresholds.edges import find_step
from validation.runs import Run, judge
from validation.scenarios import SCENARIOS

BINS = [10, 12, 15, 18, 20, 22, 25, 30, 35, 40, 45, 57, 72, 100, 150, 1000]


def f(x):
    return x * (0.6 + 0.06 * np.log(x))


def sample(jets, seed=0):
    rng = np.random.default_rng(seed)
    x = 1 / rng.uniform(1 / 1000, 1 / 10, jets)
    return rng, x, rng.normal(f(x), 0.8 * np.sqrt(9 + x + 0.0025 * x**2))


def linear_jets(seed, jets, shape):
    rng = np.random.default_rng(seed)
    truth = np.exp(rng.uniform(np.log(10), np.log(150), jets))
    width = np.sqrt(9 + 0.6 * truth)
    if shape == "lognormal":
        return truth, 0.9 * truth * np.exp(width / truth * rng.standard_normal(jets))
    t = rng.standard_normal(jets) if shape == "gaussian" else rng.standard_t(5, jets)
    return truth, 0.9 * truth + width * t


CUTS = {
    "sharp": lambda rng, x, y: y > 15,
    "leaky": lambda rng, x, y: (y > 15) | (rng.random(len(x)) < 1e-3),
    "on half of the jets": lambda rng, x, y: (y > 15) | (rng.random(len(x)) < 0.5),
    "smeared": lambda rng, x, y: y * rng.normal(1, 0.15, len(x)) > 15,
    "varying": lambda rng, x, y: y > rng.uniform(10, 20, len(x)),
    "with matching losses": lambda rng, x, y: (
        (y > 15) & (rng.random(len(x)) > 0.4 * np.exp((10 - x) / 10))
    ),
}


def assert_trusted_bins_are_unbiased(jets, uncut, **options):
    """Against the same jets without the cut, so that little of their noise enters."""
    calibration, said = with_warnings(jetcal.derive, *jets, bins=BINS, **options)
    found = quietly(jetcal.closure, calibration, *jets)
    whole = quietly(jetcal.closure, calibration, *uncut, reco_threshold="none")
    trusted = np.isin(found["status"], ["ok", "recovered"])
    bias = np.abs(found["response"] - whole["response"]) - 2 * found["response_error"]
    assert (bias[trusted] < 0.005 * whole["response"][trusted]).all()
    assert trusted[(found["x_low"] >= 57) & (found["jets"] > 0)].all()
    return said


@pytest.mark.slow
@pytest.mark.parametrize("recover", [False, True])
@pytest.mark.parametrize("estimator", ["median", "mode"])
@pytest.mark.parametrize("kind", CUTS)
def test_with_unmatched_jets_no_trusted_bin_is_biased(kind, estimator, recover):
    rng, x, y = sample(600_000)
    reco = np.where(CUTS[kind](rng, x, y), y, np.nan)
    assert_trusted_bins_are_unbiased((x, reco), (x, y), estimator=estimator, recover=recover)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["median", "mean"])
@pytest.mark.parametrize("kind", CUTS)
def test_nor_with_pairs_alone(kind, estimator):
    rng, x, y = sample(600_000)
    kept = CUTS[kind](rng, x, y)
    said = assert_trusted_bins_are_unbiased((x[kept], y[kept]), (x, y), estimator=estimator)
    assert "a reco threshold near 1" in said


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["gaussian", "lognormal", "heavy tails"])
@pytest.mark.parametrize("estimator", ["mean", "median", "mode"])
@pytest.mark.parametrize("jets", [30_000, 2_000_000])
def test_nor_for_any_shape_of_the_response(shape, estimator, jets):
    x, y = linear_jets(8, jets, shape)
    said = assert_trusted_bins_are_unbiased((x[y > 15], y[y > 15]), (x, y), estimator=estimator)
    assert "reco threshold near 15 " in said


@pytest.mark.parametrize("given", [5, 10, 15])
@pytest.mark.parametrize("recover", [False, True])
def test_a_given_threshold_is_not_taken_to_be_all_there_is(given, recover):
    rng, x, y = sample(600_000)
    reco = np.where(CUTS["varying"](rng, x, y), y, np.nan)
    assert_trusted_bins_are_unbiased((x, reco), (x, y), reco_threshold=given, recover=recover)


@pytest.mark.slow
def test_a_smeared_threshold_among_few_pairs_is_nearly_always_named():
    named = 0
    for seed in range(40):
        rng, x, y = sample(5000, seed)
        kept = CUTS["smeared"](rng, x, y)
        named += "reco threshold" in with_warnings(jetcal.derive, x[kept], y[kept])[1]
    assert named >= 38  # At a rate of 99%, three misses come once in 130 sets of seeds.


def test_where_the_jets_cannot_tell_the_bins_are_kept_and_a_warning_says_so():
    """In 1,500 jets, a turn-on at 20 GeV shows in the efficiency but hardly in the shapes."""
    doubts = []
    for seed in range(20):
        rng, x, y = sample(1500, seed)
        reco = np.where(y * rng.normal(1, 0.3, len(x)) > 15, y, np.nan)
        found, said = with_warnings(jetcal.derive, x, reco)
        if "cannot tell whether a reco threshold" in said:
            doubts.append(quietly(jetcal.closure, found, x, reco))
            # It is an average over the cuts that the jets allow. This one does 62% at worst.
            assert 10 < int(re.search(r"(\d+)% too high, or more", said)[1]) < 62
    assert doubts
    for table in doubts:
        assert "threshold" not in table["status"]
        assert table["doubted"][0]
        assert not table["doubted"][table["x_low"] > 100].any()
        assert "doubted" in repr(table)


def normal(rng, x):
    return rng.standard_normal(len(x))


UNCUT = {
    "the paper's": lambda rng, x: paper_f(x) + 7 * normal(rng, x),
    "concave": lambda rng, x: 20 * np.cbrt(x / 20) + 2 * normal(rng, x),
    "lognormal": lambda rng, x: x * np.exp(np.hypot(0.05, 1.5 / np.sqrt(x)) * normal(rng, x)),
    "heavy tails": lambda rng, x: f(x) + np.sqrt(9 + 0.6 * x) * rng.standard_t(5, len(x)),
    "uniform": lambda rng, x: f(x) * rng.uniform(0.5, 1.5, len(x)),
    "never negative": lambda rng, x: rng.gamma(x / 5, 4),
    "pileup": lambda rng, x: f(x) * (1 + 0.1 * normal(rng, x)) + 20 + rng.gamma(3, 5, len(x)),
    "two maxima": lambda rng, x: rng.normal(f(x), np.sqrt(x)) * rng.choice([0.5, 1, 1], len(x)),
    "rounded to 1": lambda rng, x: np.round(rng.normal(f(x), np.sqrt(x))),
    "rounded to 4": lambda rng, x: 4 * np.round(rng.normal(f(x), np.sqrt(x)) / 4),
    "held at zero": lambda rng, x: np.maximum(rng.normal(f(x) - 3, np.sqrt(x)), 0),
    "no noise": lambda rng, x: 1.1 * x,
    "matching losses": lambda rng, x: np.where(
        rng.random(len(x)) < 0.3 * np.exp((10 - x) / 15), np.nan, rng.normal(f(x), np.sqrt(x))
    ),
    "deep matching losses": lambda rng, x: np.where(
        rng.random(len(x)) < 0.9 * np.exp((10 - x) / 10), np.nan, rng.normal(f(x), np.sqrt(x))
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("detector", UNCUT)
def test_no_threshold_is_seen_where_there_is_none(detector):
    alarms = 0
    for seed, jets in enumerate([2000, 5000, 20_000, 50_000, 300_000] * 2):
        rng, x, _ = sample(jets, seed)
        said = with_warnings(jetcal.derive, x, UNCUT[detector](rng, x))[1]
        alarms += "biases bins" in said
    assert alarms <= 1  # At the allowed rate of 2%, two come once in 60 sets of seeds.


def test_a_regions_cut_reaches_its_sparse_neighbours_but_not_a_well_filled_region_without_one():
    rng, x, y = sample(200_000)
    eta = rng.choice([0.5, 1.5, 2.5], len(x), p=[0.5, 0.498, 0.002])
    kept = (y > 20) | (eta < 1)
    jets, by = (x[kept], y[kept]), {"eta": (eta[kept], [0, 1, 2, 3])}
    table = quietly(jetcal.closure, quietly(jetcal.derive, *jets, by=by, bins=BINS), *jets, by=by)
    assert set(table.where(eta_low=0)["status"]) == {"ok"}
    for low in (1, 2):
        assert table.where(eta_low=low, x_low=25)["status"] == ["threshold"]


def test_unlike_regions_do_not_pass_for_a_cut_when_they_are_pooled():
    rng, x, y = sample(300_000)
    eta = rng.uniform(0, 4, len(x))
    reco = y * np.array([1, 0.5, 1.3, 0.8])[eta.astype(int)] + 4 * eta.astype(int)
    assert "threshold" not in with_warnings(jetcal.derive, x, reco, by={"eta": (eta, range(5))})[1]


@pytest.mark.parametrize("estimator", ["median", "mean", "mode"])
@pytest.mark.parametrize("kind", ["saturates", "is cut off"])
def test_an_upper_limit_costs_the_bins_that_it_biases_and_no_more(kind, estimator):
    rng = np.random.default_rng(1)
    x = 50 * 60 ** rng.random(200_000)
    y = np.round(2 * x * rng.normal(0.9, 0.06, len(x))) / 2
    jets = (x, np.minimum(y, 1023.5)) if kind == "saturates" else (x[y < 1024], y[y < 1024])
    found, said = with_warnings(jetcal.derive, *jets, estimator=estimator)
    raw = np.array([500, 900, 1000])
    assert (np.abs(found.apply(raw) - raw / 0.9) < 4 * found.error(raw)).all()
    assert re.search(rf"an upper limit on reco near 10[23]0 GeV \(the reco spectrum {kind}\)", said)
    assert "placeholder" not in said
    table = quietly(jetcal.closure, found, *jets)
    assert set(table["status"][table["x_low"] >= 1100]) == {"saturated"}
    assert set(table["status"][table["x_high"] <= 900]) == {"ok"}


@pytest.mark.parametrize("bins", [None, BINS[:-1]])
@pytest.mark.parametrize("found_anyway", [1, 0.9])
def test_the_median_is_recovered_where_most_jets_pass(bins, found_anyway):
    truth, reco = linear_jets(9, 4_000_000, "gaussian")
    reco[(reco < 15) | (np.random.default_rng(1).random(len(reco)) > found_anyway)] = np.nan
    calibration = quietly(jetcal.derive, truth, reco, recover=True, bins=bins)
    table = quietly(jetcal.closure, calibration, truth, reco)
    rows = table.where(table["efficiency"] > 0.6 * found_anyway)
    assert set(rows["status"]) == {"ok", "recovered"}
    assert rows["response"] == pytest.approx(0.9, rel=0.005)
    assert rows["closure"] == pytest.approx(1, rel=0.005)
    assert calibration.response(rows["x"]) == pytest.approx(0.9, rel=0.005)
    assert set(table["status"][table["efficiency"] < 0.45]) == {"threshold"}


@pytest.mark.slow
def test_a_loss_that_sparse_regions_show_only_together_stops_their_recovery():
    """The first region loses nothing but to the cut, and has the jets to show it."""
    truth, reco = linear_jets(11, 1_200_000, "gaussian")
    rng = np.random.default_rng(1)
    eta = np.where(rng.random(len(truth)) < 0.7, 0.5, rng.uniform(1, 41, len(truth)))
    unmatched = (eta > 1) & (rng.random(len(truth)) < 0.25 * np.exp((10 - truth) / 10))
    reco[(reco < 15) | unmatched] = np.nan
    by = {"eta": (eta, range(42))}
    calibration = quietly(jetcal.derive, truth, reco, recover=True, by=by)
    table = quietly(jetcal.closure, calibration, truth, reco, by=by)
    assert set(table.where(status="recovered")["eta_low"]) == {0}


def test_the_core_is_recovered_with_no_count_of_lost_jets():
    truth, reco = linear_jets(10, 4_000_000, "gaussian")
    truth, reco = truth[reco > 15], reco[reco > 15]
    calibration = quietly(jetcal.derive, truth, reco, estimator="mode", recover=True)
    rows = quietly(jetcal.closure, calibration, truth, reco).where(status="recovered")
    # Down to where the peak lies within one σ of the cut.
    assert 0.9 * (lowest := rows["x"].min()) - np.sqrt(9 + 0.6 * lowest) < 15
    assert (np.abs(rows["response"] - 0.9) < 4 * rows["response_error"]).all()


def test_a_toys_own_threshold_is_known_and_recovered():
    model = jetcal.Model(response={"kind": "linear", "slope": 0.9}, resolution=5, threshold=15)
    study = jetcal.run_toy(model=model, points=range(12, 41, 2), estimator="median", recover=True)
    rows = study.closure.where(study.closure["efficiency"] > 0.6)
    assert set(rows["status"]) == {"ok", "recovered"}
    assert rows["response"] == pytest.approx(0.9, rel=0.005)
    assert study.cutflow["jets for closure"]["below threshold"] > 0


@pytest.mark.parametrize(
    ("scenario", "unmatched", "seed"),
    [
        ("varying cut", True, 1004),
        ("varying cut", True, 2014),
        ("the same, in slices", False, 1019),
    ],
)
def test_samples_of_the_grid_that_were_once_20_percent_off_in_silence(scenario, unmatched, seed):
    number = [each.name for each in SCENARIOS].index(scenario)
    outcome = judge(Run(number, unmatched, jets=200_000, regions=1, seed=seed))
    assert not outcome.curve_silently_wrong, outcome.worst


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "seed"), [("sharp cut", 1003), ("sharp cut, matching loss", 1008)]
)
def test_recovery_in_many_regions_does_not_pick_their_fluctuations(scenario, seed):
    """The mode and the median of samples whose recovered bins were once six errors off or more."""
    number = [each.name for each in SCENARIOS].index(scenario)
    outcome = judge(Run(number, unmatched=True, jets=2_000_000, regions=82, seed=seed))
    assert not outcome.curve_wrong, outcome.worst


@pytest.mark.slow
@pytest.mark.parametrize("jets", [300, 30_000])
def test_the_foot_of_a_ramp_passes_for_a_step_no_more_often_than_stated(jets):
    rng, trials = np.random.default_rng(12), 1000

    def steps_found(draw):
        spectra = (
            np.bincount(np.searchsorted(EDGES, draw()), minlength=SPECTRUM_BINS)
            for _ in range(trials)
        )
        return sum(find_step(1.0 * s, "low", lambda _: 16.0, 0.01) is not None for s in spectra)

    in_ramps = steps_found(lambda: 10 + 20 * np.sqrt(rng.random(jets)))
    assert binom.sf(in_ramps - 1, trials, 0.01) > 0.001
    assert steps_found(lambda: rng.uniform(10, 30, jets)) > 0.95 * trials


@pytest.mark.parametrize("softness", [0.2, 1])
@pytest.mark.parametrize("by_eta", [False, True])
def test_a_regressed_value_that_stays_above_a_floor_loses_no_bin(softness, by_eta):
    rng, x, y = sample(100_000)
    regressed = 10 + softness * np.logaddexp(0, (y / 0.75 - 10) / softness)
    by = {"eta": (rng.uniform(0, 4, len(x)), range(5))} if by_eta else None
    calibration, said = with_warnings(jetcal.derive, x, regressed, by=by)
    assert re.search(r"reco hardly falls below (9\.|10)", said)
    assert "threshold]" not in said
    soft = (x > 11) & (x < 13)
    closure = calibration.apply(regressed[soft], eta=1) / x[soft]
    assert np.median(closure) == pytest.approx(1, abs=0.02)
