"""A correction from a correctionlib file or from CMS text, as the first step of a chain."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from jetcal.base.arrays import Floats, Variables
from jetcal.base.errors import JetcalError
from jetcal.base.files import reason
from jetcal.base.options import Options
from jetcal.calibration.official.names import RECO_INPUTS, VARIABLE_INPUTS
from jetcal.calibration.official.nodes import check_correction
from jetcal.calibration.steps.step import Step

_OWN_NAMES = {name: own for own, name in VARIABLE_INPUTS.items()}
# The input for a given output is sought within this factor of it, by halving the range.
_LARGEST_FACTOR = 100.0
_HALVINGS = 48
_SLOPE_STEP = 1e-4


class _Stored(Options):
    name: str
    corrections: dict[str, Any]


def not_correctionlib(error: Exception) -> JetcalError:
    cause = f"{error} is missing" if isinstance(error, KeyError) else reason(error)
    return JetcalError(f"it is not laid out as correctionlib's schema 2: {cause:.100}")


def parse_corrections(contents: Mapping[str, Any]) -> Any:
    """correctionlib's object for its JSON."""
    import correctionlib  # Slow to import, and most calibrations have no such step.

    try:
        for correction in contents["corrections"]:
            check_correction(correction)
    except (LookupError, TypeError, AttributeError) as error:
        raise not_correctionlib(error) from error
    try:
        return correctionlib.CorrectionSet.from_string(json.dumps(contents))
    except (RuntimeError, ValueError, IndexError) as error:
        raise JetcalError(f"correctionlib cannot read it: {reason(error):.300}") from error


@dataclass(frozen=True, eq=False)
class ExternalStep(Step):
    """Multiplies by the factor `name` of `corrections`, which is correctionlib's JSON.

    It has no statistical error, and nothing ensures that it increases.
    """

    kind = "correctionlib"

    name: str
    corrections: dict[str, Any]

    @cached_property
    def _evaluator(self) -> Any:
        parsed = parse_corrections(self.corrections)
        return parsed.compound[self.name] if self.name in parsed.compound else parsed[self.name]

    def __getstate__(self) -> dict[str, Any]:
        return {"name": self.name, "corrections": self.corrections}

    @cached_property
    def inputs(self) -> dict[str, str]:
        """The type of each input."""
        return {each.name: each.type for each in self._evaluator.inputs}

    @property
    def variables(self) -> tuple[str, ...]:
        others = (name for name in self.inputs if name not in RECO_INPUTS.values())
        return tuple(_OWN_NAMES.get(name, name) for name in others)

    @property
    def quantity(self) -> str:
        return next(quantity for quantity, name in RECO_INPUTS.items() if name in self.inputs)

    @property
    def label(self) -> str:
        return self.name

    def calibrate(self, y: Floats, variables: Variables, out: Floats) -> Floats:
        columns = [
            y if name in RECO_INPUTS.values() else variables[_OWN_NAMES.get(name, name)]
            for name in self.inputs
        ]
        known = np.logical_and.reduce([~np.isnan(column) for column in columns])
        arguments = [
            column[known].astype(np.int64 if kind == "int" else np.float64)
            for column, kind in zip(columns, self.inputs.values(), strict=True)
        ]
        out[:] = np.nan
        try:
            out[known] = y[known] * self._evaluator.evaluate(*arguments) if known.any() else 0
        except (RuntimeError, IndexError, ValueError) as error:
            raise JetcalError(f"the correction {self.name} fails: {reason(error)}") from error
        return out

    def _input_for(self, x: Floats, variables: Variables) -> Floats:
        low = x / _LARGEST_FACTOR
        high = x * _LARGEST_FACTOR
        out = np.empty(len(x))
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            too_far = np.abs(self.calibrate(middle, variables, out)) > np.abs(x)
            low = np.where(too_far, low, middle)
            high = np.where(too_far, middle, high)
        return np.where(np.isnan(out), np.nan, low)

    def response(self, x: Floats, variables: Variables) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._input_for(x, variables) / x

    def response_error(self, x: Floats, variables: Variables) -> Floats:
        return np.zeros(len(x))

    def slope(self, x: Floats, variables: Variables) -> Floats:
        y = self._input_for(x, variables)
        moved = self.calibrate(y * (1 + _SLOPE_STEP), variables, np.empty(len(x)))
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(y * _SLOPE_STEP / (moved - x))

    def output_error(self, x: Floats, variables: Variables) -> Floats:
        return np.zeros(len(x))

    def as_stored(self) -> dict[str, Any]:
        return {"name": self.name, "corrections": self.corrections}

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any], version: int) -> Self:
        checked = _Stored.parse(stored)
        parsed = parse_corrections(checked.corrections)
        if checked.name not in [*parsed, *parsed.compound]:
            raise JetcalError(f"the correction {checked.name} is missing")
        step = cls(checked.name, checked.corrections)
        if len(set(step.inputs) & set(RECO_INPUTS.values())) != 1:
            raise JetcalError(
                f"{step.name} needs one of {', '.join(RECO_INPUTS.values())} as an input, for the "
                f"raw value; it has {', '.join(step.inputs) or 'none'}"
            )
        if texts := [name for name, kind in step.inputs.items() if kind == "string"]:
            raise JetcalError(f"{step.name} takes the text {texts[0]}, so it is no jet correction")
        return step
