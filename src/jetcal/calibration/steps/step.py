"""What a chain asks of each of its steps, and how jets go through several."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from jetcal.base.arrays import Floats, Variables
from jetcal.base.file_header import digest
from jetcal.calibration.feature_axis import FeatureAxis


class Step(ABC):
    """One numerical inversion: an increasing function f of x, which maps y to the x that gives it.

    Here y is the step's input and x its output. All arrays are flat, with one value per jet.
    """

    kind: ClassVar[str]

    @property
    @abstractmethod
    def variables(self) -> tuple[str, ...]:
        """The names of the variables that f depends on besides x."""

    @abstractmethod
    def calibrate(self, y: Floats, variables: Variables, out: Floats) -> Floats:
        """Fill `out`, which is not `y` itself, with the step's output, and return it."""

    @abstractmethod
    def response(self, x: Floats, variables: Variables) -> Floats:
        """f(x) / x."""

    @abstractmethod
    def response_error(self, x: Floats, variables: Variables) -> Floats:
        """The statistical error on `response`."""

    @abstractmethod
    def slope(self, x: Floats, variables: Variables) -> Floats:
        """How fast the input changes with the output."""

    @abstractmethod
    def output_error(self, x: Floats, variables: Variables) -> Floats:
        """The statistical error on an output x."""

    @abstractmethod
    def as_stored(self) -> dict[str, Any]:
        """The step as JSON can hold it."""

    @classmethod
    @abstractmethod
    def from_stored(cls, stored: Mapping[str, Any], version: int) -> Self:
        """Read what `as_stored` gave in this `version` of the calibration format."""

    def input_for(self, x: Floats, variables: Variables) -> Floats:
        """The input that `calibrate` turns into x."""
        return x * self.response(x, variables)

    @property
    def label(self) -> str:
        """Names the step in tables and plots."""
        return self.kind

    @property
    def closure_edges(self) -> Mapping[str, Sequence[float]]:
        """For each variable that the step is smooth in, edges to show the closure between."""
        return {}

    @property
    def axes(self) -> Sequence[FeatureAxis]:
        """The knots of each variable that the step is smooth in."""
        return ()

    def with_outside(self, outside: str) -> Self:
        """The same step, with another rule for jets beyond its `by` edges if it has any."""
        return self

    def fingerprint(self) -> str:
        """Equal for two steps that do the same to every jet."""
        return digest(self.as_stored())


def variables_of_steps(steps: Sequence[Step]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for step in steps for name in step.variables))


def apply_steps(steps: Sequence[Step], values: Floats, variables: Variables) -> Floats:
    """The values after each of the steps in turn."""
    for step in steps:
        values = step.calibrate(values, variables, np.empty(len(values)))
    return values


def undo_steps(steps: Sequence[Step], values: Floats, variables: Variables) -> Floats:
    """The input that the steps turn into these values."""
    for step in reversed(steps):
        values = step.input_for(values, variables)
    return values


def error_after_steps(steps: Sequence[Step], values: Floats, variables: Variables) -> Floats:
    """The statistical error on `apply_steps`, with those of the steps taken as independent."""
    error = np.zeros(len(values))
    for step in steps:
        values = apply_steps([step], values, variables)
        inherited = error / step.slope(values, variables)
        error = np.hypot(inherited, step.output_error(values, variables))
    return error
