import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ESTIMATORS, distributions_of, signed_weights, unbinned_core, unbinned_peak

from jetcal.response.estimators import estimator_named
from validation.small_samples import pull_widths

SHAPES = {
    "gaussian": lambda rng, size: rng.standard_normal(size),
    "skewed": lambda rng, size: np.expm1(0.25 * rng.standard_normal(size)) / 0.25,
}


def check_against_unbinned(values):
    rows = distributions_of([values])
    low, median, high = np.quantile(values, [0.158655, 0.5, 0.841345])
    references = {
        "mean": (values.mean(), values.std()),
        "median": (median, (high - low) / 2),
        "mode": unbinned_core(values),
        "peak": (unbinned_peak(values), None),
    }
    for name, (centre, width) in references.items():
        found = estimator_named(name)(rows)
        assert abs(found.centre[0] - centre) < max(2e-4 * centre, found.centre_error[0] / 3), name
        if width is not None:
            assert abs(found.width[0] - width) < max(2e-4 * centre, found.width_error[0] / 3), name


@pytest.mark.parametrize("width", [0.005, 0.1, 1.0])
def test_histogram_estimators_agree_with_unbinned_ones(width):
    check_against_unbinned(0.8 + width * SHAPES["skewed"](np.random.default_rng(1), 10**6))


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("response", [0.5, 1.0, 1.3])
@pytest.mark.parametrize("width", [0.005, 0.02, 0.2, 1.0])
def test_they_agree_with_ten_million_jets(shape, response, width):
    check_against_unbinned(response + width * SHAPES[shape](np.random.default_rng(2), 10**7))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("size", [3000, pytest.param(50_000, marks=pytest.mark.slow)])
def test_pulls_have_unit_width(shape, weighted, size):
    # With 600 samples the limits lie five standard errors from 1.
    rng, count = np.random.default_rng(3), 600
    samples = [0.8 + 0.15 * SHAPES[shape](rng, size) for _ in range(count)]
    rows = distributions_of(
        samples, [signed_weights(rng, size) for _ in samples] if weighted else None
    )
    everything = distributions_of([np.concatenate(samples)])
    for name in ESTIMATORS:
        found, true = estimator_named(name)(rows), estimator_named(name)(everything)
        assert found.usable.mean() > 0.99
        for value in ("centre", "width"):
            pulls = (getattr(found, value) - getattr(true, value)) / getattr(
                found, f"{value}_error"
            )
            assert 0.85 < pulls[found.usable].std() < 1.15, (name, value)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "jets", "value"),
    [
        ("mean", 30, 1),
        ("mode", 150, 0),
        ("mode", 150, 1),
        ("peak", 1200, 0),
        ("peak", 1200, 1),
    ],
)
def test_pulls_have_unit_width_at_the_size_of_the_smallest_points(name, jets, value):
    """Without the small-sample factors these widths are 1.05 to 1.29, and each case fails."""
    assert pull_widths(name, jets, batches=5, seed=1)[0][value] == pytest.approx(1, abs=0.04)


def test_the_weighted_median_follows_the_heavy_jets():
    values, weights = np.tile([1.0, 2, 3], 20), np.tile([100.0, 1, 1], 20)
    found = estimator_named("median")(distributions_of([values], [weights]))
    assert found.centre[0] == pytest.approx(1, abs=0.0015)


def test_overflow_counts_in_quantiles_and_the_mean_is_exact():
    values = np.append(np.random.default_rng(4).normal(1, 0.1, 8000), np.full(2000, 1e5))
    rows = distributions_of([values])
    assert estimator_named("mean")(rows).centre[0] == pytest.approx(values.mean(), rel=1e-12)
    assert rows.quantiles(np.array([0.5]))[0, 0] == pytest.approx(np.median(values), abs=5e-4)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_bin_that_cannot_be_measured_says_why_and_has_no_value(name):
    many = np.random.default_rng(5).normal(1, 0.1, 2000)
    samples = [np.zeros(0), many[:5], many, many]
    weights = [np.zeros(0), np.ones(5), -np.ones(2000), np.append(1e10, np.ones(1999))]
    found = estimator_named(name)(distributions_of(samples, weights))
    assert list(found.status) == ["empty", "too_few_jets", "negative_weight", "too_few_jets"]
    assert np.isnan(found.centre).all()


@pytest.mark.parametrize("name", ESTIMATORS[1:])
@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_a_response_that_the_axis_cannot_resolve_is_not_guessed(name, scale):
    values = scale * np.random.default_rng(6).lognormal(0, 0.2, 5000)
    assert estimator_named(name)(distributions_of([values])).status[0] == "off_axis"


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_response_with_no_spread_is_exact(name):
    assert estimator_named(name)(distributions_of([np.full(1000, 0.8123)])).centre[
        0
    ] == pytest.approx(0.8123)


@given(st.sampled_from(ESTIMATORS), st.floats(-10, 10), st.integers(0, 1000))
def test_the_size_of_all_weights_changes_nothing(name, decades, seed):
    rng = np.random.default_rng(seed)
    values, weights = rng.normal(1, 0.2, 2000), rng.uniform(0.5, 1.5, 2000)
    found = estimator_named(name)(distributions_of([values] * 2, [weights, weights * 10**decades]))
    for column in (found.centre, found.centre_error, found.width):
        assert column[0] == pytest.approx(column[1], rel=1e-7)
