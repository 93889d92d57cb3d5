"""Cuts on the other one of pT and mass, which bias both.

FatJets are stored from 170 GeV on. Just below that true pT, only those that fluctuated upwards are
left, and their mass is too high as well. A selection on a *true* value biases nothing, so the jets
are left out by their true pT, from where the cut no longer matters. Likewise for a cut on the mass.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jetcal.base.findings import Finding
from jetcal.config.settings import SampleSettings
from jetcal.execution.engine import Engine
from jetcal.response.binning import automatic_binning
from jetcal.response.estimators.estimator import Estimator
from jetcal.response.odd_values import find_odd_values
from jetcal.response.pairs import MASS_RATIO, RECO_PT, TRUTH_MASS, TRUTH_PT, Pairs
from jetcal.response.regions import Regions
from jetcal.response.thresholds.finding import find_thresholds
from jetcal.response.thresholds.known import KnownCuts
from jetcal.response.thresholds.sharp import ENDS
from jetcal.sources.source import PairSource
from jetcal.sources.stream import Veto
from jetcal.sources.views import View

_RANGE = (0.1, 9e6)


def _in_pt(pairs: Pairs) -> Pairs:
    reco = pairs.variables[RECO_PT]
    seen = Pairs(pairs.variables[TRUTH_PT], reco, pairs.weight, pairs.event, stored=reco)
    return seen.rows(seen.truth > 0)


def _in_mass(pairs: Pairs) -> Pairs:
    with np.errstate(invalid="ignore"):
        reco = pairs.variables[MASS_RATIO] * pairs.reco
    seen = Pairs(pairs.variables[TRUTH_MASS], reco, pairs.weight, pairs.event)
    return seen.rows((seen.truth > 0) & (seen.reco > 0))


@dataclass(frozen=True)
class PartnerCut:
    veto: Veto
    warning: Finding


def find_partner_cut(
    source: PairSource, engine: Engine, estimators: Sequence[Estimator]
) -> PartnerCut | None:
    """A cut on pT in a study of the mass alone, or a sharp one on the mass beside the pT.

    The response of a mass is too far from a straight line for the test of a smeared cut.
    """
    if source.settings.reco_threshold == "none":
        return None
    is_of_mass = source.record.provenance.quantity == "mass"
    if is_of_mass and {TRUTH_PT, RECO_PT} <= set(source.variables):
        name = "pT"
        true_name = TRUTH_PT
        convert = _in_pt
    elif TRUTH_MASS in source.variables:
        name = "mass"
        true_name = TRUTH_MASS
        convert = _in_mass
    else:
        return None
    binning = automatic_binning(*_RANGE, Regions(), 1 if is_of_mass else source.binning.scale)
    view = View(source, f"cuts on the {name}", convert, binning, SampleSettings())
    histogram = view.fill_raw(engine).fitted
    odd = find_odd_values(histogram.reco_values, histogram.unweighted_cells(0))
    known = KnownCuts(stored=f"the reco {name}")
    (found,) = find_thresholds(histogram, "auto", known, odd, sharp_only=not is_of_mass)
    # The estimators share their jets, so the one that is most sensitive to a cut decides.
    estimator = min(estimators, key=lambda each: np.ptp(found.sound_cells(each, binning.cells)))
    first, stop = found.sound_cells(estimator, binning.cells)
    low, high = np.array([-np.inf, *binning.edges[1:-1], np.inf])[[first, stop]].tolist()
    cuts = [cut for side in ENDS if (cut := found.strongest(side, estimator))]
    if not cuts or first == stop:
        return None
    edges = sorted({-np.inf, low, high, np.inf})
    is_kept = np.array(edges[:-1]) == low
    slices = Regions.from_edges({true_name: edges})
    veto = Veto(slices, np.where(is_kept, 0, np.inf), np.full(len(is_kept), np.inf), False)
    values = " and ".join(f"{float(f'{cut.value:.3g}'):g}" for cut in cuts)
    ends = {"low": f"below {low:g}", "high": f"above {high:g}"}
    return PartnerCut(
        veto,
        Finding(
            "partner_cut",
            f"a cut on the reco {name} near {values} GeV biases the jets with a true {name} "
            f"{' or '.join(ends[cut.side] for cut in cuts)} GeV; they are left out, so their "
            "calibration is extrapolated. If there is none, give --reco-threshold none",
        ),
    )
