"""Ntuples as the source of a study."""

import threading
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from jetcal.ntuple.chunks import Chunk
from jetcal.ntuple.dataset import Dataset, open_dataset
from jetcal.ntuple.options import InputOptions
from jetcal.ntuple.presets import PRESETS
from jetcal.response.pairs import Pairs
from jetcal.response.regions import Regions
from jetcal.study.engine import Engine
from jetcal.study.pair_source import PairSource, choose_binning
from jetcal.study.settings import FileSettings
from jetcal.study.source import WHOLE, Shard, new_record
from jetcal.study.tally import Tally

CACHE_BYTES = 300 << 20

# The cells must be known before any jet is, so that shards add up. With many regions their
# range is cut to what colliders produce, to save memory.
_MANY_REGIONS = 16
_WIDE_RANGE, _COLLIDER_RANGE = (0.1, 9e6), (1.0, 9e3)


class _Cache:
    """Keeps what the first pass reads, as far as it fits, and gives it up to the second."""

    def __init__(self, dataset: Dataset) -> None:
        self._dataset, self._room = dataset, CACHE_BYTES
        self._kept: dict[int, Pairs] = {}
        self._lock = threading.Lock()

    def read_and_keep(self, chunk: Chunk) -> Pairs:
        pairs = self._dataset.read(chunk)
        with self._lock:
            self._room -= pairs.nbytes
            if self._room >= 0:
                self._kept[id(chunk)] = pairs
        return pairs

    def take(self, chunk: Chunk) -> Pairs:
        return self._kept.pop(id(chunk), None) or self._dataset.read(chunk)


def _departures(options: InputOptions) -> dict[str, Any]:
    """The options that differ from what would be detected, which other layouts can do without."""
    usual: dict[str, Any] = {"skip_bad_files": options.skip_bad_files}
    if preset := PRESETS.get(options.preset or ""):
        usual |= {
            **preset.required,
            **preset.optional,
            "unit": preset.unit,
            "preset": options.preset,
        }
    typed = options.model_dump(exclude_defaults=True)
    return {key: value for key, value in typed.items() if value != usual.get(key)}


class NtupleSource(PairSource):
    def __init__(self, settings: FileSettings, shard: Shard = WHOLE, cached: bool = True) -> None:
        many = Regions.from_edges(settings.by).count > _MANY_REGIONS
        self.settings = settings
        self.binning = choose_binning(settings, *(_COLLIDER_RANGE if many else _WIDE_RANGE))
        given = settings.input_options()
        self._dataset = dataset = open_dataset(settings.files, given, list(settings.by), shard)
        self._cache = _Cache(dataset) if cached else None
        self.tasks = dataset.chunks
        self.config = {
            **settings.model_dump(exclude_none=True, exclude=set(InputOptions.model_fields)),
            **dataset.options.model_dump(exclude_none=True),
            "files": dataset.files,
        }
        self.record = new_record(
            self.config,
            shard,
            inputs=dataset.inputs,
            warnings=dataset.warnings,
            given=_departures(given),
            known_cuts=asdict(dataset.plan.known_cuts),
        )

    def reader(self, engine: Engine, again: bool) -> Callable[[Any], Pairs]:
        if self._cache is None or engine.client is not None:
            return self._dataset.read
        return self._cache.read_and_keep if again else self._cache.take

    def _run(self, engine: Engine, stage: str, raw: bool, calibrations: Any) -> Tally:
        tally = super()._run(engine, stage, raw, calibrations)
        tally.skipped[:0] = self._dataset.skipped
        return tally

    def close(self) -> None:
        self._cache = None
        self._dataset.close()
