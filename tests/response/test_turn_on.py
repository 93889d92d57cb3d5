"""The likelihood of a cut on reco, apart from the decisions that are made with it."""

import numpy as np
import pytest
from scipy.special import ndtr, ndtri

from jetcal.response.odd_values import OddValues
from jetcal.response.thresholds.selection_model import SCORES, TruthScale, TurnOns
from jetcal.response.thresholds.turn_on import LowCells, weigh_turn_ons

X = np.geomspace(12, 100, 20)
WIDTH = 4.0


def low_cells(cut, unit=1.0, rounding=0.0):
    """The exact quantiles of Gaussian jets above a sharp cut."""
    lost = ndtr((cut - X) / WIDTH)
    levels = lost[:, None] + (1 - lost[:, None]) * ndtr(SCORES)
    quantiles = X[:, None] + WIDTH * ndtri(levels)
    if rounding:
        quantiles = rounding * np.round(quantiles / rounding)
    e_folds = np.full(len(X), np.log(X[1] / X[0]))
    return LowCells(X * unit, quantiles * unit, 3000 * (1 - lost), 3000 * lost, e_folds, False)


def evidence(low, **odd):
    candidates = low.candidates()
    return candidates, weigh_turn_ons(low, candidates, OddValues(**odd))


def test_the_shapes_alone_place_a_cut_and_find_none_where_there_is_none():
    candidates, found = evidence(low_cells(cut=15))
    best = np.argmax(found.of_shapes)
    assert found.of_shapes[best] > 10
    assert candidates.scale.truth(candidates.midpoint[best]) == pytest.approx(15, abs=WIDTH)
    assert evidence(low_cells(cut=-100))[1].of_shapes.max() < 3


@pytest.mark.parametrize("rounding", [0, 5])
def test_the_evidence_does_not_depend_on_the_unit(rounding):
    """Rounding to 5 also makes some quantiles coincide."""
    _, in_gev = evidence(low_cells(15, 1, rounding), rounding=rounding)
    _, in_mev = evidence(low_cells(15, 1000, rounding), rounding=1000 * rounding)
    assert np.isfinite(in_gev.of_cut).all()
    assert in_mev.of_cut == pytest.approx(in_gev.of_cut, rel=1e-5, abs=1e-5)


def test_quantiles_that_coincide_leave_the_evidence_finite():
    low = low_cells(cut=-100)
    low.quantiles[0, 0] = low.quantiles[0, 1]
    assert np.isfinite(evidence(low)[1].of_cut).all()


@pytest.mark.parametrize("kind", range(4))
@pytest.mark.parametrize("depth", [-1.0, 0.0, 1.5])
def test_the_marks_of_a_cut_are_those_of_sampled_jets(kind, depth):
    turn_on = TurnOns(np.zeros(1), np.ones(1), np.array([kind]), TruthScale(1, 1, 0))
    rho = turn_on.correlation[0]
    rng = np.random.default_rng(kind)
    reco, other = rng.normal(size=(2, 1_000_000))
    passes = rho * reco + np.sqrt(1 - rho**2) * other > -depth
    kept = reco[passes | (rng.random(len(reco)) < 0.005)]
    at = np.array([[depth]])
    error = 1 / np.sqrt(len(kept))
    assert turn_on.efficiency(at)[0, 0] == pytest.approx(len(kept) / len(reco), abs=2e-3)
    assert turn_on.mean_shift(at)[0, 0] == pytest.approx(kept.mean(), abs=4 * error)
    # The lowest gap is left out: the few jets that escape the cut make it noisy.
    quantiles = np.quantile(kept, ndtr(SCORES))
    median, _, *gaps = turn_on.marks(at)[0, 0]
    assert median == pytest.approx(quantiles[2], abs=4 * 1.25 * error)
    assert gaps == pytest.approx(np.log(np.diff(quantiles))[1:], abs=4 * 3 * error)
