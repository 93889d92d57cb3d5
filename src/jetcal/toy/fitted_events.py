"""The jets of toy events whose model is a calibration.

Each takes its features from a random jet of the fit with a similar pT, so they go together as they
did there.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jetcal.base.arrays import Floats
from jetcal.calibration.chain import Chain
from jetcal.config.settings import SampleSettings

# A calibration keeps few jets, so their eta is blurred to fill the gaps between them.
_ETA_BLUR = 0.05

Columns = Mapping[str, NDArray[Any]]
"""Values by the usual name of a variable, such as ``eta`` or ``rho``."""


def _draw_variables(chain: Chain, truth: Floats, rng: np.random.Generator) -> dict[str, Floats]:
    """A single curve keeps no jets, so each then gets the middle of a random region."""
    if chain.typical_jets:
        return chain.typical_jets.draw(truth, rng)
    regions = chain.last.regions
    middles = [regions[index].middle for index in range(regions.count)]
    picked = rng.integers(regions.count, size=len(truth))
    return {name: np.array([m[name] for m in middles], float)[picked] for name in regions.names}


@dataclass(frozen=True)
class FittedJets:
    """Truth jets, with the `variables` that were drawn for them."""

    chain: Chain
    truth: Floats
    variables: dict[str, Floats]

    @classmethod
    def drawn(cls, chain: Chain, truth: Floats, rng: np.random.Generator) -> "FittedJets":
        return cls(chain, truth, _draw_variables(chain, truth, rng))

    def _drawn(self, meaning: str) -> Floats | None:
        names = [name for name in self.variables if self.chain.meaning_of(name) == meaning]
        return self.variables[names[0]] if names and len(self.truth) else None

    def eta_or(self, usual: Floats, rng: np.random.Generator) -> Floats:
        """That of the jets of the fit, if the calibration has kept it."""
        eta = self._drawn("eta")
        if eta is None and (unsigned := self._drawn("abseta")) is not None:
            eta = unsigned * np.sign(usual)
        if eta is None or self.chain.typical_jets is None:
            return usual
        return np.where(np.isnan(eta), usual, rng.normal(np.nan_to_num(eta), _ETA_BLUR))

    def overwrite_pileup(self, of_events: Columns, rng: np.random.Generator) -> None:
        """Give each event the values of a random jet, where the calibration depends on them."""
        events = len(next(iter(of_events.values())))
        picked = rng.integers(max(len(self.truth), 1), size=events)
        for meaning, branch in of_events.items():
            if (values := self._drawn(meaning)) is not None:
                branch[:] = np.nan_to_num(values[picked])

    def raw(self, scores: Floats, known: Columns) -> Floats:
        """The raw values. What the event has settled is `known`, and replaces what was drawn."""
        known = {**known, "abseta": np.abs(known["eta"])}
        variables = {
            name: np.asarray(known.get(self.chain.meaning_of(name), drawn), np.float64)
            for name, drawn in self.variables.items()
        }
        return self.chain.raw_quantile(self.truth, scores, variables)

    def branches(self, known: Columns, fakes: int) -> dict[str, NDArray[np.float32]]:
        """The other variables, for these jets and then for `fakes` that repeat them.

        A feature has the name of the branch that it was read from, so one command reads both files.
        """
        settings = self.chain.provenance.settings
        sources = settings.feature if isinstance(settings, SampleSettings) else {}
        branches = {}
        for variable, values in self.variables.items():
            meaning = self.chain.meaning_of(variable)
            if meaning not in (*known, "abseta"):
                source = sources.get(variable, "")
                name = source if re.fullmatch(r"Jet_\w+", source) else meaning
                member = re.sub(r"\W", "_", name).removeprefix("Jet_")
                branches[member] = np.resize(values, len(values) + fakes).astype(np.float32)
        return branches
