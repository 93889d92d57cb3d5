"""Corrections evaluated on the same jets, with their ratios to the first."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.display import Printout
from jetcal.base.errors import JetcalError
from jetcal.base.table import Table, stack
from jetcal.calibration.chain import Chain
from jetcal.calibration.existing_correction import ExistingCorrection
from jetcal.calibration.steps.step import Step, apply_steps, variables_of_steps

# For two official files, which hold no jets of their own.
_USUAL = {"area": 0.5, "rho": 20.0, "phi": 0.0}


@dataclass(frozen=True)
class Compared:
    """A correction. Only jetcal's has a `chain`, and only a study a `closure` table.

    An `official` one may come with a `resolution`, as a factor on the corrected value.
    """

    name: str
    steps: Sequence[Step]
    chain: Chain | None = None
    closure: Table | None = None
    resolution: Step | None = None
    official: ExistingCorrection | None = None

    @property
    def variables(self) -> tuple[str, ...]:
        return variables_of_steps([*self.steps, *([self.resolution] if self.resolution else [])])


def held_variables(items: Sequence[Compared]) -> list[str]:
    """Those besides eta, which a comparison does not scan. Each known one has a column."""
    return sorted({name for item in items for name in item.variables} - {"eta", "abseta"})


def _variables(
    items: Sequence[Compared], reco: Floats, eta: Floats, at: Mapping[str, float]
) -> dict[str, Floats]:
    """A variable that is not given is that of an average jet, from the first item that has it."""
    found = {name: np.full(len(reco), value) for name, value in _USUAL.items()}
    distinct, row = np.unique(reco, return_inverse=True)
    for chain in [item.chain for item in reversed(items) if item.chain]:
        for name, values in chain.average_variables(distinct, None).items():
            found[name] = eta if chain.meaning_of(name) == "eta" else values[row]
    found |= {name: np.full(len(reco), value) for name, value in at.items()}
    return found | {"eta": eta, "abseta": np.abs(eta)}


def _rows(item: Compared, reco: Floats, variables: Mapping[str, Floats]) -> dict[str, Floats]:
    if missing := [name for name in variables_of_steps(item.steps) if name not in variables]:
        raise JetcalError(
            f"{item.name} needs a value of {missing[0]}; give it as at {missing[0]}=VALUE"
        )
    calibrated = apply_steps(item.steps, reco, variables)
    unknown = np.full(len(reco), np.nan)
    error = 0 * reco
    width = unknown
    fitted = np.ones(len(reco), np.bool_)
    if chain := item.chain:
        error = chain.error(reco, variables)
        fitted = chain.is_fitted(calibrated, variables)
        width = (
            chain.resolution_and_error(calibrated, variables)[0] if chain.resolution else unknown
        )
    if item.resolution and set(item.resolution.variables) <= set(variables):
        width = apply_steps([item.resolution], calibrated, variables) / calibrated
        width[width == 1] = np.nan  # That is what an official file gives outside its bins.
    return {
        "factor": calibrated / reco,
        "factor_error": error / reco,
        "resolution": width,
        "fitted": fitted,
    }


class ComparisonTable(Table):
    """The columns of comparison.csv, with one row for each item, eta and raw value."""

    notes: Sequence[str] = ()

    def _printout(self) -> Printout:
        first, *others = dict.fromkeys(self["name"].tolist())
        both = self.where(name=first)["fitted"]
        rows = []
        for name in others:
            own = self.where(name=name)
            if not len(own := own.where(both & own["fitted"] & np.isfinite(own["ratio"]))):
                rows.append([name, "no common range", "", ""])
                continue
            ratio = own["ratio"]
            worst = int(np.argmax(np.abs(own["ratio"] - 1)))
            spread = math.sqrt(np.mean((ratio - 1) ** 2))
            where = (
                f"{ratio[worst] - 1:+.2%} at {own['reco'][worst]:.4g} GeV, eta "
                f"{own['eta'][worst]:.2f}"
            )
            rows.append([name, f"{np.median(ratio):.4f}", f"{spread:.2%}", where])
        heads = ("correction", "median ratio", "rms difference", "largest difference")
        return Printout(f"Ratio to {first}, where both were fitted", heads, rows, notes=self.notes)


def compare_on_grid(
    items: Sequence[Compared], reco: Floats, eta: Floats, at: Mapping[str, float]
) -> ComparisonTable:
    """At every pair of `reco` and `eta`. The error on a ratio takes the two as independent."""
    used = held_variables(items)
    if unused := sorted(set(at) - set(used)):
        raise JetcalError(
            f"at: {unused[0]} is not one of the variables besides eta: {', '.join(used) or 'none'}"
        )
    reco, eta = (values.ravel() for values in np.meshgrid(reco, eta))
    variables = _variables(items, reco, eta, at)
    tables = []
    held = {name: variables[name] for name in used if name in variables}
    found = [_rows(item, reco, variables) for item in items]
    for item, own in zip(items, found, strict=True):
        ratio = own["factor"] / found[0]["factor"]
        errors = (each["factor_error"] / each["factor"] for each in (own, found[0]))
        error = np.abs(ratio) * np.hypot(*errors) * (own is not found[0])
        tables.append(
            Table(
                {
                    **held,
                    "name": item.name,
                    "eta": eta,
                    "reco": reco,
                    **own,
                    "ratio": ratio,
                    "ratio_error": error,
                }
            )
        )
    columns = stack(tables)
    table = ComparisonTable({name: columns[name] for name in ("name", "eta", "reco")} | columns)
    values = [f"{name} {np.median(column):.3g}" for name, column in held.items()]
    if values:
        table.notes = [f"All are given the same jets, which typically have {', '.join(values)}."]
    return table
