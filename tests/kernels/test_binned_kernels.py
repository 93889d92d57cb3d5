import boost_histogram as bh
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline
from support import distributions_of

from jetcal.calibration.curve import DEGREE, Curve, clamped_knots
from jetcal.kernels import fill, spectrum
from jetcal.kernels.axis import response_edges
from jetcal.response.binning import automatic_binning, given_binning
from jetcal.response.histogram import ResponseHistogram
from jetcal.response.regions import Regions

edge_values = st.floats(-1e3, 1e3) | st.sampled_from([-np.inf, np.inf])
edge_lists = st.lists(edge_values, min_size=2, max_size=12, unique=True).map(sorted)
REGIONS = Regions.from_edges({"eta": [-1, 0, 2]})


def filled(binning, seed, jets=5000):
    rng = np.random.default_rng(seed)
    truth, eta = np.exp(rng.uniform(1, 7, jets)), rng.uniform(-2, 3, jets)
    truth[: binning.cells + 1] = binning.edges
    reco, weight = truth * rng.standard_cauchy(jets), rng.normal(1, 1, jets)
    reco[::50] = np.nan
    histogram = ResponseHistogram(binning)
    fates = histogram.fill(truth, reco, weight, binning.regions.locate({"eta": eta}, jets))
    return histogram, fates, (truth, reco, weight, eta)


@pytest.mark.slow
@pytest.mark.parametrize(
    "binning", [automatic_binning(10, 999, REGIONS), given_binning([0, 20, 21, 500], REGIONS, 4.0)]
)
def test_fill_equals_boost_histograms_own(binning):
    histogram, fates, (truth, reco, weight, eta) = filled(binning, 1)
    inside = (eta >= -1) & (eta < 2) & (truth >= binning.edges[0]) & (truth < binning.edges[-1])
    used, response = inside & ~np.isnan(reco), reco / truth
    reference = bh.Histogram(
        bh.axis.Variable(response_edges() * binning.scale),
        bh.axis.Variable(binning.edges, underflow=False, overflow=False),
        bh.axis.Integer(0, 2, underflow=False, overflow=False),
        storage=bh.storage.Weight(),
    )
    reference.fill(response[used], truth[used], (eta[used] >= 0).astype(int), weight=weight[used])
    assert histogram.contents.T[0] == pytest.approx(reference.values(flow=True))
    assert histogram.contents.T[1] == pytest.approx(reference.variances(flow=True))
    assert (fates.sum(), fates[fill.USED]) == (len(truth), used.sum())
    w, x, r, lost = (
        weight[used],
        truth[used],
        response[used] / binning.scale,
        weight[inside & ~used],
    )
    terms = (w**0, w, w**2, w * x, w * x * x, w * r, w * r * r, w * w * r, (w * r) ** 2)
    wanted = [term.sum() for term in (*terms, lost**0, lost, lost**2, x, x * x, r, r * r)]
    assert histogram.sums.sum(axis=(0, 1)) == pytest.approx(wanted)
    reference.reset().fill(response[used], truth[used], (eta[used] >= 0).astype(int))
    assert np.array_equal(histogram.jets, reference.values(flow=True).T)


