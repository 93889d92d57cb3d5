"""Histogram files as the source of a study."""

from collections.abc import Mapping, Sequence
from typing import Any

from jetcal.base.errors import JetcalError
from jetcal.calibration.data import CalibrationData
from jetcal.study.engine import Engine
from jetcal.study.gathering import gather_over
from jetcal.study.merging import merge_files, missing_shards
from jetcal.study.settings import ANALYSIS_KEYS, FileSettings, ToySettings
from jetcal.study.source import Source, calibration_digests
from jetcal.study.tally import FIT, RAW, Tally


class HistogramSource(Source):
    """The jets were histogrammed earlier, so only the settings of the analysis can change."""

    def __init__(self, paths: list[str], given: Mapping[str, Any]) -> None:
        self._file = merge_files(paths)
        self.binning, self.record = self._file.binning, dict(self._file.record)
        filled = self.record["config"]
        kind = FileSettings if "files" in filled else ToySettings
        given = {key: value for key, value in given.items() if key != "files"}
        self.settings = kind.parse(gather_over(filled, given))
        for key in set(given) - ANALYSIS_KEYS:
            if getattr(self.settings, key) != filled.get(key):
                raise JetcalError(
                    f"{paths[0]} was filled with {key} = {filled.get(key)!s:.80}, which cannot "
                    "change now; fill it again"
                )
        analysis = self.settings.model_dump(include=set(ANALYSIS_KEYS), exclude_none=True)
        self.config = {**analysis, "files": paths}
        if missing := missing_shards(self.record):
            self.record["warnings"] = [*self.record["warnings"], missing]

    def _tally(self, calibrations: Sequence[CalibrationData]) -> Tally:
        """With those calibrated histograms that these very calibrations made."""
        tally, applied = self._file.tally(), self.record["calibrations"]
        matching = calibration_digests(calibrations).items() <= applied.items()
        if not (calibrations and matching):
            tally.histograms = {n: h for n, h in tally.histograms.items() if n in (RAW, FIT)}
        return tally

    def fill_raw(self, engine: Engine) -> Tally:
        return self._tally(())

    def add_calibrated(
        self, engine: Engine, tally: Tally, calibrations: Sequence[CalibrationData]
    ) -> None:
        """There are no single jets to calibrate."""

    def fill_calibrated(self, engine: Engine, calibrations: Sequence[CalibrationData]) -> Tally:
        tally, regions = self._tally(calibrations), self.binning.regions
        carried = set(tally.histograms) <= {RAW, FIT}
        for calibration in calibrations:
            named = set(calibration.regions.names) <= set(regions.names)
            bounds = map(regions.bounds, range(regions.count))
            if carried and not (
                named and None not in map(calibration.served_regions.containing, bounds)
            ):
                raise JetcalError(
                    "the histograms are not binned as the calibration is; fill them with "
                    "`jetcal fill --calibration`"
                )
        return tally
