"""Cubics in boxes, written as formulas with as few terms and digits as will do.

correctionlib walks the tree of a formula for each jet, so every term costs time. In Chebyshev
polynomials, leaving a term out changes the value by at most its coefficient.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import comb

from jetcal.base.arrays import Bools, Floats
from jetcal.calibration.official import nodes

NODES = np.array([0, 0.25, 0.75, 1])
"""The shares of a side at which a cubic is fitted."""

_LETTERS = "xyz"
_POWERS = np.arange(4)
# Column k has the powers of the share t in the Chebyshev polynomial k over a side.
_CHEBYSHEV_TO_POWERS: Floats = np.column_stack(
    [np.pad(Chebyshev.basis(k, [0, 1]).convert(kind=Polynomial).coef, (0, 3 - k)) for k in range(4)]
)
# Rounding all terms takes this share of the error that is allowed.
_SHARE_FOR_ROUNDING = 0.2
_ORIGIN_DECIMALS = 4


def chebyshev_values(shares: Floats) -> Floats:
    """A row for each of the shares of a side, with the four polynomials."""
    return np.asarray(shares[:, None] ** _POWERS @ _CHEBYSHEV_TO_POWERS)


@cache
def _patterns(sides: int) -> Bools:
    """Sets of terms, the smallest first: those up to a degree along each side, and in all."""
    powers = np.indices((4,) * sides).reshape(sides, -1).T
    limits = itertools.product(*[range(4)] * sides, range(3 * sides + 1))
    sets = [(powers <= each).all(axis=1) & (powers.sum(axis=1) <= most) for *each, most in limits]
    distinct = np.unique(sets, axis=0)
    return np.asarray(distinct[np.argsort(distinct.sum(axis=1), kind="stable")])


def _horner(kept: Bools, side: int, numbers: "itertools.count[int]") -> str:
    """The formula for the terms that are `kept`, whose first index is the power along `side`.

    The first input is innermost and used most often, so it is taken as it is. Every other is
    counted from an origin, which is parameter `side` - 1.
    """
    if side < 0:
        return f"[{next(numbers)}]"
    variable = f"({_LETTERS[side]}-[{side - 1}])" if side else _LETTERS[0]
    *lower, formula = (_horner(own, side - 1, numbers) for own in kept if own.any())
    for term in reversed(lower):
        formula = f"({term}+{variable}*{formula})"
    return formula


def _in_inputs(terms: Floats, low: Floats, high: Floats, origins: Floats) -> Floats:
    """From Chebyshev terms to the powers of each input less its origin."""
    exponents = np.maximum(_POWERS - _POWERS[:, None], 0)
    for side in range(low.shape[1]):
        width, shift = ((v - low)[:, side, None, None] for v in (high, origins))
        from_shares = comb(_POWERS, _POWERS[:, None]) * shift**exponents / width**_POWERS
        terms = np.einsum("bjk,bk...->b...j", from_shares @ _CHEBYSHEV_TO_POWERS, terms)
    return terms


@dataclass(frozen=True)
class PolynomialWriter:
    """Writes `template`, with a polynomial in the `inputs` for its ``{}``.

    The leaves refer to `formulas`, to which those that are missing are added.
    """

    inputs: Sequence[str]
    template: str
    formulas: list[nodes.Node]

    def _formula(self, kept: Bools) -> int:
        sides = len(self.inputs)
        polynomial = _horner(kept.reshape((4,) * sides).T, sides - 1, itertools.count(sides - 1))
        node = nodes.formula(self.template.format(polynomial), *self.inputs)
        if node not in self.formulas:
            self.formulas.append(node)
        return self.formulas.index(node)

    def leaves(self, terms: Floats, low: Floats, high: Floats, allowed: Floats) -> list[nodes.Node]:
        """One for each box, which is within `allowed` of its Chebyshev `terms`."""
        boxes, sides = low.shape
        patterns = _patterns(sides)
        lost = np.abs(terms.reshape(boxes, 4**sides)) @ ~patterns.T
        choices = np.argmax(lost <= (1 - _SHARE_FOR_ROUNDING) * allowed[:, None], axis=1)
        origins = low.round(_ORIGIN_DECIMALS) * (np.arange(sides) > 0)
        kept = patterns[choices].reshape(terms.shape)
        powers = _in_inputs(terms * kept, low, high, origins)
        reach = np.log10(np.maximum(np.abs(low - origins), np.abs(high - origins)))
        step = _SHARE_FOR_ROUNDING * allowed / patterns[choices].sum(axis=1)
        log_sizes = np.tensordot(reach, np.indices(terms.shape[1:]), 1)
        decimals = np.ceil(log_sizes.T - np.log10(step)).T.astype(int)
        numbers = {choice: self._formula(patterns[choice]) for choice in np.unique(choices)}
        leaves = []
        for box, choice in enumerate(choices):
            # The formula takes its terms with the first side running fastest.
            values, digits = (array[box].T[kept[box].T].tolist() for array in (powers, decimals))
            rounded = [round(value, own) or 0 for value, own in zip(values, digits, strict=True)]
            parameters = [*origins[box, 1:].tolist(), *rounded]
            leaves.append(nodes.formula_reference(numbers[choice], parameters))
        return leaves