def test_the_tables_of_weights_equal_numpys():
    binning = automatic_binning(10, 999, REGIONS)
    histogram, _, (truth, _, weight, eta) = filled(binning, 1)
    edges, tables = np.array(binning.edges), histogram.truth_weights()
    inside = (eta >= -1) & (eta < 2) & (truth >= edges[0]) & (truth < edges[-1])
    x, w = truth[inside], weight[inside]
    slices = np.append(np.linspace(edges[:-1], edges[1:], fill.SLICES, endpoint=False).T, edges[-1])
    for column, term in enumerate((w**0, w, np.abs(w), w**2)):
        wanted = np.histogram(x, slices, weights=term)[0]
        assert tables.slices[..., column].ravel() == pytest.approx(wanted)
    powers = 2.0 ** (np.arange(fill.OCTAVES + 1) - fill.OCTAVES // 2 + 1)
    assert np.array_equal(tables.octaves, np.histogram2d(x, np.abs(w), [edges, powers / 2])[0])


def test_the_spectra_equal_numpys():
    histogram, _, (_, reco, weight, eta) = filled(automatic_binning(10, 999, REGIONS), 1)
    stored, bins = 2 * np.abs(reco) + 1, [-np.inf, *spectrum.EDGES, np.inf]
    histogram.fill_spectra(reco, stored, weight, REGIONS.locate({"eta": eta}, len(eta)))
    second = (eta >= 0) & (eta < 2) & ~np.isnan(reco)
    assert np.array_equal(histogram.spectrum[1], np.histogram(reco[second], bins)[0])
    for power in range(3):
        wanted = np.histogram(stored[second], bins, weights=(reco / stored)[second] ** power)[0]
        assert histogram.stored_spectrum[1, :, power] == pytest.approx(wanted)
    negative = reco[(eta >= -1) & (eta < 2) & (reco < 0)]
    for power in range(2):
        wanted = np.histogram(-negative, bins, weights=negative**power)[0]
        assert histogram.reco_values[0, :, power] == pytest.approx(wanted)


def test_packed_histograms_add():
    binning = automatic_binning(10, 999, REGIONS)
    one, other, total = filled(binning, 1)[0], filled(binning, 2)[0], ResponseHistogram(binning)
    total += ResponseHistogram(binning).pack() + one.pack() + other.pack()
    for name in ("contents", "jets", "sums"):
        assert np.array_equal(getattr(total, name), getattr(one, name) + getattr(other, name))


@given(edge_lists, edge_lists)
def test_regions_are_found_as_by_a_search(first, second):
    def probes(edges):
        beside = [np.nextafter(edges, -np.inf), edges, np.nextafter(edges, np.inf)]
        return np.concatenate([*beside, [np.nan, np.inf, -np.inf]])

    regions = Regions.from_edges({"a": first, "b": second})
    a, b = (grid.ravel() for grid in np.meshgrid(probes(first), probes(second)))
    i, j = np.searchsorted(first, a, "right") - 1, np.searchsorted(second, b, "right") - 1
    inside = (i >= 0) & (i < len(first) - 1) & (j >= 0) & (j < len(second) - 1)
    wanted = np.where(
        inside, i * (len(second) - 1) + j, regions.count + np.isnan([a, b]).any(axis=0)
    )
    assert np.array_equal(regions.locate({"a": a, "b": b}, len(a)), wanted)


@given(st.floats(0.01, 2), st.integers(0, 99))
def test_quantiles_and_cumulative_weight_agree_with_sorting(width, seed):
    values = np.random.default_rng(seed).normal(1, width, 20_000)
    rows, levels = distributions_of([values]), np.array([0.05, 0.3, 0.5, 0.9])
    found = rows.quantiles(levels)
    assert (values[:, None] < found[0]).mean(axis=0) == pytest.approx(levels, abs=0.004)
    assert rows.weight_below(found)[0] == pytest.approx(levels * len(values))


@given(
    st.lists(st.floats(0.01, 10), min_size=7, max_size=20), st.sampled_from(["linear", "constant"])
)
def test_a_curve_equals_scipys_spline_and_inverts(steps, extrapolation):
    coefficients = np.cumsum(steps)
    breaks = np.geomspace(2, 300, len(steps) - DEGREE + 1)
    curve = Curve(breaks, coefficients, extrapolation)
    x = np.random.default_rng(0).uniform(2, 300, 500)
    for order in range(4):
        wanted = BSpline(clamped_knots(breaks), coefficients, DEGREE)(x, order)
        assert curve(x, order) == pytest.approx(wanted, abs=1e-10 * np.abs(wanted).max() + 1e-14)
    x = np.append(x, [-50, 0.1, 2, 300, 1e4])
    assert curve.inverse(curve(x)) == pytest.approx(x, rel=1e-9)
    assert np.isnan([curve(np.nan), curve.inverse(np.nan)]).all()
