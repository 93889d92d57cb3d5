"""Stored parts that are put together here, so that their values and errors are known exactly."""

import numpy as np
import pytest
from scipy.stats import chi2

from jetcal import JetcalError
from jetcal.calibration.distribution.jet_distribution import JetDistribution, ScoreMap
from jetcal.calibration.distribution.quantile_surface import Goodness, QuantileSurface
from jetcal.calibration.feature_axis import FeatureAxis
from jetcal.calibration.resolution import JetResolution, RegionResolution
from jetcal.calibration.steps.fitted_surface import FittedSurface
from jetcal.calibration.steps.offset import PILEUP_IN_JET, OffsetStep
from jetcal.calibration.surface import Surface, SurfaceGrid


def test_an_offset_step_is_its_surface_at_the_jets_pileup_and_then_at_none():
    """f = (0.8 + 0.01 p) t + 0.5 p, known to 1% of t."""
    axis = FeatureAxis(PILEUP_IN_JET, np.array([0, 20.0]))
    grid = SurfaceGrid(4, 6, axis)
    p = np.append(axis.positions, 0)[None, :, None, None]
    coefficients = (0.8 + 0.01 * p) * grid.positions + 0.5 * p
    errors = np.full(coefficients.shape, 0.01)
    step = OffsetStep(FittedSurface(Surface(grid, coefficients), errors, {}, 0, 0, 0))
    t = np.array([50.0, 1])
    x, y = 0.8 * t, 0.9 * t + 5
    jets = {"rho": np.full(2, 20.0), "area": np.full(2, 0.5)}
    error = 0.01 * np.maximum(t, grid.start)
    assert step.calibrate(y, jets, np.empty(2)) == pytest.approx(x)
    assert step.response(x, jets) == pytest.approx(y / x)
    assert step.slope(x, jets) == pytest.approx(0.9 / 0.8)
    assert step.response_error(x, jets) == pytest.approx(error / x)
    assert step.output_error(x, jets) == pytest.approx(error * 0.8 / 0.9)


def test_the_resolution_is_linear_in_eta_and_has_the_errors_of_the_nearest_node():
    """The first node has an error on the scale of all terms, and the second on the power."""
    of_scale, of_power = np.outer([1, 1, 1, 1, 0], [1, 1, 1, 1, 0]), np.diag([0, 0, 0, 0, 1])
    fit = RegionResolution(
        eta=[0, 2],
        terms=[[4, 0.5, 1, 0.01], [8, 0.5, 1, 0.01]],
        power=-1,
        covariances=[(0.01 * each).tolist() for each in (of_scale, of_power)],
        chi2=0,
        ndf=0,
        misfit=0,
    )
    resolution = JetResolution(eta="eta", pileup="rho", most_pileup=30, regions=[fit])
    x = np.array([0.5, 20, 0, np.inf, 20, 20])
    jets = {"eta": [0.9, 1.1, 1, 1, np.nan, 1], "rho": [-5, 99, 1, 1, 1, 1]}
    width, error = resolution.width_and_error(x, jets, np.array([0, 0, 0, 0, 0, 1]))
    wanted = np.sqrt(np.array([5.8, 6.2 + 15]) / x[:2] ** 2 + 1 / x[:2] + 0.01)
    assert width[:2] == pytest.approx(wanted)
    assert error[:2] == pytest.approx([0.05 * wanted[0], 0.05 * np.log(20) / 20 / wanted[1]])
    assert np.isnan(width[2:]).all()


def gaussian(centre, width, error=0.0, **goodness):
    return QuantileSurface(
        ends=(0, 9),
        coefficients=[[centre / width, 0], [np.log(width), 0], [0, 0]],
        errors=[[error / width] * 7] * 9,
        width_errors=[0] * 9,
        goodness=Goodness(**goodness),
    )


def test_the_maps_of_a_distribution_act_last_first_and_hand_on_their_errors():
    maps = [
        ScoreMap(variable=None, surface=gaussian(1, 2)),
        ScoreMap(variable="tracks", surface=gaussian(0.5, 0.5, error=0.02)),
    ]
    distribution = JetDistribution(
        regions=[gaussian(9, 9), None],
        given_features=[gaussian(0, 0.1, 0.003), None],
        features=maps,
    )
    jets = (
        np.full(2, 20.0),
        np.array([-2.0, -2]),
        {"tracks": np.array([3, np.nan])},
        np.zeros(2, int),
    )
    assert distribution.quantile(*jets) == pytest.approx([0, -0.3], abs=1e-9)
    assert distribution.error(*jets) == pytest.approx([0.005, 0.003])
    covered = distribution.covers(np.array([0.5, 0, np.inf, 9, 9]), np.array([0, 0, 0, 1, 3]))
    assert covered.tolist() == [0]
    distribution.check(2, ["tracks"])
    for regions, variables in ((3, ["tracks"]), (2, ["eta"])):
        with pytest.raises(JetcalError, match="the distribution has"):
            distribution.check(regions, variables)


@pytest.mark.parametrize(
    ("misfit", "chance", "count"), [(0.21, 4e-4, 1), (0.19, 4e-4, 0), (0.21, 6e-4, 0)]
)
@pytest.mark.parametrize("ndf", [1, 9])
def test_a_distribution_that_misses_is_named_if_that_is_large_and_unlikely(
    misfit, chance, count, ndf
):
    fits = [gaussian(0, 1, chi2=chi2.isf(p, ndf), ndf=ndf, misfit=misfit) for p in (chance, 0.5)]
    assert len(JetDistribution(regions=[*fits, None]).warnings()) == count
