"""A finished study."""

from dataclasses import dataclass, replace
from typing import Any

from jetcal.base.display import Displayed, Sheet
from jetcal.calibration.calibration import Calibration, data_of
from jetcal.calibration.data import CalibrationData
from jetcal.calibration.validity import INSIDE, describe_counts
from jetcal.response.pairs import CutFlow
from jetcal.study.closure_table import ClosureTable
from jetcal.study.tally import Tally
from jetcal.study.verdict import Verdict

CLOSURE_SAMPLES = {
    "independent": "Closure is measured on jets that had no part in the fit.",
    "held_out": "Closure is measured on held-out events, which had no part in the fit.",
    "same": "Closure is measured on the jets that made the calibration, which flatters it; "
    "use holdout for a fair test.",
}
_CARRIED = " It comes from histograms carried through the calibration, not from single jets."


@dataclass(frozen=True, repr=False, eq=False)
class Study(Displayed):
    """The result of `jetcal.run_toy`, `jetcal.derive_files` or `jetcal.closure_files`.

    Attributes
    ----------
    calibrations
        By estimator.
    closure_sample
        ``independent``, ``held_out`` or ``same``: the jets that closure was measured on.
    jet_by_jet
        False if the input was histograms, which were carried through the calibration whole.
    cutflow
        Counts by kind of object, then by fate.
    skipped
        Input that could not be read and was passed over on request.
    command, config
        The command and the configuration that repeat the study.
    """

    calibrations: dict[str, Calibration]
    closure: ClosureTable
    verdict: Verdict
    warnings: list[str]
    closure_sample: str
    jet_by_jet: bool
    cutflow: CutFlow
    inputs: list[dict[str, Any]]
    skipped: list[str]
    command: list[str]
    config: dict[str, Any]
    _tally: Tally
    _record: dict[str, Any]

    def _sheet(self) -> Sheet:
        warnings = [f"Warning: {warning}" for warning in self.warnings]
        notes = [*method_notes(self), closure_note(self), *validity_notes(self)]
        notes += [*warnings, self.verdict.message]
        return replace(self.closure._sheet(), notes=notes)


def closure_note(study: Study) -> str:
    return CLOSURE_SAMPLES[study.closure_sample] + ("" if study.jet_by_jet else _CARRIED)


def validity_notes(study: Study) -> list[str]:
    """How many pairs lie beyond the edges of each calibration, if any do."""
    counted = ((name, study.cutflow[validity_key(name)]) for name in study.calibrations)
    return [
        describe_counts(data_of(study.calibrations[name]), counts, f"pairs for the {name}")
        for name, counts in counted
        if counts[INSIDE] < sum(counts.values())
    ]


def validity_key(estimator: str) -> str:
    """Under which a study's cut flow has its pairs by where they lie for this calibration."""
    return f"pairs, for the {estimator} calibration"


def describe_method(calibration: CalibrationData) -> list[str]:
    """What a fitted method gained, and what that cost, in the region where each is largest."""
    figures = [part.outcome.figures for part in calibration.parts]
    fitted = [entry for entry in figures if "resolution_cost" in entry]
    if not fitted:
        return []
    before, after, cost = (
        max(entry[key] for entry in fitted)
        for key in ("non_closure_plain", "non_closure", "resolution_cost")
    )
    parameters = ""
    if len(figures) == 1 and "a1" in fitted[0]:
        parameters = " with " + ", ".join(f"{a} = {fitted[0][a]:.4g}" for a in ("a1", "a2", "a3"))
    return [
        f"{calibration.estimator.name}: method {calibration.method}{parameters} takes the largest "
        f"non-closure in the fit from {before:.2%} to {after:.3%}, and widens the resolution by "
        f"at most {max(cost, 0):.1%} of itself."
    ]


def method_notes(study: Study) -> list[str]:
    return [note for cal in study.calibrations.values() for note in describe_method(data_of(cal))]
