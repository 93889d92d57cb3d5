"""Smooth steps held against a known truth, always on jets that the fit did not see."""

import json
import pickle
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtri
from support import paper_f, quietly, signed_weights, unbinned_core, with_warnings

import jetcal
from jetcal.calibration.calibration import chain_of
from jetcal.calibration.steps.step import apply_steps
from jetcal.features import selection
from jetcal.study.step_table import describe_steps
from validation.known_truth import jets, misses, rms

RANGES = [(20, 30), (50, 100), (200, 1000)]


def derive(x, y, *weight, **options):
    return quietly(jetcal.derive, x, y, *weight, extrapolation="linear", **options)


def assert_within_band(calibration, ranges=RANGES, **options):
    """A range has about ten independent errors or more, so its rms pull is 1 ± 0.22."""
    for low, high in ranges:
        miss, band = misses(calibration, low, high, **options)
        assert rms(miss / band) < 1 + 4 * 0.22
        assert rms(band) < 0.02


@pytest.fixture(scope="module")
def fitted():
    x, y, features = jets(1, 200_000)
    return derive(x, y, feature=features)


@pytest.mark.slow
def test_the_miss_is_a_few_per_mille_and_within_the_band(fitted):
    assert_within_band(fitted)
    assert rms(misses(fitted, 20, 30)[0]) < 0.007 * np.sqrt(5 / 2)
    assert rms(misses(fitted, 50, 1000)[0]) < 0.004 * np.sqrt(5 / 2)
    assert fitted.steps[0] == "rho"
    assert "eta × rho" in fitted.steps


@pytest.mark.slow
def test_the_order_of_the_features_and_the_threads_change_nothing():
    x, y, features = jets(2, 30_000)
    first = derive(x, y, feature=features, threads=1)
    second = derive(x, y, feature=dict(reversed(features.items())), threads=3)
    assert np.array_equal(first.apply(y, **features), second.apply(y, **features))


@pytest.mark.slow
def test_band_pulls_over_seeds_have_unit_width():
    pulls = []
    for seed in range(10, 18):
        x, y, features = jets(seed, 200_000)
        calibration = derive(x, y, feature=features)
        pulls.append([rms(np.divide(*misses(calibration, *ends))) for ends in RANGES])
    assert 0.8 < rms(pulls) < 1.2


def test_a_narrow_gap_is_followed_and_the_rest_stays_smooth():
    rng = np.random.default_rng(3)
    x, eta = np.exp(rng.uniform(3, 6, 300_000)), rng.uniform(-5, 5, 300_000)

    def response(eta):
        return 0.9 - 0.15 * np.exp(-(((eta - 1.4) / 0.15) ** 2) / 2)

    calibration = derive(x, x * rng.normal(response(eta), 0.1), feature={"eta": eta})
    far, gap = np.linspace(-4.5, -0.5, 200), np.linspace(1.1, 1.7, 50)
    # Without smoothing, each of 66 intervals in eta would scatter by this much, even if flat in x.
    unsmoothed = 1.25 * 0.1 / np.sqrt(len(x) / 66)
    assert rms(calibration.response(100, eta=far) - 0.9) < unsmoothed / 2
    assert rms(calibration.response(100, eta=gap) - response(gap)) < 3 * unsmoothed


@pytest.mark.slow
@given(seed=st.integers(0, 2**32), linear=st.booleans())
@settings(max_examples=4)
def test_the_result_rises_everywhere_and_is_constant_beyond_a_features_range(seed, linear):
    x, y, features = jets(seed, 8000)
    extrapolation = "linear" if linear else "constant"
    calibration = quietly(jetcal.derive, x, y, feature=features, extrapolation=extrapolation)
    rng, raw = np.random.default_rng(seed), np.geomspace(1e-3, 1e6, 400)
    corners = {name: rng.uniform(-10, 90, (200, 1)) for name in features}
    calibrated = quietly(calibration.apply, np.tile(raw, (200, 1)), **corners)
    assert (np.diff(calibrated) > 0).all()
    assert linear or (calibrated > 0).all()
    beyond = [
        quietly(calibration.apply, raw, eta=eta, rho=rho, tracks=5)
        for eta, rho in ((4.6, 1e3), (np.inf, 1e9))
    ]
    assert np.array_equal(*beyond)


