"""The formula of the resolution, fitted to widths whose terms are known."""

import numpy as np
import pytest
from support import assert_unit_pulls

from jetcal.study.resolution.fit import WidthPoints, fit_resolution

X = np.tile(np.geomspace(15, 3000, 20), 2)
PILEUP = np.repeat([10, 40.0], 20)
TERMS = np.array([9, 0.5, 0.64, 0.0016])


def points(error, power=-1, node=0, scale=1):
    noise, per_pileup, stochastic, constant = TERMS
    width = np.sqrt((noise + per_pileup * PILEUP) / X**2 + stochastic * X**power + constant)
    return WidthPoints(X, scale * width, np.full(40, error), np.full(40, node), PILEUP)


@pytest.mark.parametrize("power", [-1, -0.7])
def test_precise_widths_give_their_terms_and_free_the_power_only_if_need_be(power):
    (found,) = fit_resolution([points(1e-4, power)], np.zeros(1))
    assert found.terms[0] == pytest.approx(TERMS, rel=0.01)
    assert found.power == pytest.approx(power, abs=0 if power == -1 else 0.002)
    assert found.ndf == pytest.approx(40 - 4 - (power != -1), abs=0.01)


def test_the_errors_on_the_terms_are_their_scatter():
    rng = np.random.default_rng(1)
    pulls = []
    for _ in range(300):
        noisy = points(0.003, scale=rng.lognormal(0, 0.003, 40))
        (found,) = fit_resolution([noisy], np.zeros(1))
        # A χ² above its mean widens the errors, which is taken out again here.
        variances = np.diag(found.covariances[0])[:4] / max(found.chi2 / found.ndf, 1)
        if found.power == -1:
            pulls.append(np.log(found.terms[0] / TERMS) / np.sqrt(variances))
    assert len(pulls) > 295
    for of_one_term in np.transpose(pulls):
        assert_unit_pulls(of_one_term)


def test_a_misfit_is_the_rms_beyond_the_errors():
    (found,) = fit_resolution(
        [points(0.01, scale=np.exp(0.05 * (-1) ** np.arange(40)))], np.zeros(1)
    )
    assert found.misfit == pytest.approx(np.sqrt(0.05**2 - 0.01**2), rel=0.02)


def test_terms_follow_eta_and_are_carried_across_a_node_with_no_jets():
    measured = WidthPoints.joined([points(1e-3), points(1e-3, node=2, scale=1.2)])
    (found,) = fit_resolution([measured], np.arange(3.0))
    assert found.terms == pytest.approx(np.outer([1, 1.2, 1.2**2], TERMS), rel=0.02)


def test_a_region_with_no_jets_gets_the_terms_of_all():
    _, found = fit_resolution(
        [points(1e-3), WidthPoints(*np.empty((3, 0)), np.empty(0, int), np.empty(0))], np.zeros(1)
    )
    assert found.terms[0] == pytest.approx(TERMS, rel=0.02)
