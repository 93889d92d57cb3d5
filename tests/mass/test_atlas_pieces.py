"""The parts of ATLAS's files, for a calibration whose response is known in closed form."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.polynomial import Polynomial

from jetcal.calibration.calibration import chain_of
from jetcal.calibration.curve import Curve
from jetcal.calibration.region import MethodResult
from jetcal.config.settings import ModelSettings
from jetcal.exports.agreement import Probes
from jetcal.exports.atlas import eta_jes, read_back
from jetcal.exports.atlas.eta_jes import EtaBin
from jetcal.exports.atlas.mass_scale import MassScale
from jetcal.response.regions import Regions
from jetcal.study.predictions import calibrate_model


@pytest.fixture(scope="module")
def plain():
    model = {"response": {"kind": "linear"}, "resolution": 1}
    return calibrate_model(ModelSettings(model=model), "median")


def with_power(chain, power):
    """f = 10 (x / 20) ^ power, from x = 20 to 500."""
    x = np.geomspace(20, 500, 100)
    curve = Curve.through(x, 10 * (x / 20) ** power, "constant")
    part = replace(chain.last.parts[0], method_result=MethodResult(curve))
    return replace(chain, last=replace(chain.last, parts=(part,)))


def binned(chain, edges):
    regions = Regions.from_edges({"eta": edges})
    return replace(
        chain, last=replace(chain.last, regions=regions, parts=chain.last.parts * regions.count)
    )


def test_the_usual_edges_give_way_to_the_calibrations_own(plain):
    assert eta_jes.eta_edges(plain) == [k / 10 for k in range(-45, 46)]
    found = eta_jes.eta_edges(binned(plain, [-4.8, 0.04, 5.0]))
    assert found[:3] == pytest.approx([-4.9, -4.8, -4.3])
    assert found[-3:] == pytest.approx([4.3, 5, 5.1])
    assert [edge for edge in found if abs(edge) < 0.15] == [-0.1, 0.04, 0.1]
    assert len(found) == 91
    assert len(eta_jes.eta_edges(binned(plain, np.linspace(-5, 5, 91).tolist()))) == 91


@pytest.mark.parametrize(("quantity", "cosh"), [("pt", np.cosh(2)), ("energy", 1)])
def test_a_bin_has_the_response_of_its_middle_in_energy(plain, quantity, cosh):
    own = EtaBin(with_power(plain, 1.1), quantity, -2.1, -1.9)
    assert own.fitted_energies == pytest.approx((10 * cosh, 10 * 25**1.1 * cosh))
    x = np.array([20.0, 100, 500])
    raw = 10 * (x / 20) ** 1.1
    assert own.response(raw * cosh) == pytest.approx(raw / x)


def test_the_polynomials_start_at_the_lowest_pt_of_any_bin(plain):
    central, forward = (EtaBin(with_power(plain, 1.1), "energy", eta, eta + 0.1) for eta in (1, 4))
    assert eta_jes.lowest_pt([central]) == int(10 / np.cosh(1.05))
    assert eta_jes.lowest_pt([central, forward]) == 1


@pytest.mark.parametrize("power", [0.9, 1.1])
def test_below_the_range_whichever_of_r_and_its_inverse_grows_goes_on_straight(plain, power):
    own = EtaBin(with_power(plain, power), "energy", 0, 0.1)
    growth = 1 + abs(1 - 1 / power) * np.log([1, 1, 10])
    wanted = 0.5 * growth if power < 1 else 0.5 / growth
    assert own._continued_response(np.array([20, 10, 1.0])) == pytest.approx(wanted, rel=1e-4)


@pytest.mark.parametrize(("low", "farthest"), [(-2.1, 2.1), (-4.5, 5.5)])
def test_the_polynomial_holds_from_the_lowest_pt_to_that_of_the_farthest_jet(plain, low, farthest):
    own = EtaBin(with_power(plain, 1.01), "energy", low, low + 0.2)
    energy = np.geomspace(10 * np.cosh(low + 0.2), max(10 * np.cosh(farthest), 10 * 25**1.01), 300)
    found = Polynomial(own.response_terms(10))(np.log(energy))
    assert found == pytest.approx(own.response(energy), rel=1.5e-3)


@pytest.mark.parametrize("low", [0, -3.1])
def test_the_spline_has_a_centre_on_each_end_of_the_range_and_reaches_beyond(plain, low):
    own = EtaBin(with_power(plain, 1.1), "pt", low, low + 0.1)
    contents, edges = own.spline()
    centres = (edges[1:] + edges[:-1]) / 2
    assert 0.0099 < np.diff(np.log(centres)).min() <= np.diff(np.log(centres)).max() <= 0.01
    for end in own.fitted_energies:
        assert np.abs(centres / end - 1).min() < 1e-9
    assert 0.98 < centres[0] / np.cosh(min(abs(low), abs(low + 0.1))) <= 1
    assert edges[-1] == pytest.approx(4 * own.fitted_energies[1], rel=0.011)
    assert contents == pytest.approx(own.response(centres))


def test_the_mass_scale_is_linear_between_centres_flat_beyond_and_one_past_its_eta():
    edges = np.array([0, 200, 400.0]), np.array([-4, -2, 0.0]), np.array([0, 1, 2.0])
    scale = MassScale(2 + np.arange(8.0).reshape(2, 2, 2), edges)
    energy = np.array([200, 1000, 50, 200.0])
    found = scale(energy, energy * np.exp([-2, -9, 0, -2]), np.array([-1, 0, 1.9, -2.1]))
    assert found == pytest.approx([5.5, 6, 5, 1])


def test_a_loss_is_given_as_rms_and_worst():
    said = read_back._rms_and_worst(np.array([0.01, -0.07, np.nan]), ".1%")
    assert said == "5.0% rms and by up to 7.0%"


@pytest.mark.parametrize(("energy", "read_at"), [(5.0, 8 * np.cosh(2)), (9000.0, 2500)])
def test_the_response_of_a_pt_allows_for_the_shift_in_eta_as_atlas_reads_it(plain, energy, read_at):
    own = EtaBin(with_power(plain, 1), "pt", 1.9, 2.1)
    vars(own)["shift_terms"] = np.array([0, 0.01])
    wanted = 0.5 * np.cosh(2) / np.cosh(2 - 0.01 * np.log(read_at))
    assert own.response(np.array([energy])) == pytest.approx(wanted)


def test_the_jets_on_which_a_loss_is_measured_have_the_energy_of_the_fit(joint):
    chain = chain_of(joint)
    seen = []

    def tool(jets):
        seen.append(jets)
        return jets

    read_back.describe_losses(tool, chain, "energy")
    assert np.median(seen[0].mass / seen[0].energy) > 0.05
    np.testing.assert_allclose(seen[0].energy, Probes.like_the_fit(chain, len(seen[0].pt)).reco)
