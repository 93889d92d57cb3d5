"""Responses with narrow structure in eta and phi, and jets drawn from them. Nothing uses jetcal."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.special import ndtr

from validation.detectors import centre_of_histogram, response

OFFICIAL_FILE = Path(__file__).parents[3] / "shared/samples/jec/jet_jerc_Summer22_V3.json.gz"
_OFFICIAL_NAME = "Summer22_22Sep2023_V3_MC_L2Relative_AK4PFPuppi"
# The borders of the CMS calorimeter towers, in which that correction is binned.
_TOWERS = np.array(
    [
        *np.linspace(0, 1.74, 21),
        *(1.83, 1.93, 2.043, 2.172, 2.322, 2.5, 2.65, 2.853, 2.964, 3.139, 3.314, 3.489),
        *(3.664, 3.839, 4.013, 4.191, 4.363, 4.538, 4.716),
    ]
)
# What pileup adds to a jet, as a share of rho × area.
OFFSET = 0.7
# The noise is t + _SKEW t² for a unit normal t, so that the three estimators differ.
_SKEW = 0.06


def _bump(values, middle, width):
    return np.exp(-(((values - middle) / width) ** 2) / 2)


def _step(values, border, blur):
    return (1 + np.tanh((values - border) / blur)) / 2


def _box(values, low, high, blur):
    return _step(values, low, blur) - _step(values, high, blur)


def smooth(x, eta, phi):
    return response(x) * (1 - 0.008 * eta**2)


def cracks(x, eta, phi):
    """Two cracks on each side, the outer one deeper at low pT, and a third on one side only."""
    size = np.abs(eta)
    outer = 0.12 * (x / 100) ** -0.15 * _bump(size, 3.1, 0.08)
    lost = 0.1 * _bump(size, 1.45, 0.05) + outer + 0.06 * _bump(eta, 0.7, 0.03)
    return smooth(x, eta, phi) * (1 - lost)


def steps(x, eta, phi):
    """Subdetectors with their own scales, which meet within 0.05 in eta."""
    size = np.abs(eta)
    return response(x) * (1 - 0.07 * _step(size, 1.5, 0.025) + 0.15 * _step(size, 3, 0.025))


def dead_patch(x, eta, phi):
    """A patch of the size of a jet, and a larger one across the seam in phi."""
    small = _box(eta, 0.4, 0.9, 0.1) * _box(phi, 1, 1.5, 0.1)
    large = _box(eta, -3, -1.4, 0.15) * _step(np.abs(phi), 2.75, 0.15)
    return smooth(x, eta, phi) * (1 - 0.15 * small - 0.25 * large)


@cache
def _official_table():
    import correctionlib

    correction = correctionlib.CorrectionSet.from_file(str(OFFICIAL_FILE))[_OFFICIAL_NAME]
    middles = (_TOWERS[1:] + _TOWERS[:-1]) / 2
    raw = np.geomspace(8, 4000, 400)
    log_x = np.log(np.geomspace(10, 4000, 80))
    factors = [correction.evaluate(eta, raw) for eta in middles]
    table = [np.interp(log_x, np.log(raw * factor), 1 / factor) for factor in factors]
    return RegularGridInterpolator((middles, log_x), table, bounds_error=False, fill_value=None)


def official(x, eta, phi):
    """The response that CMS's Summer22 correction undoes, linear between its bins in eta."""
    return _official_table()((np.abs(eta), np.log(x)))


def resolution(x, eta, rho):
    """As a fraction of the response, and half as large again in a gap."""
    at_gap = 1 + 0.5 * _bump(np.abs(eta), 3.1, 0.15)
    return np.sqrt((4 + 0.2 * rho) / x**2 + 0.7 / x + 0.04**2) * at_gap


def noise(rng, size):
    t = rng.standard_normal(size)
    return t + _SKEW * t**2


@cache
def centre_of_noise(estimator):
    t = np.linspace(-6, 6, 2401)
    return centre_of_histogram(t + _SKEW * t**2, np.diff(ndtr(t)), estimator)


@dataclass(frozen=True)
class Jets:
    """The truth value of each jet, its weight, and what a calibration may depend on."""

    truth: np.ndarray
    weight: np.ndarray
    eta: np.ndarray
    phi: np.ndarray
    rho: np.ndarray
    area: np.ndarray

    @property
    def variables(self):
        return {"eta": self.eta, "phi": self.phi, "rho": self.rho, "area": self.area}

    @property
    def resolution(self):
        return resolution(self.truth, self.eta, self.rho)

    def __getitem__(self, rows):
        return Jets(**{name: values[rows] for name, values in vars(self).items()})

    def raw(self, detector, noises):
        scale = detector(self.truth, self.eta, self.phi)
        return self.truth * scale * (1 + self.resolution * noises) + self.offset

    @property
    def offset(self):
        return OFFSET * self.rho * self.area


def draw_jets(rng, spectrum, pileup, size):
    """Jets above 15 GeV that a collider can produce, with rho uniform between `pileup`."""
    truth, weight = spectrum(rng, 3 * size)
    count = len(truth)
    jets = Jets(
        truth=truth,
        weight=np.ones(count) if weight is None else weight,
        eta=rng.normal(0, 2.2, count),
        phi=rng.uniform(-np.pi, np.pi, count),
        rho=rng.uniform(*pileup, count),
        area=rng.normal(0.5, 0.04, count),
    )
    possible = (truth > 15) & (np.abs(jets.eta) < 4.7) & (truth * np.cosh(jets.eta) < 4000)
    return jets[np.flatnonzero(possible)[:size]]
