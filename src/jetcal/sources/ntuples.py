"""Ntuples as the source of a study."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

from jetcal.base.errors import JetcalError
from jetcal.base.flavours import FLAVOUR
from jetcal.calibration.chain import Chain
from jetcal.config.input_options import InputOptions
from jetcal.config.presets import PRESETS
from jetcal.config.provenance import Provenance
from jetcal.config.settings import FileSettings
from jetcal.execution.engine import Engine
from jetcal.execution.job import Task
from jetcal.ntuple.dataset import open_dataset
from jetcal.response.histogram_set import HistogramSet
from jetcal.response.pairs import Pairs
from jetcal.response.regions import Regions
from jetcal.sources.histogram_files.record import WHOLE, FillRecord, Shard
from jetcal.sources.pairs.existing_correction import ExistingCorrection
from jetcal.sources.pairs.kept_pairs import KeptPairs
from jetcal.sources.pairs.profiles import WATCHED_VARIABLES
from jetcal.sources.pairs.source import PairSource, choose_binning

# The cells must be known before any jet is, so that shards add up. With many regions their
# range is cut to what colliders produce, to save memory.
_MANY_REGIONS = 16
_WIDE_RANGE, _COLLIDER_RANGE = (0.1, 9e6), (1.0, 9e3)


def _departures_from_preset(options: InputOptions) -> InputOptions:
    """The options that differ from the preset's. Only these suit files of another layout too."""
    usual: dict[str, Any] = {"skip_bad_files": options.skip_bad_files}
    if preset := PRESETS.get(options.preset or ""):
        usual |= {**preset.required, **preset.optional}
        usual |= {"unit": preset.unit, "preset": options.preset}
    typed = options.model_dump(exclude_defaults=True)
    return InputOptions.parse({key: v for key, v in typed.items() if v != usual.get(key)})


class NtupleSource(PairSource):
    """Ntuples to derive a calibration from, or to measure the closure of `chains` on.

    With `histograms_only`, they are read just once and for nothing but the raw histograms.
    """

    def __init__(
        self,
        settings: FileSettings,
        shard: Shard = WHOLE,
        chains: Sequence[Chain] = (),
        after: ExistingCorrection | None = None,
        histograms_only: bool = False,
        engine: Engine | None = None,
    ) -> None:
        if settings.axes:
            raise JetcalError("axes describes a histogram, and the input is an ntuple")
        many = Regions.from_edges(settings.by).count > _MANY_REGIONS
        self.binning = choose_binning(settings, *(_COLLIDER_RANGE if many else _WIDE_RANGE))
        self.after, given = after or ExistingCorrection(), settings.input_options()
        needed = [*settings.by, *settings.feature, *self.after.variables]
        needed += [name for chain in chains for name in chain.variables]
        needed += ["rho", "area", "eta"] if settings.offset else []
        watched = [] if histograms_only else list(WATCHED_VARIABLES)
        if settings.has_earlier_steps or any(chain.earlier for chain in chains):
            watched.append(FLAVOUR)
        self._dataset = dataset = open_dataset(
            settings.files,
            given,
            needed,
            shard,
            if_known=watched,
            map_in_order=partial((engine or Engine()).map, "opening files"),
        )
        # The closure of a smooth chain looks for thresholds in a second pass, unless it is a shard.
        looks_again = shard == WHOLE and any(chain.smooth_in for chain in chains)
        if histograms_only or (chains and not looks_again):
            self._pairs = KeptPairs(dataset.read, dataset.chunks, "one")
        else:
            passes: Literal["two", "many"] = "many" if settings.has_earlier_steps else "two"
            self._pairs = KeptPairs(dataset.read, dataset.chunks, passes)
        resolved = settings.model_copy(update={**dict(dataset.options), "files": dataset.files})
        handed_on = given.model_copy(
            update={"dr": dataset.options.dr, "friend": dataset.options.friend}
        )
        provenance = Provenance(resolved, tuple(dataset.inputs), _departures_from_preset(handed_on))
        self.record = replace(
            FillRecord.of_shard(provenance, shard),
            warnings=tuple(dataset.warnings),
            known_cuts=dataset.plan.known_cuts,
        )

    @property
    def files(self) -> Sequence[str]:
        return self._dataset.paths

    def config(self) -> dict[str, Any]:
        """max_dr is left out where it has no effect, since stating it would cut on a stored dR."""
        config, quantities = super().config(), self._dataset.plan.quantities
        if not (quantities.matched or self._dataset.options.dr):
            del config["max_dr"]
        return config

    def pairs_of(self, engine: Engine) -> tuple[Callable[[Any], Pairs], Sequence[Task]]:
        return self._pairs.pairs_of(engine)

    def _fill(self, engine: Engine, stage: str, raw: bool, chains: Sequence[Chain]) -> HistogramSet:
        filled = super()._fill(engine, stage, raw, chains)
        filled.skipped[:0] = self._dataset.skipped
        return filled

    def close(self) -> None:
        self._pairs.close()
        self._dataset.close()
