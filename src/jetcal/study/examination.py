"""What a study finds out about its sample before it fits or judges anything."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from jetcal.base.findings import Finding
from jetcal.calibration.chain import Chain
from jetcal.execution.engine import Engine
from jetcal.features.thresholds import EvenSampleTaker, FeatureThresholdSearch
from jetcal.response.estimators import estimator_named
from jetcal.response.estimators.estimator import Estimator
from jetcal.response.histogram_set import HistogramSet
from jetcal.response.odd_values import find_odd_values
from jetcal.response.pairs import Pairs
from jetcal.response.thresholds.finding import find_thresholds
from jetcal.response.thresholds.threshold import RegionThresholds
from jetcal.sources.source import PairSource, Source
from jetcal.sources.stream import VETOED
from jetcal.study.diagnostics.sample import sample_warnings, weight_warnings
from jetcal.study.diagnostics.thresholds import veto_warnings
from jetcal.study.partner_cuts import find_partner_cut


@dataclass(frozen=True)
class Examined:
    """The histograms without the jets that are vetoed, and the thresholds of each region."""

    filled: HistogramSet
    thresholds: list[RegionThresholds]
    warnings: list[Finding]

    @property
    def vetoed_pairs(self) -> int:
        return self.filled.cutflow.get("pairs", {}).get(VETOED, 0)


def _smooth_variables(source: PairSource, chains: Sequence[Chain]) -> list[str]:
    if chains:
        return list(dict.fromkeys(name for chain in chains for name in chain.smooth_in))
    settings = source.settings
    return list(dict.fromkeys([*settings.feature, *(["rho"] if settings.offset else [])]))


def _sound_cell_count(estimator: Estimator, cells: int, thresholds: RegionThresholds) -> int:
    first, stop = thresholds.sound_cells(estimator, cells)
    return stop - first


def examine(
    source: Source, engine: Engine, filled: HistogramSet, chains: Sequence[Chain] = ()
) -> Examined:
    """`filled` is from the first pass, which has applied any `chains` that exist already."""
    settings = source.settings
    setting = settings.reco_threshold
    known = source.record.known_cuts
    estimators = [chain.estimator for chain in chains] or [
        estimator_named(name, settings.core_window) for name in settings.estimator
    ]
    warnings = []
    if isinstance(source, PairSource) and (cut := find_partner_cut(source, engine, estimators)):
        filled = source.fill_again(engine, filled, [cut.veto], chains)
        warnings.append(cut.warning)
    histogram = filled.fitted
    cells = histogram.unweighted_cells(histogram.binning.regions.everything().members)
    odd = find_odd_values(histogram.reco_values, cells)
    thresholds = find_thresholds(histogram, setting, known, odd)
    names = _smooth_variables(source, chains) if isinstance(source, PairSource) else []
    if names and setting != "none":
        assert isinstance(source, PairSource)
        taker = EvenSampleTaker.of(histogram, source.settings)
        sample = source.stream.run_pass(engine, "looking for thresholds", taker)
        pairs = Pairs.from_columns(sample.to_arrays())
        found = FeatureThresholdSearch(
            pairs, histogram.binning, thresholds, estimators, setting, known, odd
        )
        found.run(names)
        if found.vetoes:
            filled = source.fill_again(engine, filled, found.vetoes, chains)
            histogram = filled.fitted
            # A veto only takes bias away, but the jets that it removes can feign a further cut.
            again = find_thresholds(histogram, setting, found.known, odd)
            most_cells = partial(_sound_cell_count, estimators[0], histogram.binning.cells)
            thresholds = [max(both, key=most_cells) for both in zip(again, thresholds, strict=True)]
            warnings += veto_warnings(found.vetoes, filled.cutflow["pairs"][VETOED])
    warnings += sample_warnings(histogram, odd, thresholds) + weight_warnings(histogram)
    return Examined(filled, thresholds, warnings)
