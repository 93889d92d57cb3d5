"""How closely an export follows the calibration, and where it does worst."""

from dataclasses import dataclass

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.calibration.chain import Chain
from jetcal.exports.cubic_pieces import comparison_scale

_PROBES = 20_000
# Raw values are tried within this factor of each typical jet's centre.
_TYPICAL_SPREAD = 1.5


@dataclass(frozen=True)
class Probes:
    """Jets at which an export is compared with its calibration."""

    reco: Floats
    variables: dict[str, Floats]

    @classmethod
    def typical(cls, chain: Chain) -> "Probes":
        """Like the jets of the fit, and inside its range."""
        rng, (low, high) = (
            np.random.default_rng(0),
            np.median([p.fit.curve.x_range for p in chain.last.parts], axis=0),
        )
        knots = np.geomspace(max(low, high / 1e4), high, 200)
        truth, variables = (
            np.repeat(knots, _PROBES // 200),
            chain.typical_variables(knots, None, _PROBES // 200),
        )
        moved = np.clip(truth * _TYPICAL_SPREAD ** rng.uniform(-1, 1, len(truth)), knots[0], high)
        reco = moved * chain.response(moved, variables)
        return cls(reco[reco > 0], {name: values[reco > 0] for name, values in variables.items()})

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

    def worst(self, found: Floats, wanted: Floats) -> tuple[float, str]:
        """The largest relative difference, and the jet that has it."""
        differences = np.abs(found - wanted) / comparison_scale(self.reco, wanted)
        differences = np.where(np.isnan(wanted), 0, np.nan_to_num(differences, nan=np.inf))
        row = int(np.argmax(differences))
        values = {"reco": self.reco, **self.variables}
        return float(differences[row]), ", ".join(
            f"{name} = {v[row]:.3g}" for name, v in values.items()
        )
