"""One sample of a scenario: its calibration held against the truth, and the verdict put to test."""

import re
import warnings
from dataclasses import dataclass

import numpy as np

import jetcal
from jetcal.calibration.calibration import chain_of
from validation.chains.detectors import centre_of_noise, draw_jets, noise
from validation.chains.scenarios import SCENARIOS
from validation.runs import ERRORS, FRACTION

ESTIMATORS = ("median", "mean", "mode")
TOLERANCE, HOLDOUT = 0.01, 0.3
# A planted error lies beyond the tolerance by a number of its errors between these.
PLANTED_ERRORS = (7, 10)
# The error of each centre of N Gaussian jets, in units of σ / √N.
_NOISE_OF_CENTRE = {"mean": 1.0, "median": 1.25, "mode": 1.45}
# A planted error covers a share of the jets between these, and at least the third number of them.
# The narrowest are 0.03 wide in eta.
_PLANTED_SHARES, _FEWEST_PLANTED = (0.005, 0.2), 150
_FRESH_JETS, _MOST_CLOSURE_JETS = 50_000, 200_000
NOTABLE_SOURCE = 0.005


@dataclass(frozen=True)
class Run:
    scenario: int
    jets: int
    seed: int

    @property
    def estimator(self):
        return ESTIMATORS[self.seed % len(ESTIMATORS)]


@dataclass(frozen=True)
class Outcome:
    """Shares of fresh jets, and verdicts.

    Attributes
    ----------
    wrong, silently_wrong
        Off by both 1% and four errors; and the same where no warning covers them.
    large_source
        With a NonClosure above 0.5%.
    right_fails
        The verdict failed on jets for which the calibration is exactly right.
    planted
        For an error planted in one variable, and for one in two: how many errors it lies beyond
        the tolerance, and whether the verdict failed.
    """

    run: Run
    wrong: float
    silently_wrong: float
    rms_miss: float
    large_source: float
    right_fails: bool
    planted: tuple[tuple[float, bool], ...]


def _columns(jets, raw, **more):
    return {"truth": jets.truth, "reco": raw, "weight": jets.weight, **jets.variables, **more}


def _measured(rng, scenario, size):
    """The jets that are stored, as the columns of an ntuple."""
    jets = draw_jets(rng, scenario.spectrum, scenario.pileup, size)
    raw = jets.raw(scenario.detector, noise(rng, len(jets.truth)))
    corrected = (raw - jets.offset) / scenario.detector(jets.truth, jets.eta, jets.phi)
    kept = scenario.kept(jets, raw, corrected) if scenario.kept else slice(None)
    return jets[kept], _columns(jets[kept], raw[kept], corrected=corrected[kept])


def _in_places(text, jets):
    """The jets in any of the ranges that a warning names, such as `eta 3 to 4.7`."""
    inside = np.zeros(len(jets.truth), dtype=bool)
    for name, start, end in re.findall(
        r"(\|eta\||eta|phi|rho) (below|above|\S+ to) (-?[\d.]+)", text
    ):
        values = np.abs(jets.eta) if name == "|eta|" else jets.variables[name]
        is_below = values < float(end)
        if start.endswith("to"):
            inside |= is_below & (values >= float(start.split()[0]))
        else:
            inside |= is_below == (start == "below")
    return inside


def _warned_of(study, jets):
    """The jets that a threshold is said to bias, and those where a crack is said not to show."""
    warned = np.zeros(len(jets.truth), dtype=bool)
    for text in study.warnings:
        if reach := re.search(r"(?:bins|jets) below truth (?:[\d.]+ to )?(\d+\.?\d*)", text):
            inside = _in_places(text, jets) if "depends on" in text else True
            warned |= inside & (jets.truth < float(reach[1]))
        elif "too few jets to show a" in text:
            warned |= _in_places(text, jets)
    return warned


