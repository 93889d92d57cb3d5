"""The response histograms of a study, raw and calibrated, with its cut flow."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jetcal.base.arrays import Floats
from jetcal.response.binning import Binning
from jetcal.response.histogram import PackedHistogram, ResponseHistogram
from jetcal.response.pairs import CutFlow, add_cutflow

RAW = "raw"
"""The jets that closure is measured on, before calibration."""

FIT = "fit"
"""The jets that the calibration is fitted to, where those are other jets."""

_PROFILES = "profiles/"


def calibrated_name(estimator: str) -> str:
    return f"calibrated_{estimator}"


def binning_of(name: str, binning: Binning) -> Binning:
    return binning if name in (RAW, FIT) else replace(binning, scale=1.0)


@dataclass(frozen=True)
class PackedHistogramSet:
    """A `HistogramSet` without its empty bins, as it is stored and sent between processes."""

    histograms: Mapping[str, PackedHistogram]
    cutflow: CutFlow
    skipped: list[str]
    profiles: Mapping[str, Floats] = field(default_factory=dict)

    def __add__(self, other: "PackedHistogramSet") -> "PackedHistogramSet":
        cutflow: CutFlow = {}
        for part in (self, other):
            add_cutflow(cutflow, part.cutflow)
        added = {name: packed + other.histograms[name] for name, packed in self.histograms.items()}
        profiles = {key: own + other.profiles[key] for key, own in self.profiles.items()}
        return PackedHistogramSet(added, cutflow, [*self.skipped, *other.skipped], profiles)


@dataclass
class HistogramSet:
    """Histograms by name.

    `skipped` lists the input that could not be read, with the reasons. `profiles` are the tables
    of `histograms.profiles`.
    """

    binning: Binning
    histograms: dict[str, ResponseHistogram]
    cutflow: CutFlow = field(default_factory=dict)
    skipped: list[str] = field(default_factory=list)
    profiles: dict[str, Floats] = field(default_factory=dict)

    @classmethod
    def empty(cls, binning: Binning, names: list[str]) -> "HistogramSet":
        return cls(binning, {name: ResponseHistogram(binning_of(name, binning)) for name in names})

    @property
    def fitted(self) -> ResponseHistogram:
        return self.histograms[FIT if FIT in self.histograms else RAW]

    @property
    def has_calibrated(self) -> bool:
        return not set(self.histograms) <= {RAW, FIT}

    def __getitem__(self, name: str) -> ResponseHistogram:
        return self.histograms[name]

    def pack(self) -> PackedHistogramSet:
        packed = {name: histogram.pack() for name, histogram in self.histograms.items()}
        return PackedHistogramSet(packed, self.cutflow, self.skipped, self.profiles)

    def add(self, other: PackedHistogramSet) -> None:
        for name, packed in other.histograms.items():
            self.histograms[name] += packed
        add_cutflow(self.cutflow, other.cutflow)
        self.skipped += other.skipped
        self.add_profiles(other.profiles)

    def add_profiles(self, profiles: Mapping[str, Floats]) -> None:
        for key, table in profiles.items():
            if key in self.profiles:
                self.profiles[key] += table
            else:
                self.profiles[key] = table.copy()

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        arrays = {"notes": np.array(json.dumps([self.cutflow, self.skipped]))}
        for name, packed in self.pack().histograms.items():
            own = {"index": packed.index, "contents": packed.contents, **packed.tables}
            arrays |= {f"{name}/{key}": values for key, values in own.items()}
        return arrays | {f"{_PROFILES}{key}": table for key, table in self.profiles.items()}

    def add_arrays(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        packed = {}
        for name in self.histograms:
            keys = [key for key in arrays if key.startswith(f"{name}/")]
            own = {key.removeprefix(f"{name}/"): arrays[key] for key in keys}
            packed[name] = PackedHistogram(own.pop("index"), own.pop("contents"), own)
        cutflow, skipped = json.loads(str(arrays["notes"]))
        self.add(PackedHistogramSet(packed, cutflow, skipped))
        keys = [key for key in arrays if key.startswith(_PROFILES)]
        self.add_profiles({key.removeprefix(_PROFILES): arrays[key] for key in keys})
