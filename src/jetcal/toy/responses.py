"""The forms that a model's response f(x) can take."""

import math
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
import scipy  # Its parts load on first use, and `jetcal fill` needs none.
from pydantic import BeforeValidator, Field, model_validator

from jetcal.base.arrays import Floats
from jetcal.base.edges import Edges
from jetcal.base.options import Options, as_list, normalise_kind


class _Response(Options):
    defined_below_zero: ClassVar[bool] = False

    @property
    def x_range(self) -> tuple[float, float]:
        return (-math.inf if self.defined_below_zero else 0.0), math.inf


class Paper(_Response):
    """The toy of arXiv:1609.05195, whose slope rises from 1/2 to 1 around |x| = 25 GeV."""

    kind: Literal["paper"] = "paper"
    defined_below_zero = True

    def __call__(self, x: Floats, eta: Floats | float) -> Floats:
        rise = np.logaddexp(0, (x - 25) / 10)
        fall = np.logaddexp(0, -(x + 25) / 10)
        return np.asarray(x / 2 + 5 * (rise - fall) - 1)


class Linear(_Response):
    """slope × x + offset."""

    kind: Literal["linear"] = "linear"
    slope: float = Field(default=1.0, gt=0)
    offset: float = 0.0
    defined_below_zero = True

    def __call__(self, x: Floats, eta: Floats | float) -> Floats:
        return self.slope * x + self.offset


class Power(_Response):
    """pivot × (x / pivot) ** exponent."""

    kind: Literal["power"] = "power"
    pivot: float = Field(gt=0)
    exponent: float = Field(gt=0)

    def __call__(self, x: Floats, eta: Floats | float) -> Floats:
        return np.asarray(self.pivot * (x / self.pivot) ** self.exponent)


class Calorimeter(_Response):
    """x (1 - deficit (1 + E / pivot) ** -exponent): a loss that fades with E = x cosh(eta)."""

    kind: Literal["calorimeter"] = "calorimeter"
    deficit: float = Field(lt=1)
    pivot: float = Field(gt=0)
    exponent: float = Field(gt=0)

    def __call__(self, x: Floats, eta: Floats | float) -> Floats:
        energy = x * np.cosh(eta)
        return np.asarray(x * (1 - self.deficit * (1 + energy / self.pivot) ** -self.exponent))


class Tabulated(_Response):
    """A cubic spline through the points (x, f), and straight lines beyond them."""

    kind: Literal["table"] = "table"
    x: Edges
    f: Annotated[list[float], BeforeValidator(as_list)]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.x) != len(self.f):
            raise ValueError(f"x has {len(self.x)} values but f has {len(self.f)}")
        x = np.linspace(self.x[:-1], self.x[1:], 20).T.ravel()
        refuse_falling(x, self._spline(x, 1) <= 0)
        return self

    @property
    def x_range(self) -> tuple[float, float]:
        return self.x[0], self.x[-1]

    @cached_property
    def _spline(self) -> Any:
        return scipy.interpolate.CubicSpline(self.x, self.f)

    def __call__(self, x: Floats, eta: Floats | float) -> Floats:
        held = np.clip(x, *self.x_range)
        return np.asarray(self._spline(held) + self._spline(held, 1) * (x - held))


def refuse_falling(x: Floats, falling: Any) -> None:
    if falling.any():
        low, high = x[falling][[0, -1]]
        raise ValueError(f"f is not increasing between x = {low:.4g} and {high:.4g}")


Response = Annotated[
    Paper | Linear | Power | Calorimeter | Tabulated,
    Field(discriminator="kind"),
    normalise_kind("paper", "linear", "power", "calorimeter", "table"),
]
