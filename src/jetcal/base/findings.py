"""Findings: the text of each warning, with a code that stays the same from release to release.

A text says what was found, then what that costs, then what to type, with units. It names a setting
by its flag. docs/warnings.md explains every code.
"""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, Self

from jetcal.base.errors import JetcalWarning

Code = Literal[
    # What was read
    "skipped_input",
    "repeated_input",
    "files_left_out",
    "empty_file",
    "missing_shards",
    "normalisation",
    "unweighted",
    "matching",
    "cut_after_matching",
    "scaled_reco",
    "mixed_masses",
    "constant_event_number",
    "non_finite",
    "outside_truth_bins",
    "units",
    "assumed_quantity",
    "other_raw_value",
    "histogram_input",
    "toy_assumption",
    # The sample
    "unpaired",
    "multimodal",
    "placeholder",
    "rounded_reco",
    "dominant_weights",
    "repeated_jets",
    "no_quiet_events",
    # Cuts on reco
    "threshold",
    "suspected_threshold",
    "upper_limit",
    "feature_threshold",
    "partner_cut",
    "reco_floor",
    # The fit
    "few_jets",
    "curve_misfit",
    "method_shortfall",
    "frozen_factor",
    "not_converged",
    "flat_response",
    "unfollowed_structure",
    "blind_spot",
    "resolution_misfit",
    "distribution_misfit",
    # Its range and its closure
    "extrapolated",
    "outside_by",
    "outside_feature_range",
    "ignored_variable",
    "wider_resolution",
    "mass_depends_on_pt",
    "eta_non_closure",
    "other_sample",
    # Exports
    "export_accuracy",
    "export_incomplete",
    "export_name",
    "export_usage",
    # The run
    "unused_setting",
    "restarted",
    "kept_user_file",
    "kernel_cache",
    "uncoded",
]


class Finding(str):
    """A warning's text. It is a `str`, which is what `Study.warnings` was released with."""

    code: Code

    def __new__(cls, code: Code, text: str) -> Self:
        finding = super().__new__(cls, text)
        finding.code = code
        return finding

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.code, str(self))

    def about(self, subject: str) -> "Finding":
        """The same, after the name of an estimator or of a step."""
        return Finding(self.code, f"{subject}: {self}")

    @property
    def with_code(self) -> str:
        return f"{self} [{self.code}]"

    @property
    def line(self) -> str:
        """As a terminal shows it."""
        return f"Warning: {self.with_code}"

    def warn(self, stacklevel: int = 1) -> None:
        """Raise it as a `JetcalWarning`. `stacklevel` counts as in `warnings.warn`."""
        warning = JetcalWarning(self.with_code)
        warning.code = self.code
        warnings.warn(warning, stacklevel=stacklevel + 1)


def skipped_inputs(causes: Iterable[str]) -> list[Finding]:
    return [Finding("skipped_input", f"skipped: {cause}") for cause in causes]


def stored_findings(findings: Sequence[Finding]) -> dict[str, list[str]]:
    """For JSON: the texts, and their codes in the same order."""
    return {
        "warnings": [str(finding) for finding in findings],
        "warning_codes": [finding.code for finding in findings],
    }


def read_findings(stored: Mapping[str, Any]) -> list[Finding]:
    """Those of `stored_findings`. Files of format 1 and 2 have only the texts."""
    texts = stored["warnings"]
    codes = stored.get("warning_codes", ["uncoded"] * len(texts))
    return [Finding(code, text) for code, text in zip(codes, texts, strict=True)]
