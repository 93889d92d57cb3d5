"""The inverse of a curve as cubic pieces, for the kernels' lookup table and for exports."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jetcal.base.arrays import Floats

_NODES = np.array([0, 0.25, 0.75, 1])
_TO_CUBIC = np.linalg.inv(np.vander(_NODES, increasing=True)).T


@dataclass(frozen=True)
class InverseCubics:
    """Piece k covers the raw values from `starts[k]` over `widths[k]`, both as columns.

    `terms[k]` is the cubic in the share of that width, from 0 to 1, which meets the function
    `inverse` at four nodes.
    """

    inverse: Callable[[Floats], Floats]
    starts: Floats
    widths: Floats
    terms: Floats

    @classmethod
    def fitted(
        cls, inverse: Callable[[Floats], Floats], starts: Floats, widths: Floats
    ) -> "InverseCubics":
        starts = starts[:, None]
        widths = widths[:, None]
        return cls(inverse, starts, widths, inverse(starts + widths * _NODES) @ _TO_CUBIC)

    def check(self, shares: Floats) -> tuple[Floats, Floats, Floats]:
        """At these shares of each piece: the raw value, its exact inverse and the error."""
        reco = self.starts + self.widths * shares
        exact = self.inverse(reco)
        return reco, exact, np.abs(self.terms @ np.vander(shares, 4, increasing=True).T - exact)
