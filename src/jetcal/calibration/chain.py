"""A calibration as a chain of steps. Users see it through `Calibration`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.digest import digest
from jetcal.calibration.steps.binned import BinnedStep
from jetcal.calibration.steps.step import Step, Variables
from jetcal.config.provenance import Provenance
from jetcal.response.estimators.estimator import Estimator


def variables_of_steps(steps: Sequence[Step]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for step in steps for name in step.variables))


def apply_steps(steps: Sequence[Step], values: Floats, variables: Variables) -> Floats:
    """The values after each of the steps in turn."""
    for step in steps:
        values = step.calibrate(values, variables, np.empty(len(values)))
    return values


@dataclass(frozen=True, eq=False)
class Chain:
    """The raw value goes through the `earlier` steps in order, and then through the `last`.

    The first `inherited` steps are a correction that existed already, on top of which the rest was
    derived. The errors of the steps are taken as independent.
    """

    earlier: tuple[Step, ...]
    last: BinnedStep
    stored_provenance: dict[str, Any]
    inherited: int = 0

    @property
    def steps(self) -> tuple[Step, ...]:
        return (*self.earlier, self.last)

    @property
    def estimator(self) -> Estimator:
        return self.last.estimator

    @property
    def variables(self) -> tuple[str, ...]:
        return variables_of_steps(self.steps)

    @cached_property
    def provenance(self) -> Provenance:
        """Read on first use, so that a flaw in it cannot keep a calibration from being applied."""
        return Provenance.from_dict(self.stored_provenance)

    def fingerprint(self) -> str:
        """Equal for two chains that do the same to every jet."""
        if not self.earlier:
            return self.last.fingerprint()
        return digest([step.fingerprint() for step in self.steps])

    def calibrate(self, reco: Floats, variables: Variables, out: Floats) -> Floats:
        return self.last.calibrate(apply_steps(self.earlier, reco, variables), variables, out)

    def response(self, truth: Floats, variables: Variables) -> Floats:
        response = self.last.response(truth, variables)
        for step in reversed(self.earlier):
            response = response * step.response(response * truth, variables)
        return response

    def response_error(self, truth: Floats, variables: Variables) -> Floats:
        response = self.last.response(truth, variables)
        error = self.last.response_error(truth, variables)
        for step in reversed(self.earlier):
            x = response * truth
            own = step.response_error(x, variables) * response
            error = np.hypot(error * step.slope(x, variables), own)
            response = response * step.response(x, variables)
        return error

    def error(self, reco: Floats, variables: Variables) -> Floats:
        """The statistical error on the calibrated value."""
        values, error = reco, np.zeros(len(reco))
        for step in self.steps:
            values = apply_steps([step], values, variables)
            inherited = error / step.slope(values, variables)
            error = np.hypot(inherited, step.output_error(values, variables))
        return error


def chain_fingerprints(chains: Sequence[Chain]) -> dict[str, str]:
    """By estimator."""
    return {chain.estimator.name: chain.fingerprint() for chain in chains}
