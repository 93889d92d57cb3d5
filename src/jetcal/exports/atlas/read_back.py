"""What JetCalibTools does with a set of files, and how far that is from the calibration."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.errors import JetcalError
from jetcal.calibration.chain import Chain
from jetcal.calibration.official.atlas import Configuration, EtaJes, read_histograms
from jetcal.calibration.steps.external import parse_corrections
from jetcal.calibration.steps.step import apply_steps
from jetcal.exports.agreement import Probes
from jetcal.exports.atlas.eta_jes import EtaBin
from jetcal.exports.atlas.mass_scale import AXES, MassScale
from jetcal.exports.eta_bins import is_eta
from jetcal.response.pairs import MASS_RATIO

_ENERGIES_PER_BIN = 1000
_PROBES = 50_000
# Jets whose eta the calibration does not know are tried up to this one.
_USUAL_ETA = 2.5


@dataclass(frozen=True)
class Jets:
    """In GeV."""

    pt: Floats
    eta: Floats
    mass: Floats

    @property
    def energy(self) -> Floats:
        return np.hypot(self.pt * np.cosh(self.eta), self.mass)

    def value(self, quantity: str) -> Floats:
        return self.pt if quantity == "pt" else self.energy


def mass_histogram_name(algorithm: str) -> str:
    return f"{algorithm}_JMS"


class CalibrationTool:
    """The steps EtaJES and JMS, as far as the main configuration at `path` has them."""

    def __init__(self, path: Path, algorithm: str) -> None:
        self._configuration = configuration = Configuration.read(path)
        self._algorithm = algorithm
        self._eta_jes = None
        if configuration.algorithms:
            corrections = EtaJes(configuration, algorithm).on_energy()
            parsed = parse_corrections({"schema_version": 2, "corrections": corrections})
            self._eta_jes = [parsed[correction["name"]] for correction in corrections]

    def after_eta_jes(self, jets: Jets) -> Jets:
        if self._eta_jes is None:
            return jets
        on_energy, on_eta = self._eta_jes
        factor = on_energy.evaluate(jets.eta, jets.energy)
        eta = jets.eta - on_eta.evaluate(jets.eta, factor * jets.energy)
        return Jets(factor * jets.pt * np.cosh(jets.eta) / np.cosh(eta), eta, factor * jets.mass)

    def _after_mass_scale(self, jets: Jets, detector_eta: Floats) -> Jets:
        configuration = self._configuration
        is_3d = configuration.flag("MassCalibrationIs3D")
        if not is_3d or configuration.values.get("JMSBinningParam") != AXES:
            raise JetcalError(f"jetcal reads a JMS only as a TH3 in {AXES}")
        file = configuration.file("MassCalibrationFile")
        responses, *edges = read_histograms(file, mass_histogram_name(self._algorithm)).to_numpy()
        response = MassScale(responses, tuple(edges))(jets.energy, jets.mass, detector_eta)
        is_scaled = jets.energy > int(configuration.number("MinpT", 180))
        mass = np.where(is_scaled, jets.mass / response, jets.mass)
        if configuration.flag("pTfixed"):
            return replace(jets, mass=mass)
        momentum = np.sqrt(np.maximum(jets.energy**2 - mass**2, 0))
        return Jets(momentum / np.cosh(jets.eta), jets.eta, mass)

    def __call__(self, jets: Jets) -> Jets:
        """Their eta serves as DetectorEta too."""
        corrected = self.after_eta_jes(jets)
        if "MassCalibrationFile" not in self._configuration.values:
            return corrected
        return self._after_mass_scale(corrected, jets.eta)


def loss_at_middles(tool: CalibrationTool, bins: Sequence[EtaBin], lowest_pt: int) -> float:
    """The largest, for massless jets in the fitted range that are not below `lowest_pt`."""
    worst = 0.0
    for own in bins:
        pt = np.geomspace(*own.fitted_energies, _ENERGIES_PER_BIN) / np.cosh(own.eta)
        pt = pt[pt >= lowest_pt]
        jets = Jets(pt, np.full(len(pt), own.eta), np.zeros(len(pt)))
        found = tool.after_eta_jes(jets).value(own.quantity)
        worst = np.abs(found / own.calibrated(jets.energy) - 1).max(initial=worst)
    return worst


def _rms_and_worst(misses: Floats, form: str) -> str:
    sizes = np.abs(misses[np.isfinite(misses)])
    return f"{np.sqrt(np.mean(sizes**2)):{form}} rms and by up to {sizes.max():{form}}"


def describe_losses(tool: CalibrationTool, chain: Chain, quantity: str) -> str:
    """For jets like those of the fit, anywhere in their bins."""
    probes = Probes.like_the_fit(chain, _PROBES)
    reco = probes.reco
    variables = probes.variables
    rng = np.random.default_rng(0)
    names = sorted((n for n in variables if is_eta(chain, n)), key=lambda name: name == "abseta")
    eta = variables[names[0]] if names else rng.uniform(-_USUAL_ETA, _USUAL_ETA, len(reco))
    eta = np.nan_to_num(eta)
    mass = reco * np.clip(np.nan_to_num(variables.get(MASS_RATIO, 0 * reco)), 0, 1)
    pt = reco if quantity == "pt" else np.sqrt(reco**2 - mass**2) / np.cosh(eta)
    found = tool(Jets(pt, eta, mass))
    calibrated = apply_steps(chain.steps, reco, variables)
    misses = found.value(quantity) / calibrated - 1
    parts = [f"the {'pT' if quantity == 'pt' else quantity} by {_rms_and_worst(misses, '.2%')}"]
    if chain.mass_step:
        wanted = (mass * chain.mass_factor(reco, variables))[mass > 0]
        parts.append(f"the mass by {_rms_and_worst(found.mass[mass > 0] / wanted - 1, '.2%')}")
    if chain.eta_correction:
        misses = found.eta - chain.eta_correction(calibrated, eta)
        parts.append(f"eta by {_rms_and_worst(misses, '.2g')}")
    return "; ".join(parts)
