"""Everything that a pass over the jets accumulates."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from jetcal.response.binning import Binning
from jetcal.response.histogram import PackedHistogram, ResponseHistogram
from jetcal.response.pairs import CutFlow, add_cutflow

RAW = "raw"
"""The jets that closure is measured on, before calibration."""

FIT = "fit"
"""The jets that the calibration is fitted to, where those are other jets."""


def calibrated_name(estimator: str) -> str:
    return f"calibrated_{estimator}"


def binning_of(name: str, binning: Binning) -> Binning:
    return binning if name in (RAW, FIT) else replace(binning, scale=1.0)


@dataclass(frozen=True)
class PackedTally:
    histograms: Mapping[str, PackedHistogram]
    cutflow: CutFlow
    skipped: list[str]

    def __add__(self, other: "PackedTally") -> "PackedTally":
        cutflow: CutFlow = {}
        for part in (self, other):
            add_cutflow(cutflow, part.cutflow)
        added = {name: packed + other.histograms[name] for name, packed in self.histograms.items()}
        return PackedTally(added, cutflow, [*self.skipped, *other.skipped])


@dataclass
class Tally:
    binning: Binning
    histograms: dict[str, ResponseHistogram]
    cutflow: CutFlow = field(default_factory=dict)
    skipped: list[str] = field(default_factory=list)

    @classmethod
    def empty(cls, binning: Binning, names: list[str]) -> "Tally":
        return cls(binning, {name: ResponseHistogram(binning_of(name, binning)) for name in names})

    @property
    def fitted(self) -> ResponseHistogram:
        return self.histograms[FIT if FIT in self.histograms else RAW]

    def pack(self) -> PackedTally:
        packed = {name: histogram.pack() for name, histogram in self.histograms.items()}
        return PackedTally(packed, self.cutflow, self.skipped)

    def add(self, other: PackedTally) -> None:
        for name, packed in other.histograms.items():
            self.histograms[name] += packed
        add_cutflow(self.cutflow, other.cutflow)
        self.skipped += other.skipped
