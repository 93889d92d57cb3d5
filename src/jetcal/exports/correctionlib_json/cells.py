"""A smooth function of the raw value and up to two features, as cubic polynomials in boxes.

correctionlib has no spline and cannot invert one. So the function is interpolated in each box of a
grid, and a box is halved, along the side that needs it most, until it is within the tolerance.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.calibration.official import nodes
from jetcal.exports.correctionlib_json.polynomials import NODES, PolynomialWriter, chebyshev_values

Function = Callable[[Floats], Floats]
"""Takes a row for each point: the raw value, then the features."""

_ENDS = NODES[[0, -1]]
_CHECKS = np.array([0.1, 0.5, 0.9])
_TO_TERMS = np.linalg.inv(chebyshev_values(NODES)).astype(np.float64)
_MOST_HALVINGS = 14
# A box that uses up the tolerance may still lose this share of it, to be shorter.
_LEAST_SHARE_TO_LOSE = 0.1


def _along_each_side(matrix: Floats, values: Floats) -> Floats:
    for _ in range(values.ndim - 1):
        values = np.tensordot(values, matrix, (1, 1))
    return values


def _points(low: Floats, high: Floats, shares: Floats) -> Floats:
    grid = np.stack(np.meshgrid(*[shares] * low.shape[1], indexing="ij"), axis=-1)
    corner, size = (np.expand_dims(v, tuple(range(1, grid.ndim))) for v in (low, high - low))
    return np.asarray(corner + size * grid)


def _evaluated(function: Function, points: Floats) -> Floats:
    return function(points.reshape(-1, points.shape[-1])).reshape(points.shape[:-1])


def fit_boxes(function: Function, low: Floats, high: Floats) -> Floats:
    """For each box, the Chebyshev terms of the cubic that meets `function` at the `NODES`."""
    return _along_each_side(_TO_TERMS, _evaluated(function, _points(low, high, NODES)))


def grid_boxes(edges: Sequence[Floats]) -> tuple[Floats, Floats]:
    """The lower and upper corners of all boxes, with the first side running fastest."""
    low, high = (
        np.array(
            [corner[::-1] for corner in itertools.product(*(e[ends] for e in reversed(edges)))]
        )
        for ends in (np.s_[:-1], np.s_[1:])
    )
    return low, high


def nested(
    inputs: Sequence[str], edges: Sequence[Floats], leaves: Sequence[nodes.Node]
) -> nodes.Node:
    """The binnings that pick among the boxes of `grid_boxes`."""
    for name, own in zip(inputs, edges, strict=True):
        size = len(own) - 1
        leaves = [
            nodes.binning(name, own.tolist(), leaves[k : k + size])
            for k in range(0, len(leaves), size)
        ]
    return leaves[0]


@dataclass(frozen=True)
class CellTable:
    """Tabulates the factor calibrated / raw.

    Attributes
    ----------
    formulas
        Those of the correction, to which it adds its own.
    least_scale
        Errors are fractions of the calibrated value, or of this where that passes through zero.
    """

    inputs: Sequence[str]
    formulas: list[nodes.Node]
    tolerance: float
    least_scale: float

    def _scales(self, calibrate: Function, low: Floats, high: Floats) -> Floats:
        """The least size of the calibrated value in each box. An offset may leave little of it."""
        corners = _evaluated(calibrate, _points(low, high, _ENDS))
        corners = corners.reshape(len(low), -1)
        from_zero = np.maximum(corners.min(axis=1), -corners.max(axis=1))
        return np.asarray(np.maximum(from_zero, self.least_scale))

    def _errors(
        self, calibrate: Function, low: Floats, high: Floats, terms: Floats, scales: Floats
    ) -> Floats:
        """For each box and side, the error that is due to that side, along the box's edges."""
        errors = []
        for side in range(low.shape[1]):
            shares = [_CHECKS if k == side else _ENDS for k in range(low.shape[1])]
            grid = np.stack(np.meshgrid(*shares, indexing="ij"), axis=-1).reshape(-1, len(shares))
            points = low[:, None] + (high - low)[:, None] * grid
            powers = np.array(reduce(np.kron, [chebyshev_values(own).tolist() for own in shares]))
            exact = _evaluated(calibrate, points)
            error = np.abs(points[..., 0] + terms.reshape(len(terms), -1) @ powers.T - exact)
            size = np.clip(np.abs(exact), self.least_scale, 2 * scales[:, None])
            errors.append((error / size).max(axis=1))
        return np.column_stack(errors)

    def node(self, calibrate: Function, edges: Sequence[Floats], most_boxes: int) -> nodes.Node:
        """For the whole grid of `edges`."""
        return nested(self.inputs, edges, self.boxes(calibrate, *grid_boxes(edges), most_boxes))

    def boxes(
        self, calibrate: Function, low: Floats, high: Floats, most_boxes: int
    ) -> list[nodes.Node]:
        """A node for each. They may grow to `most_boxes`, or to twice their number.

        If boxes run short, the worst are halved first.
        """
        writer = PolynomialWriter(self.inputs, "1+{}/x", self.formulas)
        roots: list[nodes.Node] = [{} for _ in low]
        pending = roots
        room = max(most_boxes - len(low), len(low))
        for halvings in itertools.count():
            terms = fit_boxes(lambda points: calibrate(points) - points[:, 0], low, high)
            scales = self._scales(calibrate, low, high)
            errors = self._errors(calibrate, low, high, terms, scales)
            total = errors.sum(axis=1) * (halvings < _MOST_HALVINGS)
            order = np.argsort(-total, kind="stable")[: max(room, 0)]
            split = order[total[order] > self.tolerance]
            done = np.setdiff1d(np.arange(len(low)), split)
            spare = np.maximum(self.tolerance - total, _LEAST_SHARE_TO_LOSE * self.tolerance)
            leaves = writer.leaves(terms[done], low[done], high[done], (spare * scales)[done])
            for box, leaf in zip(done.tolist(), leaves, strict=True):
                pending[box].update(leaf)
            if not len(split):
                break
            side = errors[split].argmax(axis=1)
            low = np.repeat(low[split], 2, axis=0)
            high = np.repeat(high[split], 2, axis=0)
            room = room - len(split)
            first = 2 * np.arange(len(split))
            high[first, side] = low[first + 1, side] = (low[first, side] + high[first, side]) / 2
            halves: list[nodes.Node] = [{} for _ in low]
            for box, k, own in zip(split.tolist(), first.tolist(), side.tolist(), strict=True):
                ends = [float(low[k, own]), float(high[k, own]), float(high[k + 1, own])]
                pending[box].update(nodes.binning(self.inputs[own], ends, halves[k : k + 2]))
            pending = halves
        return roots
