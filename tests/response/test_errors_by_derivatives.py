"""An estimator's errors against its own response to a little more weight in each bin.

That is exact where pulls over seeds are good to a few percent, so it shows a wrong small term too.
"""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import ESTIMATORS

from jetcal.kernels import fill
from jetcal.response.distributions import Distributions
from jetcal.response.estimators import estimator_named

EDGES = np.linspace(0, 2.5, 501)
JETS = 1e9
SHAPES = {
    "gaussian": stats.norm(1.1, 0.15),
    "skewed": stats.skewnorm(3, 0.9, 0.25),
    "heavy tails": stats.t(7, 1.1, 0.1),
}


def rows_of(counts, variances):
    sums = np.zeros((len(counts), fill.SUMS))
    sums[:, fill.W] = counts.sum(axis=1)
    sums[:, fill.W2] = variances.sum(axis=1)
    return Distributions(EDGES, counts, variances, sums).reshaped(EDGES, counts, variances)


def errors_both_ways(name, shape, floor=-np.inf, **options):
    """Of the centre and the width. The weights grow with the response, so the sides differ."""
    estimator = estimator_named(name, **options)
    counts = np.pad(JETS * np.diff(shape.cdf(EDGES)), 1)
    variances = counts * np.linspace(0.2, 3, len(counts)) ** 2
    step = 1e-7 * JETS
    varied = counts + step * np.eye(len(counts) + 1, len(counts))
    rows = rows_of(varied, np.tile(variances, (len(varied), 1)))
    found = estimator(rows, np.full(len(rows), floor))
    slopes = [(values[:-1] - values[-1]) / step for values in (found.centre, found.width)]
    stated = np.array([found.centre_error[-1], found.width_error[-1]])
    return stated, np.sqrt(np.square(slopes) @ variances)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_errors_are_the_propagated_ones(name, shape):
    stated, propagated = errors_both_ways(name, SHAPES[shape])
    # The core reads the density at its ends in wide bands, and the peak takes its window as fixed.
    assert stated == pytest.approx(propagated, rel=0.03 if name in ("mode", "peak") else 0.01)


@pytest.mark.parametrize("window", [1.0, 2.5])
def test_so_are_those_of_a_core_of_any_window(window):
    stated, propagated = errors_both_ways("mode", SHAPES["skewed"], core_window=window)
    assert stated == pytest.approx(propagated, rel=0.02)


@pytest.mark.parametrize("name", ["median", "mode"])
def test_and_those_above_a_floor(name):
    stated, propagated = errors_both_ways(name, SHAPES["gaussian"], floor=1.0)
    assert stated == pytest.approx(propagated, rel=0.02)


@pytest.mark.parametrize("name", ["median", "mode"])
def test_the_shape_below_a_floor_has_no_effect(name):
    counts = np.pad(JETS * np.diff(SHAPES["gaussian"].cdf(EDGES)), 1)[None]
    moved = counts.copy()
    moved[0, :195] = 0
    moved[0, 180] = counts[0, :195].sum()
    rows = replace(rows_of(counts, counts), counts=moved)
    found = estimator_named(name)(rows, np.array([1.0]))
    assert (found.centre[0], found.width[0]) == pytest.approx((1.1, 0.15), rel=1e-4)