@pytest.mark.parametrize("estimator", ["mean", "mode"])
def test_each_estimator_follows_its_own_centre(estimator):
    """The skew changes sign with the feature, and the median does not depend on it at all."""
    rng = np.random.default_rng(4)
    x, sign = np.exp(rng.uniform(3.5, 6, 300_000)), rng.uniform(-1, 1, 300_000)
    t = rng.standard_normal(len(x))
    calibration = derive(
        x, x * (1 + 0.1 * (t + 0.15 * sign * t**2)), feature={"sign": sign}, estimator=estimator
    )
    t = ndtri((np.arange(200_000) + 0.5) / 200_000)
    for value in (-0.8, 0.8):
        shape = 1 + 0.1 * (t + 0.15 * value * t**2)
        wanted = shape.mean() if estimator == "mean" else unbinned_core(shape)[0]
        error = calibration.response_error(100, sign=value)
        assert abs(wanted - 1) > 6 * error
        assert calibration.response(100, sign=value) == pytest.approx(wanted, abs=4 * error)


@pytest.mark.slow
def test_the_exact_method_closes_the_finished_chain():
    def sample(seed):
        rng = np.random.default_rng(seed)
        x, eta = np.exp(rng.uniform(np.log(3), np.log(200), 600_000)), rng.uniform(0, 3, 600_000)
        return x, rng.normal(paper_f(x), 7) * (1 - 0.05 * eta), eta

    (x, y, eta), fresh = sample(5), sample(6)
    pulls = {}
    for method in ("plain", "exact"):
        calibration = derive(x, y, feature={"eta": eta}, estimator="mean", method=method)
        table = quietly(jetcal.closure, calibration, *fresh[:2], eta=fresh[2], bins=[18, 25, 35])
        pulls[method] = np.abs(table["closure"] - 1) / (np.sqrt(2) * table["closure_error"])
    assert pulls["plain"].min() > 4 > pulls["exact"].max()


@pytest.mark.slow
def test_weights_of_truth_alone_change_nothing_and_signed_ones_keep_the_band():
    x, y, features = jets(7, 100_000)
    plain, steep = (derive(x, y, weight, feature=features) for weight in (None, x**-6))
    assert steep.apply(y, **features) == pytest.approx(
        plain.apply(y, **features), rel=1e-6, abs=1e-6
    )
    rng = np.random.default_rng(7)
    weight = signed_weights(rng, len(x)) * np.exp(-features["rho"] / 15)
    assert_within_band(derive(x, y, weight, feature=features), RANGES[1:])


@pytest.mark.slow
def test_a_threshold_that_bites_deeper_where_the_response_is_low_biases_nothing():
    rng = np.random.default_rng(8)
    x, eta = np.exp(rng.uniform(np.log(15), np.log(500), 400_000)), rng.uniform(0, 5, 400_000)

    def response(eta):
        return 1 - 0.5 * np.exp(-(((eta - 5) / 0.6) ** 2))

    y = x * response(eta) * rng.normal(1, 0.15, len(x))
    calibration, said = with_warnings(
        jetcal.derive, x[y > 25], y[y > 25], feature={"eta": eta[y > 25]}
    )
    assert "threshold" in said
    for truth in (60, 70, 100):
        error = calibration.response_error(truth, eta=4.9)
        assert calibration.response(truth, eta=4.9) == pytest.approx(
            response(4.9), abs=max(4 * error, 0.004)
        )


def test_periodic_integer_and_missing_values():
    rng = np.random.default_rng(9)
    x, phi = np.exp(rng.uniform(3, 6, 200_000)), rng.uniform(0, 2 * np.pi, 200_000)
    count = rng.integers(0, 3, len(x)).astype(float)
    count[rng.random(len(x)) < 0.2] = np.nan
    score = np.where(rng.random(len(x)) < 0.2, -999, rng.random(len(x)))

    def response(phi, count, score):
        of_count = np.nan_to_num(1 + 0.05 * (count == 1), nan=1) - 0.1 * np.isnan(count)
        return (1 + 0.05 * np.sin(phi)) * of_count * np.where(score < 0, 0.9, 1 + 0.1 * score)

    features = {"phi": phi, "count": count, "score": score}
    calibration = derive(x, x * response(**features) * rng.normal(1, 0.1, len(x)), feature=features)
    grid = np.meshgrid([-3.1, 0, 1.5, 3.1], [0, 1, 2, np.nan], [-999, 0.1, 0.9])
    places = dict(zip(features, grid, strict=True))
    pulls = (calibration.response(100, **places) - response(**places)) / calibration.response_error(
        100, **places
    )
    assert np.abs(pulls).max() < 4
    turns = calibration.apply(100, phi=0.3 + 2 * np.pi * np.arange(-2, 3), count=0, score=0.5)
    assert turns == pytest.approx(turns[0], rel=1e-12)
    # No jet had phi missing, so such a jet is an average one, with the spread as its error.
    assert calibration.response(100, phi=np.nan, count=0, score=0.5) == pytest.approx(
        1.05, abs=0.005
    )
    assert calibration.response_error(100, phi=np.nan, count=0, score=0.5) == pytest.approx(
        0.05 / np.sqrt(2), rel=0.2
    )


