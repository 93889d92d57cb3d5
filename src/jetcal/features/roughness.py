"""How smooth a surface is along one axis: a prior that the data adjust.

Three things are taken as normal around zero: the size of the surface, its slope, and its curvature
at each knot. The first two have one precision each. The precision of the curvature may change from
knot to knot, so a narrow gap in the detector is followed while the rest stays smooth.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dtrtri

from jetcal.base.arrays import Floats, Ints
from jetcal.calibration.feature_axis import FeatureAxis

# The logarithm of a precision is expected within this much of its starting value. That is a factor
# of 20 in amplitude for one standard deviation, so it only keeps the precisions finite.
_LEVEL_FREEDOM = 6.0
# The logarithm of the curvature's precision walks by this much from one knot to the next: a gap
# can then raise the curvature a hundredfold within the few knots that it covers.
_WALK = 1.5
# Beyond this change in a logarithm, the approximation behind one update no longer holds.
_LONGEST_STEP = 2.0
_NEWTON_STEPS = 4


@dataclass
class Roughness:
    """The coefficients c of an axis have the prior exp(-Σ precision × (`rows` c)² / 2).

    The rows share their precision within `groups`: group 0 is the size, 1 the slope, 2 the value
    for a missing feature, and each further group the curvature at one knot.
    """

    rows: Floats
    groups: Ints
    log_precisions: Floats

    @classmethod
    def _of(cls, size: Floats, slope: Floats, curvature: Floats, missing: Floats) -> "Roughness":
        parts = (size, slope, missing)
        shared = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        groups = np.append(shared, len(parts) + np.arange(len(curvature)))
        return cls(np.vstack([*parts, curvature]), groups, np.zeros(len(parts) + len(curvature)))

    @classmethod
    def along_feature(cls, axis: FeatureAxis) -> "Roughness":
        """It starts loose enough for a bump that is a few knots wide."""
        count = axis.splines
        identity = np.eye(axis.size)
        if not count:
            return cls._of(identity, identity[:0], identity[:0], identity[:0])
        values = identity[:count]
        positions = axis.positions
        if axis.periodic:
            values = np.vstack([values, values[:2]])
            positions = np.append(positions, positions[:2] + axis.period)
        gaps = np.diff(positions)[:, None]
        gaps = gaps / np.median(gaps)
        slopes = np.diff(values, axis=0) / gaps
        curvature = np.diff(slopes, axis=0) / np.sqrt((gaps[1:] + gaps[:-1]) / 2)
        slope = (slopes * np.sqrt(gaps))[:count]
        return cls._of(identity[:count] / np.sqrt(count), slope, 3 * curvature, identity[count:])

    @classmethod
    def along_x(cls, size: int, is_offset: bool = False) -> "Roughness":
        """The coefficients are those of f / x, and a straight f has no curvature.

        Those of an offset are in GeV, and it has no curvature if it is straight in ln x.
        """
        identity = np.eye(size)
        slope = np.diff(identity, axis=0)
        curvature = (1 if is_offset else 2) * slope[1:] - slope[:-1]
        return cls._of(identity / np.sqrt(size), slope, 3 * curvature, identity[:0])

    def modes(self) -> tuple[Floats, Floats]:
        """Shapes whose amplitudes are independent unit normals, the largest first.

        Returns them as columns, and what each of `rows` makes of them, scaled by its precision.
        """
        scaled = self.rows * np.exp(self.log_precisions[self.groups] / 2)[:, None]
        # The precisions span too many orders of magnitude to form the prior's matrix itself.
        root = dtrtri(np.linalg.qr(scaled, mode="r"))[0]
        shapes = root @ np.linalg.eigh(root.T @ root)[1][:, ::-1]
        return shapes, scaled @ shapes

    @cached_property
    def _hyperprior(self) -> Floats:
        """The inverse covariance of `log_precisions`."""
        identity = np.eye(len(self.log_precisions))
        shared = identity[:3]
        curvature = identity[3:]
        level = curvature.sum(axis=0, keepdims=True) / max(len(curvature), 1)
        rows = np.vstack(
            [shared / _LEVEL_FREEDOM, level / _LEVEL_FREEDOM, np.diff(curvature, axis=0) / _WALK]
        )
        return np.asarray(rows.T @ rows)

    def adjust(self, expected: Floats, found: Floats) -> float:
        """Move the precisions towards those of highest marginal likelihood.

        For each row, `expected` is its share of the fit's degrees of freedom and `found` its share
        of the penalty; they are equal at the optimum. With no hyperprior, this is the update of
        Fellner and Schall (Wood and Fasiolo, Biometrics 73 (2017) 1071).

        The logarithms ρ of the precisions move by the `step` δ that minimises

            Σ (found × exp δ - expected × δ) / 2 + (ρ + δ)ᵀ P (ρ + δ) / 2,

        where P is the hyperprior. With P = 0 that gives exp δ = expected / found.

        Returns about how much the logarithm of the posterior gains.
        """
        size = len(self.log_precisions)
        members = np.arange(size)[:, None] == self.groups
        expected = members @ expected
        found = members @ found
        step = np.zeros(size)
        for _ in range(_NEWTON_STEPS):
            moved = found * np.exp(step)
            gradient = (moved - expected) / 2 + self._hyperprior @ (self.log_precisions + step)
            step -= np.linalg.solve(np.diag(moved / 2) + self._hyperprior, gradient)
            step = np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        at_start = (found - expected) / 2 + self._hyperprior @ self.log_precisions
        self.log_precisions = self.log_precisions + step
        return float(-at_start @ step / 2)
