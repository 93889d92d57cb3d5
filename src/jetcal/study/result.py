"""A finished study."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jetcal.base.display import Displayed, Printout
from jetcal.base.findings import Finding
from jetcal.base.table import Table
from jetcal.calibration.calibration import Calibration, chain_of
from jetcal.calibration.chain import Chain
from jetcal.calibration.steps.binned import BinnedStep
from jetcal.calibration.validity import INSIDE, describe_counts
from jetcal.config.quantity import SYMBOLS
from jetcal.histograms.record import FillRecord
from jetcal.response.histogram_set import HistogramSet
from jetcal.response.pairs import CutFlow
from jetcal.study.cell_closure import NO_CELLS
from jetcal.study.closure_table import ClosureTable
from jetcal.study.distribution.prediction import Agreement
from jetcal.study.step_table import StepTable, describe_steps
from jetcal.study.verdict import Verdict

CLOSURE_SAMPLES = {
    "independent": "Closure is measured on jets that had no part in the fit.",
    "held_out": "Closure is measured on held-out events, which had no part in the fit.",
    "same": "Closure is measured on the jets that made the calibration, which flatters it; "
    "give --holdout 30% for a fair test.",
}
_CARRIED = " It comes from histograms carried through the calibration, not from single jets."


@dataclass(frozen=True, repr=False, eq=False)
class Study(Displayed):
    """The result of `jetcal.run_toy`, `jetcal.derive_files` or `jetcal.closure_files`.

    Attributes
    ----------
    calibrations
        By estimator.
    closure
        The closure table, with one row for each estimator, region and truth bin.
    feature_closure
        The closure against each feature, eta, pileup and flavour, after each step.
    mass_closure, eta_closure
        The closure of the mass and of the corrected eta, in cells. They are empty without those.
    steps
        The closure, the resolution and the quark-gluon gap after each step.
    verdict
        Whether the closure is within the tolerance.
    warnings
        What deserves a look before the result is used. Each is a text with a stable `code`.
    inputs
        The trees that were read.
    closure_sample
        ``independent``, ``held_out`` or ``same``: the jets that closure was measured on.
    jet_by_jet
        False if the input was histograms, which were carried through the calibration whole.
    cutflow
        For events, jets and pairs: how many were lost at each cut, and how many were used.
    skipped
        Input that could not be read and was passed over on request.
    command, config
        The command and the configuration that repeat the study.
    """

    calibrations: dict[str, Calibration]
    closure: ClosureTable
    feature_closure: Table
    steps: StepTable
    verdict: Verdict
    warnings: list[Finding]
    closure_sample: str
    jet_by_jet: bool
    cutflow: CutFlow
    inputs: list[dict[str, Any]]
    skipped: list[str]
    command: list[str]
    config: dict[str, Any]
    _histograms: HistogramSet
    _record: FillRecord
    _agreements: Sequence[Agreement] = ()
    mass_closure: Table = NO_CELLS
    eta_closure: Table = NO_CELLS

    def _printout(self) -> Printout:
        warnings = [warning.line for warning in self.warnings]
        notes = [*method_notes(self), closure_note(self), *validity_notes(self)]
        notes += [*warnings, self.verdict.message]
        return replace(self.closure._printout(), notes=notes)


def closure_note(study: Study) -> str:
    return CLOSURE_SAMPLES[study.closure_sample] + ("" if study.jet_by_jet else _CARRIED)


def validity_notes(study: Study) -> list[str]:
    """How many pairs lie beyond the edges of each calibration, if any do."""
    counted = ((name, study.cutflow[validity_key(name)]) for name in study.calibrations)
    return [
        describe_counts(chain_of(study.calibrations[name]).last, counts, f"pairs for the {name}")
        for name, counts in counted
        if counts[INSIDE] < sum(counts.values())
    ]


def validity_key(estimator: str) -> str:
    """The key in a study's cut flow for the pairs inside and outside a calibration's range."""
    return f"pairs, for the {estimator} calibration"


def describe_method(step: BinnedStep) -> list[str]:
    """A sentence on what a fitted method gained in closure and cost in resolution, at most."""
    figures = [part.method_result.figures for part in step.parts]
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
        f"{step.estimator.name}: method {step.method}{parameters} takes the largest "
        f"non-closure in the fit from {before:.2%} to {after:.3%}, and widens the resolution by "
        f"at most {max(cost, 0):.1%} of itself."
    ]


def method_notes(study: Study) -> list[str]:
    chains = map(chain_of, study.calibrations.values())
    return [
        note for chain in chains for note in (*describe_steps(chain), *describe_method(chain.last))
    ]


def has_earlier_steps(study: Study) -> bool:
    return len(study.steps) > 0 and any(
        chain_of(each).earlier for each in study.calibrations.values()
    )


def describe_resolution(chain: Chain) -> list[str]:
    """A sentence with the fit's goodness, and its terms if there is only one set of them."""
    if (resolution := chain.resolution) is None:
        return []
    chi2, ndf = resolution.goodness
    first = resolution.regions[0]
    sentence = (
        f"{chain.estimator.name}: the resolution fit has χ² = {chi2:.0f} for {ndf:.0f} degrees of "
        "freedom"
    )
    if len(resolution.regions) == 1 and not resolution.variables:
        noise, _, stochastic, constant = np.sqrt(first.terms[0])
        sentence += (
            f", with N = {noise:.3g}, S = {stochastic:.3g}, C = {constant:.3g}, d = "
            f"{first.power:.3g}"
        )
    return [". ".join([sentence, *(text.capitalize() for text in resolution.warnings())]) + "."]


def resolution_notes(study: Study) -> list[str]:
    return [
        note for each in study.calibrations.values() for note in describe_resolution(chain_of(each))
    ]


def distribution_notes(study: Study) -> list[str]:
    """For each calibration, how well its distribution fits and how well it predicts."""
    notes = []
    for name, calibration in study.calibrations.items():
        if (distribution := chain_of(calibration).distribution) is None:
            continue
        chi2, ndf = distribution.goodness
        sentences = [
            f"the fitted distribution has χ² = {chi2:.0f} for {ndf:.0f} degrees of freedom"
            if ndf >= 1
            else "the fitted distribution has too few jets for a test of its shape"
        ]
        sentences += [
            f"Its {agreement.quantity} has {agreement.describe()} of the closure sample"
            for agreement in study._agreements
            if agreement.estimator == name
        ]
        notes.append(f"{name}: {'. '.join(sentences)}.")
    return notes


def quantity_of(study: Study) -> str:
    """pT, E or mass."""
    return SYMBOLS[chain_of(next(iter(study.calibrations.values()))).quantity]
