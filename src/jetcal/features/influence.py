"""An estimator's influence functions, tabulated for the kernels.

A centre is where Σ w ψ(t) = 0, for the pulls t of the jets. From N jets it has the variance
⟨ψ²⟩ / (N ⟨dψ/dt⟩²), in widths squared (Huber, Ann. Math. Statist. 35 (1964) 73).
"""

from dataclasses import dataclass

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.kernels.surface_moments import INFLUENCE_PULLS, PSI, PSI_SLOPE, WIDTH_SCORE
from jetcal.response.estimators.estimator import Estimator


@dataclass(frozen=True)
class Influence:
    """`table` is as `kernels.surface_moments` takes it. The rest holds for Gaussian jets.

    Attributes
    ----------
    slope, variance
        The means of dψ/dt and of ψ².
    width_information
        What one jet tells about the logarithm of the width, which is the mean of its score per
        unit of that logarithm, and also the score's variance.
    """

    table: Floats
    slope: float
    variance: float
    width_information: float

    @classmethod
    def of(cls, estimator: Estimator) -> "Influence":
        t = INFLUENCE_PULLS
        density = np.exp(-(t**2) / 2) / np.exp(-(t**2) / 2).sum()
        psi, on_width = estimator.influence(t)
        on_width = on_width - density @ on_width
        gain = density @ (on_width * t**2)
        noise = density @ on_width**2
        slope = np.append(np.diff(psi) / np.diff(t), 0)
        table = np.column_stack([psi, slope, on_width * gain / noise])
        return cls(table, density @ (psi * t), density @ psi**2, gain**2 / noise)

    def psi(self, pulls: Floats) -> Floats:
        """Beyond the table it keeps its last slope, as in the kernels."""
        beyond = pulls - np.clip(pulls, INFLUENCE_PULLS[0], INFLUENCE_PULLS[-1])
        inside = np.interp(pulls, INFLUENCE_PULLS, self.table[:, PSI])
        return np.asarray(inside + beyond * self.table[0, PSI_SLOPE])

    def width_score(self, pulls: Floats) -> Floats:
        return np.asarray(np.interp(pulls, INFLUENCE_PULLS, self.table[:, WIDTH_SCORE]))
