"""Histogram files as the source of a study."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from jetcal.base.errors import JetcalError
from jetcal.base.urls import without_credentials
from jetcal.calibration.chain import Chain, chain_fingerprints
from jetcal.config.resolve_settings import override
from jetcal.config.settings import ANALYSIS_KEYS
from jetcal.execution.engine import Engine
from jetcal.response.histogram_set import FIT, RAW, HistogramSet
from jetcal.sources.histogram_files.merging import merge_files
from jetcal.sources.source import Source


class HistogramSource(Source):
    """The jets were histogrammed earlier, so only the settings of the analysis can change."""

    def __init__(self, paths: list[str], given: Mapping[str, Any]) -> None:
        self._paths, self._file = paths, merge_files(paths)
        filled = self._file.record.settings
        given = {key: value for key, value in given.items() if key != "files"}
        settings = type(filled).parse(override(filled.as_dict(), given))
        for key in sorted(set(given) - ANALYSIS_KEYS):
            if getattr(settings, key) != getattr(filled, key):
                raise JetcalError(
                    f"{paths[0]} was filled with {key} = {getattr(filled, key)!s:.80}, which "
                    "cannot change now; fill it again"
                )
        self.binning, self.record = self._file.binning, self._file.record.with_settings(settings)
        if missing := self.record.missing_shards:
            self.record = replace(self.record, warnings=(*self.record.warnings, missing))

    def config(self) -> dict[str, Any]:
        analysis = self.settings.model_dump(include=set(ANALYSIS_KEYS), exclude_none=True)
        return {**analysis, "files": without_credentials(self._paths)}

    @property
    def files(self) -> Sequence[str]:
        return self._paths

    def _histograms(self, chains: Sequence[Chain]) -> HistogramSet:
        """The raw histograms, and the calibrated ones if these very chains made them."""
        filled = self._file.unpack()
        matching = chain_fingerprints(chains).items() <= self.record.calibrations.items()
        if not (chains and matching):
            filled.profiles = {}
            filled.histograms = {n: h for n, h in filled.histograms.items() if n in (RAW, FIT)}
        return filled

    def fill_raw(self, engine: Engine) -> HistogramSet:
        return self._histograms(())

    def add_calibrated(self, engine: Engine, filled: HistogramSet, chains: Sequence[Chain]) -> None:
        """There are no single jets to calibrate."""

    def fill_calibrated(self, engine: Engine, chains: Sequence[Chain]) -> HistogramSet:
        filled = self._histograms(chains)
        if not (filled.has_calibrated or all(map(self._has_one_curve_per_region, chains))):
            raise JetcalError(
                "the histograms are not binned as the calibration is; fill them with "
                "`jetcal fill --calibration`"
            )
        return filled

    def _has_one_curve_per_region(self, chain: Chain) -> bool:
        regions, served = self.binning.regions, chain.last.served_regions
        if chain.earlier or not set(served.names) <= set(regions.names):
            return False
        return None not in (served.containing(regions[k]) for k in range(regions.count))
