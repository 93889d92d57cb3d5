"""ATLAS's JMS: the response of the mass in a TH3 of E, ln(m / E) and |eta| after EtaJES."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy  # Its parts load on first use.

from jetcal.base.arrays import Floats
from jetcal.base.edges import ATLAS_ETA
from jetcal.calibration.chain import Chain
from jetcal.calibration.steps.step import undo_steps
from jetcal.exports.atlas.eta_jes import steps_for_average_mass
from jetcal.exports.eta_bins import binned_eta_edges, smooth_eta_knots, variables_at
from jetcal.response.pairs import MASS_RATIO

AXES = "e_LOGmOe_eta"

# JetCalibTools interpolates a TH3 wrongly unless its bins are even.
_ENERGY_BINS = 200
_RATIO_BINS = 120
_ETA_STEP = 0.1
_LOG_RATIOS = (-6.0, 0.0)
# No jet at the LHC has more.
_HIGHEST_ENERGY = 7000.0


def _centres(edges: Floats) -> Floats:
    return (edges[1:] + edges[:-1]) / 2


def _response(chain: Chain, quantity: str, energy: Floats, mass: Floats, eta: float) -> Floats:
    """The mass after EtaJES over the calibrated one, for jets with these values after EtaJES."""
    variables = variables_at(chain, len(mass), eta=eta)
    value = np.sqrt(energy**2 - mass**2) / math.cosh(eta) if quantity == "pt" else energy
    raw = undo_steps(steps_for_average_mass(chain), value, variables)
    variables[MASS_RATIO] = mass / value
    return np.asarray(value / raw / chain.mass_factor(raw, variables))


@dataclass(frozen=True)
class MassScale:
    responses: Floats
    edges: tuple[Floats, Floats, Floats]

    @classmethod
    def of(cls, chain: Chain, quantity: str) -> Self:
        """The two signs of eta are averaged."""
        reach = np.abs([*binned_eta_edges(chain), *smooth_eta_knots(chain)] or ATLAS_ETA).max()
        eta_bins = math.ceil(min(reach, ATLAS_ETA[-1]) / _ETA_STEP) + 1
        highest = max(part.curve.x_range[1] for part in chain.last.parts)
        highest *= math.cosh(eta_bins * _ETA_STEP) if quantity == "pt" else 1
        edges = (
            np.linspace(0, min(highest, _HIGHEST_ENERGY), _ENERGY_BINS + 1),
            np.linspace(*_LOG_RATIOS, _RATIO_BINS + 1),
            _ETA_STEP * np.arange(eta_bins + 1),
        )
        energy, log_ratio = np.meshgrid(_centres(edges[0]), _centres(edges[1]), indexing="ij")
        jets = (energy.ravel(), (energy * np.exp(log_ratio)).ravel())
        by_eta = [
            (_response(chain, quantity, *jets, eta) + _response(chain, quantity, *jets, -eta)) / 2
            for eta in _centres(edges[2]).tolist()
        ]
        return cls(np.stack(by_eta, axis=-1).reshape(*energy.shape, -1), edges)

    def __call__(self, energy: Floats, mass: Floats, eta: Floats) -> Floats:
        """Linear between the centres and flat beyond, but 1 past the last edge in eta."""
        centres = list(map(_centres, self.edges))
        with np.errstate(divide="ignore"):
            values = (energy, np.log(mass / energy), np.abs(eta))
        held = [np.clip(own, axis[0], axis[-1]) for own, axis in zip(values, centres, strict=True)]
        response = scipy.interpolate.interpn(centres, self.responses, np.column_stack(held))
        return np.where(np.abs(eta) < self.edges[2][-1], response, 1)