def test_a_rare_class_with_a_far_lower_response_does_not_make_the_fit_swing():
    rng = np.random.default_rng(16)
    x, is_dead = np.exp(rng.uniform(4, 7, 60_000)), rng.random(60_000) < 0.05
    y = x * np.where(is_dead, 0.35, 0.85) * rng.normal(1, 0.08, len(x))
    loss = 0.9 * is_dead + rng.uniform(0, 0.1, len(x))
    calibration, said = with_warnings(jetcal.derive, x, y, feature={"loss": loss})
    assert "still moved" not in said
    assert calibration.response(200, loss=np.array([0.05, 0.95])) == pytest.approx(
        [0.85, 0.35], rel=0.01
    )


def test_a_feature_that_does_nothing_costs_almost_nothing():
    rng = np.random.default_rng(10)
    x, noise = np.exp(rng.uniform(3, 6, 100_000)), rng.normal(size=100_000)
    y = x * rng.normal(0.9, 0.12, len(x))
    plain, smooth = derive(x, y), derive(x, y, feature={"noise": noise})
    added = smooth.apply(y, noise=noise) / plain.apply(y) - 1
    assert rms(added) < 2 * rms(plain.error(y) / plain.apply(y))
    assert "does nothing" in describe_steps(chain_of(smooth))[0]


def test_each_by_bin_has_its_own_dependence_and_a_sparse_one_borrows():
    rng = np.random.default_rng(11)
    x, rho = np.exp(rng.uniform(3, 6, 100_000)), rng.uniform(0, 40, 100_000)
    side = np.append(rng.integers(0, 2, len(x) - 5), [2] * 5)
    y = x * rng.normal(1 + np.where(side == 0, 0.003, -0.003) * (rho - 20), 0.1)
    calibration = derive(x, y, feature={"rho": rho}, by={"side": (side, [0, 1, 2, 3])})
    found = calibration.response(100, rho=35, side=np.arange(4))
    error = calibration.response_error(100, rho=35, side=np.arange(3))
    assert (np.abs(found[:3] - [1.045, 0.955, 0.955]) < 4 * error).all()
    assert error[:2].max() < 0.003 < 0.05 < error[2]
    assert quietly(calibration.apply, 77.0, rho=35, side=9) == 77
    assert np.isnan(calibration.apply(77.0, rho=35, side=np.nan))


@pytest.mark.slow
def test_the_last_sweeps_on_all_jets_gain_the_precision_that_the_sample_lacks(fitted, monkeypatch):
    monkeypatch.setattr(selection, "SAMPLE_JETS", 40_000)
    x, y, features = jets(1, 200_000)
    (miss, band), (wanted, wanted_band) = (
        misses(c, 20, 1000) for c in (derive(x, y, feature=features), fitted)
    )
    assert rms(band) == pytest.approx(rms(wanted_band), rel=0.15)
    assert rms((miss - wanted) / band) < 0.7


def test_the_offset_takes_jets_to_what_they_are_without_pileup():
    rng = np.random.default_rng(12)
    x, eta = np.exp(rng.uniform(3, 6, 200_000)), rng.uniform(-4, 4, 200_000)
    pileup = {"rho": rng.uniform(5, 40, len(x)), "area": rng.normal(0.5, 0.04, len(x))}
    clean = x * (0.9 - 0.03 * np.abs(eta)) + np.sqrt(x) * rng.standard_normal(len(x))
    y = clean + (0.5 + 0.1 * np.abs(eta)) * pileup["rho"] * pileup["area"]
    calibration = derive(x, y, feature={"eta": eta}, offset=pileup)
    assert calibration.steps == ["offset", "eta", "curve"]
    found = apply_steps(chain_of(calibration).steps[:1], y, {**pileup, "eta": eta})
    low = (x < 100) & (x > 25)
    assert rms((found - clean)[low]) < 0.05 * rms((y - clean)[low])
    assert quietly(calibration.apply, 50.0, eta=1, rho=0, area=0.5) == pytest.approx(
        50 / 0.87, rel=0.01
    )


