"""The jets of a source, seen with another quantity as their truth and reco.

A view is a source like any other, so the mass and eta are fitted and examined by the code that
does so for pT. It reads nothing itself: each of its passes is one over the jets of its parent.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic

from jetcal.calibration.steps.step import Step, apply_steps
from jetcal.config.provenance import Provenance
from jetcal.config.settings import SampleSettings
from jetcal.execution.engine import Engine
from jetcal.execution.job import Total
from jetcal.histograms.record import FillRecord
from jetcal.response.binning import Binning
from jetcal.response.pairs import Pairs
from jetcal.sources.source import PairSource
from jetcal.sources.stream import PairMeasurement, PairStream

Conversion = Callable[[Pairs], Pairs]


@dataclass(frozen=True)
class _Converted(Generic[Total]):
    convert: Conversion
    steps: Sequence[Step]
    measurement: PairMeasurement[Total]

    def empty(self) -> Total:
        return self.measurement.empty()

    def prepare(self, pairs: Pairs) -> Any:
        seen = self.convert(pairs)
        reco = apply_steps(self.steps, seen.reco, seen.variables)
        return self.measurement.prepare(replace(seen, reco=reco))

    def add(self, prepared: Any, total: Total) -> None:
        self.measurement.add(prepared, total)


class _ConvertedStream(PairStream):
    def __init__(self, parent: PairStream, name: str, convert: Conversion) -> None:
        self._parent = parent
        self._name = name
        self._convert = convert

    def run_pass(
        self,
        engine: Engine,
        stage: str,
        measurement: PairMeasurement[Total],
        steps: Sequence[Step] = (),
    ) -> Total:
        converted = _Converted(self._convert, steps, measurement)
        return self._parent.run_pass(engine, f"{self._name}: {stage}", converted)


class View(PairSource):
    """`name` tells its passes from all others. `convert` must be able to travel to a worker."""

    def __init__(
        self,
        parent: PairSource,
        name: str,
        convert: Conversion,
        binning: Binning,
        settings: SampleSettings,
    ) -> None:
        self.stream = _ConvertedStream(parent.stream, name, convert)
        self.binning = binning
        self.record = FillRecord.of_shard(Provenance(settings, parent.record.provenance.inputs))
