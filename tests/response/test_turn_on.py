"""The likelihood of a cut on reco, apart from the decisions that are made with it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate
from scipy.special import gamma, kv, logsumexp, ndtr, ndtri
from scipy.stats import multivariate_normal

from jetcal.response.odd_values import OddValues
from jetcal.response.thresholds import smeared, turn_on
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
    cut = TurnOns(np.zeros(1), np.ones(1), np.array([kind]), TruthScale(1, 1, 0))
    rho = cut.correlation[0]
    rng = np.random.default_rng(kind)
    reco, other = rng.normal(size=(2, 1_000_000))
    passes = rho * reco + np.sqrt(1 - rho**2) * other > -depth
    kept = reco[passes | (rng.random(len(reco)) < 0.005)]
    at = np.array([[depth]])
    error = 1 / np.sqrt(len(kept))
    assert cut.efficiency(at)[0, 0] == pytest.approx(len(kept) / len(reco), abs=2e-3)
    assert cut.mean_shift(at)[0, 0] == pytest.approx(kept.mean(), abs=4 * error)
    # The lowest gap is left out: the few jets that escape the cut make it noisy.
    quantiles = np.quantile(kept, ndtr(SCORES))
    median, _, *gaps = cut.marks(at)[0, 0]
    assert median == pytest.approx(quantiles[2], abs=4 * 1.25 * error)
    assert gaps == pytest.approx(np.log(np.diff(quantiles))[1:], abs=4 * 3 * error)


def test_a_detector_varies_as_a_matern_process_about_an_unknown_level():
    log_x = np.array([0.0, 0.3, 2.0])
    d = np.sqrt(5) * log_x[1:] / 1.5
    matern = 2**-1.5 / gamma(2.5) * d**2.5 * kv(2.5, d)
    found = turn_on._Variation(level=2, size=0.5, e_folds=1.5).covariance(log_x)
    assert found[0] == pytest.approx(2**2 + 0.5**2 * np.append(1, matern))


def test_the_noise_of_the_marks_is_that_of_sampled_quantiles():
    samples, jets = 4000, 1000
    values = np.random.default_rng(1).normal(size=(samples, jets))
    quantiles = np.quantile(values, ndtr(SCORES), axis=1)
    found = jets * np.cov([quantiles[2], *np.log(np.diff(quantiles, axis=0))])
    wanted = turn_on._quantile_noise()
    error = np.sqrt(2 * np.outer(np.diag(wanted), np.diag(wanted)) / samples)
    assert (np.abs(found - wanted) < 4 * error).all()


def test_the_evidence_of_the_counts_is_a_ratio_of_normal_densities():
    low = low_cells(cut=15)
    log_x = np.log(X)
    passing = ndtr((X - 14) / 5)
    to_integral = np.array(
        [np.trapezoid(np.eye(20)[: k + 1], log_x[: k + 1], axis=0) for k in range(20)]
    )

    def odds(measured, variance, slopes):
        noise = np.diag(variance + turn_on._COUNT_FLOOR**2) + turn_on._FREE**2
        priors = [to_integral @ slope.covariance(log_x) @ to_integral.T for slope in slopes]
        with_cut, without = (
            logsumexp(
                [
                    multivariate_normal(mean, p + noise).logpdf(measured - measured[-1])
                    for p in priors
                ]
            )
            for mean in (np.log(passing), 0 * X)
        )
        return with_cut - without

    efficiency = low.jets / 3000
    of_spectrum = odds(np.log(low.jets), 1 / low.jets, turn_on._SPECTRUM_SLOPES)
    of_matches = odds(np.log(efficiency), (1 - efficiency) / low.jets, turn_on._EFFICIENCY_SLOPES)
    uncounted = turn_on._CHANCE_OF_UNCOUNTED_LOSS
    wanted = logsumexp([of_spectrum, of_matches], b=[uncounted, 1 - uncounted])
    assert turn_on._count_evidence(low, passing[None]) == pytest.approx(wanted)
    without_lost = replace(low, lost=0 * X)
    assert turn_on._count_evidence(without_lost, passing[None]) == pytest.approx(of_spectrum)


@pytest.mark.parametrize("power", [0, 0.5])
def test_the_scale_of_truth_counts_resolutions(power):
    scale = TruthScale.fitted(X, 0.9 * X**power)
    wanted = integrate.quad(lambda x: 1 / (0.9 * x**power), X[0], 50)[0]
    assert scale.position(50) == pytest.approx(wanted)
    assert scale.truth(wanted) == pytest.approx(50)


def test_the_slope_is_that_of_the_upper_rows_unless_the_lower_are_steeper():
    def slope(median):
        return replace(low_cells(-100), quantiles=median[:, None] + WIDTH * SCORES).slope

    assert slope(0.8 * X + 3) == pytest.approx(0.8)
    assert slope(0.8 * np.maximum(X, 20)) == pytest.approx(0.8)
    assert slope(np.sqrt(X)) == pytest.approx(0.5 / np.sqrt(X), rel=0.02)


@pytest.mark.parametrize(("lost", "chance"), [(0.3, 1), (0.9, 0.2)])
def test_matching_alone_seldom_leaves_under_half_of_the_best_efficiency(lost, chance):
    efficiency = 0.8 * np.append(1 - lost, np.ones(len(X) - 1))
    low = replace(low_cells(-100), jets=1000 * efficiency, lost=1000 * (1 - efficiency))
    assert np.exp(low.log_chance_without_cut) == pytest.approx(chance)


@pytest.mark.parametrize("inherited", [0, 3])
def test_the_probability_of_a_cut_is_against_no_loss_and_a_loss_of_another_kind(inherited):
    counts, shapes = np.array([2.0, 6]), np.array([5.0, 0.5])
    found = turn_on.Evidence(np.log(counts), np.log(shapes))
    with np.errstate(divide="ignore"):
        further = np.log([0.0, inherited])
    probability, log_weights = smeared._posterior(low_cells(-100), found, 0.2, further)
    with_cut = (0.1 + np.array([0, inherited])) * counts * shapes
    assert probability == pytest.approx(with_cut.sum() / (with_cut.sum() + 1 + 0.1 * counts.sum()))
    assert np.exp(log_weights) == pytest.approx(with_cut / with_cut.sum())


def test_candidates_run_from_three_resolutions_below_the_jets_to_half_of_the_top():
    for resolution, step in ((4.0, 0.25), (0.1, 380 / 60)):
        found = TurnOns.covering(X, np.full(len(X), resolution))
        midpoints = np.unique(found.midpoint)
        assert midpoints == pytest.approx(np.arange(-3, (50 - 12) / resolution, step))
        assert found.depth(np.array([found.scale.truth(found.end[-1])]))[-1] == pytest.approx(2)


def test_four_rows_in_which_reco_rises_are_needed():
    low = low_cells(-100)
    assert low.only(np.arange(len(X)) < 3) is None
    assert len(low.only(np.arange(len(X)) < 4).x) == 4
    assert replace(low, quantiles=low.quantiles[::-1]).only(X > 0) is None


def test_shapes_that_no_candidate_describes_are_weaker_evidence():
    """Every other row is a fifth wider, which no cut explains."""
    low = low_cells(cut=15)
    stretch = np.resize([1, 1.2], len(X))[:, None]
    ragged = low.median[:, None] + (low.quantiles - low.median[:, None]) * stretch
    clean, poor = (
        evidence(own)[1].of_shapes.max() for own in (low, replace(low, quantiles=ragged))
    )
    assert 0 < poor < clean / 2
