"""A few jets of the fit, kept with the calibration to show which values its variables take.

An uncertainty source and a plot have only eta and pT as axes, so they average over such jets.
"""

import math
from functools import cached_property
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from jetcal.base.arrays import Floats, Variables
from jetcal.base.options import Options
from jetcal.response.distributions import ratio

_KEPT = 1500
_DIGITS = 4
_QUANTILES = 101
# Jets count as neighbours if they are about this near in ln x, and in |eta|.
_NEAR_IN_LOG_X = 0.3
_NEAR_IN_ETA = 0.5


class TypicalJets(Options):
    """None stands for a missing value.

    `spectrum` holds truth values at equal steps in the share of all the jets of the fit, from the
    lowest to the highest. Format 2 lacks it.
    """

    truth: list[Annotated[float, Field(gt=0)]] = Field(min_length=1)
    variables: dict[str, list[float | None]]
    spectrum: list[Annotated[float, Field(gt=0)]] = Field(default_factory=list)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if any(len(values) != len(self.truth) for values in self.variables.values()):
            raise ValueError("its lists differ in length")
        return self

    @classmethod
    def drawn_from(cls, truth: Floats, variables: Variables) -> "TypicalJets":
        """Spread evenly in ln x, and so with as many rare jets of high pT as common ones."""
        order = np.argsort(truth, kind="stable")
        wanted = np.geomspace(truth[order[0]], truth[order[-1]], _KEPT)
        rows = order[np.unique(np.minimum(np.searchsorted(truth[order], wanted), len(order) - 1))]

        def short(value: float) -> float | None:
            if not math.isfinite(value):
                return None
            return value if value.is_integer() else float(f"{value:.{_DIGITS}g}")

        kept = {
            name: list(map(short, values[rows].astype(np.float64).tolist()))
            for name, values in variables.items()
        }
        spectrum = np.quantile(truth, np.linspace(0, 1, _QUANTILES))
        return cls(
            truth=[float(f"{x:.{_DIGITS}g}") for x in truth[rows]],
            variables=kept,
            spectrum=[float(f"{x:.{_DIGITS}g}") for x in spectrum],
        )

    @cached_property
    def columns(self) -> dict[str, Floats]:
        return {name: np.array(values, np.float64) for name, values in self.variables.items()}

    def _distances(self, x: Floats, eta: float | None) -> Floats:
        """Squared, from each x to each jet."""
        distances = (np.log(x[:, None] / np.array(self.truth)) / _NEAR_IN_LOG_X) ** 2
        own_eta = self.columns.get("eta", self.columns.get("abseta"))
        if eta is not None and own_eta is not None:
            distances += np.nan_to_num((np.abs(own_eta) - abs(eta)) / _NEAR_IN_ETA) ** 2
        return np.asarray(distances)

    def nearest(self, x: Floats, eta: float | None, count: int) -> dict[str, Floats]:
        """For each x, a row with the variables of `count` jets; near `eta` if that is given."""
        order = np.argsort(self._distances(x, eta), axis=1, kind="stable")
        rows = order[:, np.arange(count) % len(self.truth)]
        return {name: values[rows] for name, values in self.columns.items()}

    def draw(self, x: Floats, rng: np.random.Generator) -> dict[str, Floats]:
        """For each x, the variables of one of the jets near it."""
        truth = np.array(self.truth)
        inside = np.clip(x, truth[0], truth[-1])
        first = np.searchsorted(truth, inside * math.exp(-_NEAR_IN_LOG_X / 2))
        stop = np.searchsorted(truth, inside * math.exp(_NEAR_IN_LOG_X / 2), "right")
        rows = rng.integers(first, np.maximum(stop, first + 1))
        return {name: values[rows] for name, values in self.columns.items()}

    def average(self, x: Floats, eta: float | None) -> dict[str, Floats]:
        """The variables of one average jet for each x. They change smoothly with x and eta."""
        distances = self._distances(x, eta)
        # Twice as wide as a neighbourhood, so that single jets leave no mark.
        weights = np.exp((distances.min(axis=1, keepdims=True) - distances) / 8)
        return {
            name: ratio(weights @ np.nan_to_num(values), weights @ np.isfinite(values))
            for name, values in self.columns.items()
        }
