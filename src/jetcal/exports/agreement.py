"""How closely an export follows the calibration, and where it does worst."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.calibration.chain import Chain
from jetcal.calibration.official.names import MASS_INPUT
from jetcal.exports.cubic_pieces import comparison_scale
from jetcal.exports.request import ExportRequest
from jetcal.response.pairs import MASS_RATIO

_TRUTH_VALUES = 200
_NEIGHBOURS = 100
# The kept jets are few, so these variables are moved by this share of their spread.
_CONTINUOUS = ("eta", "abseta", "phi", "rho", "area")
_BLUR = 0.15
# Real responses have tails like those of Student's t with this many degrees of freedom.
_TAIL_FREEDOM = 8
_WIDTH_IF_UNKNOWN = 0.2
_LEAST_RESPONSE = 0.1


def _truth_values(chain: Chain) -> Floats:
    """With the spectrum of the fit if that is known, and else evenly in ln x."""
    spectrum = chain.typical_jets.spectrum if chain.typical_jets else []
    if not spectrum:
        low, high = np.median([part.fit.curve.x_range for part in chain.last.parts], axis=0)
        spectrum = [max(low, high / 1e4), high]
    shares = np.linspace(0, 1, _TRUTH_VALUES)
    return np.exp(np.interp(shares, np.linspace(0, 1, len(spectrum)), np.log(spectrum)))


def _blurred(chain: Chain, name: str, values: Floats, rng: np.random.Generator) -> Floats:
    if chain.meaning_of(name) not in _CONTINUOUS or not np.isfinite(values).any():
        return values
    moved = values + _BLUR * np.nanstd(values) * rng.normal(size=len(values))
    low, high = chain.feature_ranges.get(name, (np.nanmin(values), np.nanmax(values)))
    return np.asarray(np.clip(moved, min(low, np.nanmin(values)), max(high, np.nanmax(values))))


@dataclass(frozen=True)
class Probes:
    """Jets at which an export is compared with its calibration."""

    reco: Floats
    variables: dict[str, Floats]
    truth: Floats | None = None

    @classmethod
    def like_the_fit(cls, chain: Chain, count: int) -> "Probes":
        """With the spectrum, the variables and the spread of the jets of the fit."""
        rng = np.random.default_rng(0)
        knots = _truth_values(chain)
        near = chain.typical_variables(knots, None, _NEIGHBOURS)
        rows = rng.integers(len(knots) * _NEIGHBOURS, size=count)
        truth = knots[rows // _NEIGHBOURS]
        variables = {name: _blurred(chain, name, near[name][rows], rng) for name in near}
        if "eta" in variables and "abseta" in variables:
            variables["abseta"] = np.abs(variables["eta"])
        width = np.full(count, _WIDTH_IF_UNKNOWN)
        if chain.resolution:
            width = np.nan_to_num(chain.resolution_and_error(truth, variables)[0])
        response = 1 + width * rng.standard_t(_TAIL_FREEDOM, count)
        calibrated = truth * np.maximum(response, _LEAST_RESPONSE)
        reco = calibrated * chain.response(calibrated, variables)
        kept = reco > 0
        return cls(reco[kept], {name: v[kept] for name, v in variables.items()}, truth[kept])

    def scrambled(self) -> "Probes":
        """The same values in any combination, and raw values far beyond the range."""
        rng = np.random.default_rng(1)
        reco = np.exp(
            rng.uniform(np.log(self.reco.min() / 10), np.log(self.reco.max() * 10), len(self.reco))
        )
        variables = {name: rng.permutation(values) for name, values in self.variables.items()}
        if "eta" in variables and "abseta" in variables:
            variables["abseta"] = np.abs(variables["eta"])
        return Probes(reco, variables)

    def evaluate(self, correction: Any, request: ExportRequest) -> Floats:
        """What a correction or a compound of correctionlib's gives for these jets."""
        # Eta comes last, so that it takes the place of |eta| if there are both.
        ordered = sorted(self.variables.items(), key=lambda item: item[0] != "abseta")
        values = {request.input_name(variable): column for variable, column in ordered}
        values[request.reco] = self.reco
        if MASS_RATIO in self.variables:
            values[MASS_INPUT] = self.variables[MASS_RATIO] * self.reco
        arguments = [
            values.get(each.name, np.zeros(len(self.reco))).astype(
                np.int64 if each.type == "int" else np.float64
            )
            for each in correction.inputs
        ]
        return np.asarray(correction.evaluate(*arguments))

    def worst(self, found: Floats, wanted: Floats) -> tuple[float, str]:
        """The largest relative difference, and the jet that has it."""
        differences = np.abs(found - wanted) / comparison_scale(self.reco, wanted)
        differences = np.where(np.isnan(wanted), 0, np.nan_to_num(differences, nan=np.inf))
        row = int(np.argmax(differences))
        values = {"reco": self.reco, **self.variables}
        return float(differences[row]), ", ".join(
            f"{name} = {v[row]:.3g}" for name, v in values.items()
        )
