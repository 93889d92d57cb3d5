"""One sample of a scenario, calibrated with the defaults and held against its truth."""

import re
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import ndtr

from jetcal.config.run_options import Execution
from jetcal.config.settings import SampleSettings
from jetcal.execution.engine import start_engine
from jetcal.sources.arrays import ArraySource
from jetcal.study.run import run_study
from validation.detectors import TRUTH_GRID, centre, eta_scale
from validation.scenarios import SCENARIOS, Jets

# A bin is wrong if it is off by more than both of these.
FRACTION, ERRORS = 0.01, 4
# The default estimator has every second seed.
_ESTIMATORS = ("median", "mean", "median", "mode")


@dataclass(frozen=True)
class Run:
    scenario: int
    unmatched: bool
    jets: int
    regions: int
    seed: int

    @property
    def estimator(self):
        return _ESTIMATORS[self.seed % len(_ESTIMATORS)]


@dataclass(frozen=True)
class Outcome:
    """The *curve* is the calibration with its band, and a *point* the table's raw response.

    A run is silently wrong if a bin is wrong of which nothing warns. `chance` is the probability
    that Gaussian errors alone would make such a point wrong.
    """

    run: Run
    curve_wrong: bool
    curve_silently_wrong: bool
    point_silently_wrong: bool
    chance: float
    bin_lost: bool
    in_doubt: bool
    worst: str

    @property
    def curve_wrong_with_warning(self):
        return self.curve_wrong and not self.curve_silently_wrong


def calibrate(run):
    """The study, and the truth values of all its jets before any was lost."""
    scenario = SCENARIOS[run.scenario]
    rng = np.random.default_rng([run.seed, run.scenario, run.jets, run.regions])
    truth, weight = scenario.spectrum(rng, run.jets)
    raw, corrected = scenario.detector.measure(rng, truth)
    eta = rng.uniform(-5.191, 5.191, len(truth))
    options = {"estimator": run.estimator, "recover": run.unmatched and run.seed % 8 < 4}
    settings = SampleSettings.parse(options | {"by": "eta=cms" if run.regions > 1 else None})
    if run.regions > 1:
        edges = np.array(settings.by["eta"])
        raw = raw * eta_scale((edges[1:] + edges[:-1]) / 2)[np.searchsorted(edges, eta) - 1]
    kept = scenario.kept(Jets(rng, truth, raw, corrected, eta)) if scenario.kept else True
    reco = np.where(kept, scenario.stored(raw), np.nan)
    rows = slice(None) if run.unmatched else ~np.isnan(reco)
    weight = None if weight is None else weight[rows]
    variables = {"eta": eta[rows]} if run.regions > 1 else {}
    source = ArraySource(truth[rows], reco[rows], weight, variables, settings)
    with start_engine(Execution(threads=1)) as engine:
        return run_study(source, engine, jet_by_jet=False), truth[~np.isnan(reco)]


@cache
def _true_response(detector, estimator):
    return np.array([centre(shares, estimator) for shares in detector.shares])


def _true_in_bins(detector, estimator, truth, table):
    """The centre of all jets in each bin, which for a wide one is not that at its mean x."""
    truth = np.sort(truth[:200_000])

    @cache
    def in_bin(low, high):
        x = truth[slice(*np.searchsorted(truth, [low, high]))]
        x = x if len(x) else np.array([np.sqrt(low * high)])
        place = np.interp(np.log(x), np.log(TRUTH_GRID), np.arange(len(TRUTH_GRID)))
        jets = np.bincount(np.rint(place).astype(int))
        return centre(jets[jets > 0] @ detector.shares[np.flatnonzero(jets)], estimator)

    return np.array(list(map(in_bin, table["x_low"], table["x_high"])))


def _warned_of(study, table):
    """The bins that are marked as doubted, or lie in a range that a warning names."""
    warned = table["doubted"].copy()
    for warning in study.warnings:
        if rounded := re.match(r"reco is rounded .* below reco = ([\d.]+)", warning):
            warned |= table["x_low"] * table["response"] < float(rounded[1])
        if warning.startswith("dominant weights"):
            for low, high in re.findall(r"truth ([\d.]+) to ([\d.]+)", warning):
                warned |= (table["x"] > float(low)) & (table["x"] < float(high))
    return warned


def judge(run):
    scenario, (study, truth) = SCENARIOS[run.scenario], calibrate(run)
    table = study.closure.where(np.isin(study.closure["status"], ["ok", "recovered"]))
    eta = (table["eta_low"] + table["eta_high"]) / 2 if run.regions > 1 else np.zeros(len(table))
    scale = eta_scale(eta) if run.regions > 1 else 1
    x, calibration = table["x"], study.calibrations[run.estimator]

    true = scale * np.interp(x, TRUTH_GRID, _true_response(scenario.detector, run.estimator))
    miss = calibration.response(x, eta=eta) / true - 1
    band = calibration.response_error(x, eta=eta) / true
    wrongness = np.abs(miss) / np.maximum(FRACTION, ERRORS * band)
    silent = ~_warned_of(study, table)
    silently_wrong = silent & (wrongness > 1)
    k = int(np.argmax(wrongness * silently_wrong if silently_wrong.any() else wrongness))

    true = scale * _true_in_bins(scenario.detector, run.estimator, truth, table)
    allowed = np.maximum(FRACTION * true, ERRORS * table["response_error"])
    return Outcome(
        run,
        curve_wrong=bool((wrongness > 1).any()),
        curve_silently_wrong=bool(silently_wrong.any()),
        point_silently_wrong=bool((np.abs(table["response"] - true) > allowed)[silent].any()),
        chance=float(1 - np.prod(1 - 2 * ndtr(-allowed / table["response_error"])[silent])),
        bin_lost=bool(np.isin(study.closure["status"], ["threshold", "saturated"]).any()),
        in_doubt=bool(table["doubted"].any()),
        worst=f"{miss[k]:+.1%} ± {band[k]:.1%} at x {x[k]:.0f} ({table['status'][k]})",
    )