@pytest.mark.slow
def test_a_feature_that_measures_the_energy_itself_is_named_as_the_cause():
    rng = np.random.default_rng(13)
    x = np.exp(rng.uniform(3, 6, 50_000))
    y = x * rng.normal(0.9, 0.15, len(x))
    try:
        said = with_warnings(
            jetcal.derive, x, y, feature={"other": y * rng.normal(1, 0.03, len(x))}
        )[1]
    except jetcal.JetcalError as error:  # What is left for the curve may not even rise.
        said = str(error)
    assert "at a fixed other, reco hardly rises with truth" in said


def test_a_chain_saves_loads_and_pickles_bit_for_bit(fitted, tmp_path):
    fitted.save(tmp_path / "c.json")
    _, y, features = jets(14, 1000)
    for again in (jetcal.load(tmp_path / "c.json"), pickle.loads(pickle.dumps(fitted))):
        for method in ("apply", "error", "response", "response_error"):
            assert np.array_equal(
                getattr(again, method)(y, **features), getattr(fitted, method)(y, **features)
            )
    stored = json.loads((tmp_path / "c.json").read_text())
    stored["earlier_steps"][1]["surface"]["coefficients"][40] *= -1
    (tmp_path / "c.json").write_text(json.dumps(stored))
    with pytest.raises(
        jetcal.JetcalError, match=r"is damaged: the surface in .* is not increasing"
    ):
        jetcal.load(tmp_path / "c.json")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"feature": {f"f{k}": 1 for k in range(9)}}, "9 features exceed the limit of 8"),
        ({"feature": {"truth": 1}}, "truth cannot be a feature"),
        ({"feature": [1, 2]}, "feature must be a dict"),
        ({"feature": {"eta": np.zeros(3)}}, "unequal lengths"),
        ({"offset": {"rho": 3}}, "needs the values of rho and area"),
        ({"offset": {"rho": 3, "area": 0.5}}, "the same for all jets"),
        ({"feature": {"rho": 1}, "offset": {"rho": 2, "area": 1}}, "rho is given twice"),
        ({"after": 3}, "after: expected a calibration or a file"),
    ],
)
def test_bad_input_gets_a_clear_error(options, message):
    x, y, _ = jets(15, 3000)
    with pytest.raises(jetcal.JetcalError, match=message):
        derive(x, y, **options)


ODD_FEATURES = {
    "constant": lambda rng, x: np.full(len(x), 3.0),
    "missing": lambda rng, x: np.full(len(x), np.nan),
    "binary": lambda rng, x: rng.random(len(x)) < 0.001,
    "wild": lambda rng, x: rng.standard_cauchy(len(x)) ** 9,
    "infinite": lambda rng, x: rng.choice([-np.inf, 0, 1, np.inf], len(x)),
    "run": lambda rng, x: 1e9 + rng.integers(0, 5, len(x)),
    "truth_itself": lambda rng, x: x,
    "phi": lambda rng, x: rng.uniform(-3.2, 3, len(x)),
}


@pytest.mark.slow
@settings(max_examples=30)
@given(
    seed=st.integers(0, 2**32),
    size=st.sampled_from([20, 200, 3000]),
    decades=st.sampled_from([0.02, 1, 3]),
    noise=st.sampled_from([0, 0.1, 1]),
    names=st.lists(st.sampled_from(list(ODD_FEATURES)), min_size=1, max_size=3, unique=True),
    estimator=st.sampled_from(["mean", "median", "mode"]),
)
def test_any_feature_gives_a_rising_calibration_or_a_clear_error(
    seed, size, decades, noise, names, estimator
):
    rng = np.random.default_rng(seed)
    x = 20 * 10 ** (decades * rng.random(size))
    features = {name: ODD_FEATURES[name](rng, x) for name in names}
    y, weight = x * rng.normal(0.9, noise, size), signed_weights(rng, size) if seed % 2 else None
    with suppress(jetcal.JetcalError):
        found = quietly(jetcal.derive, x, y, weight, feature=features, estimator=estimator)
        one_jet = {name: values[0] for name, values in features.items()}
        assert (np.diff(quietly(found.apply, np.geomspace(1, 1e5, 50), **one_jet)) > 0).all()
        assert np.isfinite(found.error(y, **features)).all()


def test_jets_that_are_there_many_times_give_an_error_and_no_traceback():
    x, y, features = jets(1, 2000)
    repeated = {name: np.tile(values, 100) for name, values in features.items()}
    with pytest.raises(jetcal.JetcalError, match=r"many times|repeated"):
        jetcal.derive(np.tile(x, 100), np.tile(y, 100), feature=repeated)
