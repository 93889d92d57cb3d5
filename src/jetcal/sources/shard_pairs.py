"""The pairs inside histogram files as the source of a study with features."""

from collections.abc import Callable, Sequence
from typing import Any

from jetcal.base.errors import JetcalError
from jetcal.execution.engine import Engine
from jetcal.execution.job import Task
from jetcal.response.histogram_set import RAW, HistogramSet
from jetcal.response.pairs import Pairs
from jetcal.sources.histogram_files.stored_pairs import StoredPairs
from jetcal.sources.histograms import HistogramSource
from jetcal.sources.pairs.existing_correction import ExistingCorrection
from jetcal.sources.pairs.kept_pairs import KeptPairs
from jetcal.sources.pairs.source import PairSource


class ShardPairSource(PairSource):
    """The first pass was made by `jetcal fill`, and the others run on the pairs that it stored."""

    def __init__(self, histograms: HistogramSource) -> None:
        self._histograms, self.binning, self.record = (
            histograms,
            histograms.binning,
            histograms.record,
        )
        stored, chunks = StoredPairs.survey(histograms.files)
        if not chunks and histograms.fill_raw(Engine())[RAW].sums.any():
            raise JetcalError(
                f"{histograms.files[0]} holds no single jets, which feature, offset and after "
                "need; derive from the ntuples, or from the files of `jetcal fill`"
            )
        self.after = ExistingCorrection.named(self.settings.after)
        self._pairs = KeptPairs(stored.read, chunks, "many")

    def config(self) -> dict[str, Any]:
        return self._histograms.config()

    @property
    def files(self) -> Sequence[str]:
        return self._histograms.files

    def pairs_of(self, engine: Engine) -> tuple[Callable[[Any], Pairs], Sequence[Task]]:
        return self._pairs.pairs_of(engine)

    def fill_raw(self, engine: Engine) -> HistogramSet:
        return self._histograms.fill_raw(engine)

    def close(self) -> None:
        self._pairs.close()
