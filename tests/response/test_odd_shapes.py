"""Placeholders, rounding and two maxima: each is named just beyond its limit, and not before."""

import numpy as np
import pytest
from scipy import stats
from support import distributions_of, evenly, filled

from jetcal.response.binning import given_binning
from jetcal.response.multimodality import multimodal
from jetcal.response.odd_values import OddValues, RepeatedValue, find_odd_values
from jetcal.response.regions import Regions
from jetcal.study.diagnostics import sample


def histogram_of(reco, truth=100.0, weight=1.0, bins=(10, 200)):
    return filled(given_binning(bins, Regions()), truth, reco, weight)


def odd_values(*parts):
    histogram = histogram_of(np.concatenate(parts))
    return find_odd_values(histogram.reco_values, histogram.unweighted_cells(0))


USUAL = evenly(stats.norm(100, 10), 20_000)


@pytest.mark.parametrize("value", [-999, -1, 0, 100.5, 12345])
def test_a_placeholder_is_counted_without_the_jets_that_share_its_bin(value):
    found = odd_values(USUAL, np.full(8000, value))
    (repeated,) = found.repeated
    assert repeated.value == pytest.approx(value, abs=0.5 * (value == 100.5))
    assert repeated.jets == pytest.approx(8000, abs=10)
    assert found.not_positive == (value <= 0)
    assert not found.detached_negatives


def test_no_placeholder_above_zero_passes_for_the_low_tail():
    assert not OddValues((RepeatedValue(0.5, 99, 1),)).not_positive
    assert OddValues(detached_negatives=1).not_positive


@pytest.mark.parametrize(("far", "around_zero", "named"), [(9, 0, 0), (10, 0, 10), (10, 1, 0)])
def test_ten_negative_values_are_detached_if_none_lies_around_zero(far, around_zero, named):
    """Each is as likely there as beyond for a flat tail, and 2⁻¹⁰ is under one in a thousand."""
    found = odd_values(USUAL, np.linspace(-90, -55, far), np.full(around_zero, 20.0))
    assert found.detached_negatives == named


@pytest.mark.parametrize(("step", "found"), [(4, 4), (0.01, 0), (20, 0)])
def test_rounding_is_a_comb_of_ten_teeth_or_more(step, found):
    assert odd_values(step * np.rint(USUAL / step)).rounding == pytest.approx(found)


@pytest.mark.parametrize(
    ("jets", "apart", "second", "is_named"),
    [
        (100_000, 2.9, 1, False),
        (100_000, 3.3, 1, True),
        (100_000, 8, 0.08, False),
        (100_000, 8, 0.13, True),
        (50, 8, 1, False),
        (150, 8, 1, True),
    ],
)
def test_a_dip_must_be_deep_significant_and_between_sizeable_maxima(jets, apart, second, is_named):
    """Two equal Gaussians dip by 30% of their height when they are 2.9 widths apart."""
    peaks = evenly(stats.norm(0), jets), evenly(stats.norm(apart), int(second * jets))
    responses = 0.7 + 0.05 * np.concatenate(peaks)
    for weight in (0.1, 10):
        rows = distributions_of([responses], [np.full(len(responses), weight)])
        assert multimodal(rows).tolist() == [is_named]


@pytest.mark.parametrize(
    ("truth", "reco", "named"),
    [(100, 100, None), (100, 1e5, "reco"), (1e5, 100, "truth"), (1e5, 1e5, "truth and reco")],
)
def test_values_in_mev_are_named(truth, reco, named):
    histogram = histogram_of(
        np.repeat([50.0, reco], [4, 6]), np.repeat([50, truth], [4, 6]), bins=(10, 1e6)
    )
    found = sample.unit_warnings(histogram)
    assert [text.partition(" values")[0] for text in found] == ([f"the {named}"] if named else [])


@pytest.mark.parametrize(("heavy", "is_named"), [(40, False), (42, True)])
def test_weights_are_named_once_they_triple_the_errors(heavy, is_named):
    """One jet in a hundred is heavy, and those lie a tenth lower."""
    is_heavy = np.arange(len(USUAL)) % 100 == 50
    weight = np.where(is_heavy, heavy, 1.0)
    reco = np.where(is_heavy, 0.9, 1) * USUAL
    found = sample.weight_warnings(histogram_of(reco, weight=weight))
    factor = np.sqrt(len(weight) * (weight @ weight)) / weight.sum()
    assert len(found) == is_named == (factor > 3)
    change = np.median(reco) / np.quantile(reco, 0.5, weights=weight, method="inverted_cdf") - 1
    for text in found:
        assert f"{len(weight) / factor**2:,.0f} effective jets of 20,000" in text
        assert f"are {factor:.2g} times those without" in text
        assert f"move the response by {change:+.1%}" in text
        assert f"make the errors {factor * np.sqrt(0.95):.2g} times smaller" in text
