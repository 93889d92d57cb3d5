"""A smooth function of the raw value and up to two features, as cubic polynomials in boxes.

correctionlib has no spline and cannot invert one. So the function is interpolated in each box of a
grid, and a box is halved, along the side that needs it most, until it is within the tolerance.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.calibration.official import nodes

Function = Callable[[Floats], Floats]
"""Takes a row for each point: the raw value, then the features."""

_NODES = np.array([0, 0.25, 0.75, 1])
_ENDS = _NODES[[0, -1]]
_CHECKS = np.array([0.1, 0.5, 0.9])
_TO_CUBIC = np.linalg.inv(np.vander(_NODES, increasing=True))
_MOST_HALVINGS = 14
_LETTERS = "xyz"


def polynomial(dimensions: int, first: int, first_term: int) -> tuple[str, int]:
    """The formula of a cubic in variables `first` and on, and the number of the next parameter.

    Variable k is taken from the corner [2k] in units of 1 / [2k + 1].
    """
    if first == dimensions:
        return f"[{first_term}]", first_term + 1
    share, terms = f"(({_LETTERS[first]}-[{2 * first}])*[{2 * first + 1}])", []
    for _ in range(4):
        term, first_term = polynomial(dimensions, first + 1, first_term)
        terms.append(term)
    return f"({terms[0]}+{share}*({terms[1]}+{share}*({terms[2]}+{share}*{terms[3]})))", first_term


def factor_formula(dimensions: int) -> str:
    """1 + shift / x, where the shift is a polynomial in units of the parameter before its terms."""
    return f"1+[{2 * dimensions}]*{polynomial(dimensions, 0, 2 * dimensions + 1)[0]}/x"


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
    """For each box, the terms of the cubic that meets `function` at four nodes on each side."""
    return _along_each_side(_TO_CUBIC, _evaluated(function, _points(low, high, _NODES)))


def corner_parameters(low: Floats, high: Floats) -> list[float]:
    return [float(value) for pair in zip(low, 1 / (high - low), strict=True) for value in pair]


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
    formula
        The number of `factor_formula` among the correction's formulas.
    least_scale
        Errors are fractions of the calibrated value, or of this where that passes through zero.
    """

    inputs: Sequence[str]
    formula: int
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
            powers = reduce(np.kron, [np.vander(own, 4, increasing=True) for own in shares])
            exact = _evaluated(calibrate, points)
            error = np.abs(points[..., 0] + terms.reshape(len(terms), -1) @ powers.T - exact)
            size = np.clip(np.abs(exact), self.least_scale, 2 * scales[:, None])
            errors.append((error / size).max(axis=1))
        return np.column_stack(errors)

    def _leaf(self, low: Floats, high: Floats, terms: Floats, scale: float) -> nodes.Node:
        """Terms get only the digits that matter, which is what keeps the file small."""
        digits = math.ceil(-math.log10(self.tolerance / 20))
        rounded = [term or 0 for term in (terms.ravel() / scale).round(digits).tolist()]
        return nodes.formula_reference(
            self.formula, [*corner_parameters(low, high), scale, *rounded]
        )

    def node(self, calibrate: Function, edges: Sequence[Floats], most_boxes: int) -> nodes.Node:
        """Start from the grid of `edges`. It may grow to `most_boxes`, or to twice its size.

        If boxes run short, the worst are halved first.
        """
        low, high = grid_boxes(edges)
        roots: list[nodes.Node] = [{} for _ in low]
        pending, room = roots, max(most_boxes - len(low), len(low))
        for halvings in itertools.count():
            terms = fit_boxes(lambda points: calibrate(points) - points[:, 0], low, high)
            scales = self._scales(calibrate, low, high)
            errors = self._errors(calibrate, low, high, terms, scales)
            total = errors.sum(axis=1) * (halvings < _MOST_HALVINGS)
            order = np.argsort(-total, kind="stable")[: max(room, 0)]
            split = order[total[order] > self.tolerance]
            for box in np.setdiff1d(np.arange(len(low)), split).tolist():
                pending[box].update(self._leaf(low[box], high[box], terms[box], float(scales[box])))
            if not len(split):
                break
            side = errors[split].argmax(axis=1)
            low, high, room = (
                np.repeat(low[split], 2, axis=0),
                np.repeat(high[split], 2, axis=0),
                room - len(split),
            )
            first = 2 * np.arange(len(split))
            high[first, side] = low[first + 1, side] = (low[first, side] + high[first, side]) / 2
            halves: list[nodes.Node] = [{} for _ in low]
            for box, k, own in zip(split.tolist(), first.tolist(), side.tolist(), strict=True):
                ends = [float(low[k, own]), float(high[k, own]), float(high[k + 1, own])]
                pending[box].update(nodes.binning(self.inputs[own], ends, halves[k : k + 2]))
            pending = halves
        return nested(self.inputs, edges, roots)