def _planted(rng, jets, names, estimator, errors):
    """A shift in a random box of these variables, with a random sign."""
    share = np.exp(rng.uniform(*np.log(_PLANTED_SHARES)))
    share = max(share, _FEWEST_PLANTED / len(jets.truth)) ** (1 / len(names))
    inside = np.ones(len(jets.truth), dtype=bool)
    for name in names:
        start = rng.uniform(0, 1 - share)
        low, high = np.quantile(jets.variables[name], [start, start + share])
        inside &= (jets.variables[name] >= low) & (jets.variables[name] <= high)
    # As if the estimator were run on all jets of the box together.
    width = np.mean(1 / jets.resolution[inside]) ** -1
    width = np.sqrt(np.mean(jets.resolution[inside] ** 2)) if estimator == "mean" else width
    error = _NOISE_OF_CENTRE[estimator] * width / np.sqrt(inside.sum())
    return rng.choice([-1, 1]) * (TOLERANCE + errors * error) * inside


def _fails(calibration, jets, calibrated):
    """The verdict on jets that the calibration takes to these very values."""
    raw = calibrated * calibration.response(calibrated, **jets.variables)
    columns = _columns(jets, raw, corrected=calibrated)
    options = {"weight": "1", "cut": "truth > 0", "reco_threshold": "none", "threads": 1}
    study = jetcal.closure_files(calibration, columns, tolerance=TOLERANCE, **options)
    return not study.verdict.passed


def _verdicts(rng, run, calibration):
    scenario = SCENARIOS[run.scenario]
    jets = draw_jets(rng, scenario.spectrum, scenario.pileup, min(run.jets, _MOST_CLOSURE_JETS))
    jets = jets[
        chain_of(calibration).is_fitted(jets.truth, jets.variables | {"abseta": abs(jets.eta)})
    ]
    scatter = jets.resolution * (noise(rng, len(jets.truth)) - centre_of_noise(run.estimator))
    right = np.maximum(1 + scatter, 0.01)
    second = "phi" if "phi" in calibration.variables else "rho"
    verdicts = [_fails(calibration, jets, jets.truth * right)]
    for names in (["eta"], ["eta", second]):
        errors = rng.uniform(*PLANTED_ERRORS)
        wrong = np.maximum(right + _planted(rng, jets, names, run.estimator, errors), 0.01)
        verdicts.append((errors, _fails(calibration, jets, jets.truth * wrong)))
    return verdicts


def calibrate(rng, run):
    scenario = SCENARIOS[run.scenario]
    options = {"offset": True, "feature": "eta", "weight": "weight"} | scenario.options
    _, columns = _measured(rng, scenario, run.jets)
    return jetcal.derive_files(
        columns, **options, estimator=run.estimator, holdout=HOLDOUT, threads=1
    )


def judge(run, with_verdicts=True):
    scenario = SCENARIOS[run.scenario]
    rng = np.random.default_rng([run.seed, run.scenario, run.jets])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jetcal.JetcalWarning)
        study = calibrate(rng, run)
        calibration = study.calibrations[run.estimator]
        jets, _ = _measured(rng, scenario, _FRESH_JETS)
        centre = jets.raw(scenario.detector, centre_of_noise(run.estimator))
        miss = np.abs(calibration.apply(centre, **jets.variables) / jets.truth - 1)
        band = calibration.error(centre, **jets.variables) / jets.truth
        right_fails, *planted = _verdicts(rng, run, calibration) if with_verdicts else [False]
    wrong = ~(miss <= np.maximum(FRACTION, ERRORS * band))
    source, some = chain_of(calibration).non_closure, jets[:2000]
    sizes = np.array(list(map(source, some.eta, some.truth)))
    return Outcome(
        run,
        wrong=float(wrong.mean()),
        silently_wrong=float((wrong & ~_warned_of(study, jets)).mean()),
        rms_miss=float(np.sqrt(np.mean(miss**2))),
        large_source=float(np.mean(sizes > NOTABLE_SOURCE)),
        right_fails=right_fails,
        planted=tuple(planted),
    )
