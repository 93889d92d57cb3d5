"""What happens to jets between the generator and the ntuple."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from validation.detectors import Detector

CALORIMETER = Detector()
LOW_PILEUP, HIGH_PILEUP = Detector(0.2, outliers=0.02), Detector(0.35, outliers=0.02)

_SLICE_EDGES = np.array([15, 30, 50, 80, 120, 170, 300, 470, 600, 800, 1000, 1400, 1800, 2400.0])


def _power_law(rng, jets, low, high, power):
    ends = np.power([low, high], 1.0 - power)
    return (ends[0] + rng.random(jets) * (ends[1] - ends[0])) ** (1 / (1 - power))


def _jets_of_events(rng, hard_scale, weight):
    """Six in ten jets lie near their event's pT-hat, and the others anywhere below it."""
    jets = len(hard_scale)
    leading = hard_scale * np.exp(rng.normal(-0.1, 0.2, jets))
    x = np.where(rng.random(jets) < 0.6, leading, 10 * (hard_scale / 10) ** rng.random(jets) ** 1.5)
    kept = (x > 10) & (x < 4000)
    return x[kept], weight[kept]


def falling(rng, jets):
    return _power_law(rng, jets, 10, 2000, 2), None


def even_in_log(rng, jets):
    return 10 * 300 ** rng.random(jets), None


def steeply_weighted(rng, jets):
    x, _ = even_in_log(rng, jets)
    return x, x**-7


def signed(rng, jets):
    weight = rng.lognormal(0, 0.5, jets) * np.where(rng.random(jets) < 0.2, -1, 1)
    return even_in_log(rng, jets)[0], weight


def slices(rng, jets):
    """Equally many events in each slice of pT-hat, with one weight for each slice."""
    low, high = _SLICE_EDGES[rng.integers(13, size=jets) + np.array([[0], [1]])]
    return _jets_of_events(rng, _power_law(rng, jets, low, high, 5.5), low**-4.5 - high**-4.5)


def flat(rng, jets):
    """Generated evenly in ln pT-hat, and weighted back."""
    hard_scale = 15 * 200 ** rng.random(jets)
    return _jets_of_events(rng, hard_scale, hard_scale**-4.5)


def leading_jets(rng, jets):
    """A truth spectrum with a turn-on of the generator's own, which mimics that of a cut."""
    return np.clip(
        _power_law(rng, jets, 20, 2000, 3) * np.exp(rng.normal(0, 0.25, jets)), 10, 3999
    ), None


@dataclass(frozen=True)
class Jets:
    rng: np.random.Generator
    truth: np.ndarray
    raw: np.ndarray
    corrected: np.ndarray
    eta: np.ndarray

    def chance(self, probability):
        return self.rng.random(len(self.truth)) < probability

    def matched(self, loss_at_10, length):
        """Matching fails more often at low truth, whatever the reco value."""
        return ~self.chance(loss_at_10 * np.exp((10 - self.truth) / length))


@dataclass(frozen=True)
class Scenario:
    """`kept` says which jets are reconstructed, and `stored` what is written for their raw value.

    `cuts` is whether bins may rightly be lost.
    """

    name: str
    spectrum: Callable
    detector: Detector = CALORIMETER
    kept: Callable[[Jets], np.ndarray] | None = None
    stored: Callable[[np.ndarray], np.ndarray] = np.asarray
    cuts: bool = False


def _cut(name, spectrum, detector, kept):
    return Scenario(name, spectrum, detector, kept, cuts=True)


SCENARIOS = (
    Scenario("no weights, no cut", falling, HIGH_PILEUP),
    Scenario("generator turn-on", leading_jets, LOW_PILEUP),
    Scenario("weights x^-7", steeply_weighted),
    Scenario("negative weights", signed, LOW_PILEUP),
    Scenario("pT-hat slices", slices),
    Scenario("flat pT-hat", flat, LOW_PILEUP),
    Scenario("slow matching loss", falling, kept=lambda j: j.matched(0.3, 15)),
    Scenario("fast matching loss", even_in_log, kept=lambda j: j.matched(0.6, 8)),
    Scenario("rounding to 1 GeV", falling, stored=np.round),
    Scenario(
        "saturation",
        even_in_log,
        stored=lambda raw: np.minimum(np.round(2 * raw) / 2, 1023.5),
        cuts=True,
    ),
    _cut("sharp cut", falling, CALORIMETER, lambda j: j.raw > 15),
    _cut(
        "sharp cut, matching loss",
        even_in_log,
        LOW_PILEUP,
        lambda j: (j.raw > 15) & j.matched(0.4, 10),
    ),
    _cut(
        "smeared cut",
        falling,
        CALORIMETER,
        lambda j: j.raw * j.rng.normal(1, 0.15, len(j.raw)) > 15,
    ),
    _cut(
        "varying cut", even_in_log, CALORIMETER, lambda j: j.raw > j.rng.uniform(10, 20, len(j.raw))
    ),
    _cut("cut on corrected pT", even_in_log, HIGH_PILEUP, lambda j: j.corrected > 15),
    _cut("the same, at 10 GeV", falling, LOW_PILEUP, lambda j: j.corrected > 10),
    _cut("the same, in slices", slices, LOW_PILEUP, lambda j: j.corrected > 15),
    _cut("forward cut", falling, CALORIMETER, lambda j: (j.raw > 15) | (np.abs(j.eta) < 2.964)),
)
