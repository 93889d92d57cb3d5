"""Warnings about what was read, and the reason when nothing usable was."""

from jetcal.base.errors import JetcalError
from jetcal.base.findings import Finding, skipped_inputs
from jetcal.config.provenance import Provenance
from jetcal.histograms.record import FillRecord
from jetcal.kernels import fill
from jetcal.response.histogram import ResponseHistogram
from jetcal.response.histogram_set import HistogramSet
from jetcal.study.diagnostics.sample import unit_warnings
from jetcal.study.diagnostics.wording import input_names


def check_not_empty(
    histogram: ResponseHistogram, filled: HistogramSet, provenance: Provenance
) -> None:
    """Raise if `histogram`, which is one of `filled`, has no jet with a weight."""
    if histogram.sums[..., fill.W2].any():
        return
    names = input_names(provenance)
    if histogram.sums[..., fill.JETS].any():
        raise JetcalError(f"all weights are zero in {names}; give another weight, or 1 for none")
    counts = [
        f"{kind}: " + ", ".join(f"{count} {fate}" for fate, count in fates.items() if count)
        for kind, fates in filled.cutflow.items()
        if any(fates.values())
    ]
    causes = [*(counts or ["no entries"]), *unit_warnings(histogram), *filled.skipped[:1]]
    raise JetcalError(f"the sample is empty: no pairs to use in {names} ({'; '.join(causes)})")


def input_warnings(record: FillRecord, filled: HistogramSet) -> list[Finding]:
    found = [*record.warnings, *skipped_inputs(filled.skipped)]
    outside = filled.cutflow.get("pairs", {}).get("outside the truth bins")
    if outside and filled.binning.bins is None:
        low, high = filled.binning.bounds((0, filled.binning.cells))
        found.append(
            Finding(
                "outside_truth_bins",
                f"{outside} pairs lie outside the automatic range, {low:g} to {high:g} GeV, "
                "and are left out; give --bins to use them",
            )
        )
    if broken := sum(fates.get("non-finite", 0) for fates in filled.cutflow.values()):
        found.append(
            Finding("non_finite", f"{broken:,} jets or events with non-finite values were left out")
        )
    return found


def other_raw_value(derived_from: Provenance | None, reco: str | None) -> list[Finding]:
    """Warn if a calibration is applied to another expression than it was derived for."""
    derived = derived_from.raw_values if derived_from else []
    if not (reco and derived) or reco in derived:
        return []
    return [
        Finding(
            "other_raw_value",
            f"the calibration was derived for reco = {min(derived)}, but is applied to {reco}, so "
            "it may not close; give --reco if that is a mistake",
        )
    ]
