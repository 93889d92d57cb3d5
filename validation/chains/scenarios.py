"""A sharp detector, a sample, and the options that it is calibrated with."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from validation.chains import detectors
from validation.scenarios import even_in_log, falling, signed, slices

USUAL_PILEUP, HIGH_PILEUP, NARROW_PILEUP = (2, 50), (35, 65), (27, 33)


@dataclass(frozen=True)
class Scenario:
    """Every scenario has `--offset --feature eta`, and `options` besides.

    `kept` takes the jets, their raw values and their corrected ones, and says which are stored.
    """

    name: str
    detector: Callable
    spectrum: Callable = even_in_log
    pileup: tuple[float, float] = USUAL_PILEUP
    kept: Callable | None = None
    options: dict = field(default_factory=dict)

    @property
    def is_available(self):
        return self.detector is not detectors.official or detectors.OFFICIAL_FILE.exists()


def _forward_cut(jets, raw, corrected):
    return (raw > 40) | (np.abs(jets.eta) < 3.2)


def _forward_cut_on_corrected(jets, raw, corrected):
    return (corrected > 30) | (np.abs(jets.eta) < 2.7)


def _stored_cut(jets, raw, corrected):
    return corrected > 15


def _both_cuts(*jets):
    return _stored_cut(*jets) & _forward_cut_on_corrected(*jets)


_WITH_PHI = {"feature": ["eta", "phi"]}
_STORED = {"threshold_on": "corrected"}
_TYPED = {**_STORED, "cut": "corrected > 30 || abs(eta) < 2.7"}
_BY_ETA = {"by": "abseta=0,1.3,2.5,4.7", **_WITH_PHI}

SCENARIOS = (
    Scenario("smooth", detectors.smooth),
    Scenario("cracks", detectors.cracks),
    Scenario("steps", detectors.steps),
    Scenario("official", detectors.official),
    Scenario("dead patches, with phi", detectors.dead_patch, options=_WITH_PHI),
    Scenario("forward cut", detectors.steps, falling, kept=_forward_cut),
    Scenario("forward cut on corrected pT", detectors.cracks, kept=_forward_cut_on_corrected),
    Scenario("the same, typed", detectors.cracks, options=_TYPED),
    Scenario("stored cut", detectors.official, falling, kept=_stored_cut, options=_STORED),
    Scenario("high pileup", detectors.cracks, pileup=HIGH_PILEUP),
    Scenario("narrow pileup", detectors.steps, pileup=NARROW_PILEUP),
    Scenario("pT-hat slices", detectors.cracks, slices),
    Scenario("negative weights", detectors.official, signed),
    Scenario("by eta, with phi", detectors.cracks, options=_BY_ETA),
    Scenario(
        "official, slices, both cuts, high pileup",
        detectors.official,
        slices,
        HIGH_PILEUP,
        _both_cuts,
        _STORED,
    ),
    Scenario(
        "patches, negative weights, stored cut",
        detectors.dead_patch,
        signed,
        kept=_stored_cut,
        options=_STORED | _WITH_PHI,
    ),
)
