"""The non-closure that a calibration was found to leave, by eta and truth value."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from jetcal.base.arrays import Floats
from jetcal.base.edges import Edges
from jetcal.base.options import Options


class NonClosureCurve(Options):
    """|closure - 1| with its statistical part taken out, at ascending truth values."""

    x: list[Annotated[float, Field(gt=0)]] = Field(min_length=1)
    size: list[Annotated[float, Field(ge=0)]]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.x) != len(self.size):
            raise ValueError("its lists differ in length")
        return self


class NonClosure(Options):
    """A curve for each bin in eta, or in |eta| if `is_absolute`. The outer bins are open-ended."""

    eta_edges: Edges
    is_absolute: bool
    curves: list[NonClosureCurve]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.curves) != len(self.eta_edges) - 1:
            raise ValueError("needs one curve for each bin in eta")
        return self

    def __call__(self, eta: float, x: Floats) -> Floats:
        index = np.searchsorted(
            self.eta_edges[1:-1], abs(eta) if self.is_absolute else eta, "right"
        )
        curve = self.curves[index]
        return np.asarray(np.interp(np.log(x), np.log(curve.x), curve.size))
