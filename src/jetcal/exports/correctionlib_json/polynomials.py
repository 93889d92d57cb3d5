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
# In a box that lies this many of its widths from zero, powers of an input would cancel in too many
# digits. It is then counted from an origin, which takes time.
_FAR_FROM_ZERO = 100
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


def _terms_needed(terms: Floats, allowed: Floats) -> Bools:
    """For each box, the smallest set of its Chebyshev terms that stays within `allowed`."""
    sides = terms.ndim - 1
    patterns = _patterns(sides)
    lost = np.abs(terms.reshape(len(terms), 4**sides)) @ ~patterns.T
    is_enough = lost <= (1 - _SHARE_FOR_ROUNDING) * allowed[:, None]
    return np.asarray(patterns[np.argmax(is_enough, axis=1)])


def _horner(kept: Bools, variables: Sequence[str], numbers: "itertools.count[int]") -> str:
    """The formula for the terms that are `kept`, whose first index is the last variable's power."""
    if not variables:
        return f"[{next(numbers)}]"
    *lower, formula = (_horner(own, variables[:-1], numbers) for own in kept if own.any())
    for term in reversed(lower):
        formula = f"({term}+{variables[-1]}*{formula})"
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

    def _formula(self, kept: Bools, has_origin: Bools) -> int:
        """The origins are its first parameters."""
        numbers = itertools.count()
        variables = [
            f"({letter}-[{next(numbers)}])" if is_shifted else letter
            for letter, is_shifted in zip(_LETTERS, has_origin, strict=False)
        ]
        polynomial = _horner(kept.T, variables, numbers)
        node = nodes.formula(self.template.format(polynomial), *self.inputs)
        if node not in self.formulas:
            self.formulas.append(node)
        return self.formulas.index(node)

    def leaves(self, terms: Floats, low: Floats, high: Floats, allowed: Floats) -> list[nodes.Node]:
        """One for each box, which is within `allowed` of its Chebyshev `terms`."""
        has_origin = np.abs(low) > _FAR_FROM_ZERO * (high - low)
        origins = low.round(_ORIGIN_DECIMALS) * has_origin
        needed = _terms_needed(terms, allowed)
        kept = needed.reshape(terms.shape)
        powers = _in_inputs(terms * kept, low, high, origins)
        reach = np.log10(np.maximum(np.abs(low - origins), np.abs(high - origins)))
        step = _SHARE_FOR_ROUNDING * allowed / needed.sum(axis=1)
        log_sizes = np.tensordot(reach, np.indices(terms.shape[1:]), 1)
        decimals = np.ceil(log_sizes.T - np.log10(step)).T.astype(int)
        numbers: dict[bytes, int] = {}
        leaves = []
        for box in range(len(terms)):
            form = kept[box].tobytes() + has_origin[box].tobytes()
            if form not in numbers:
                numbers[form] = self._formula(kept[box], has_origin[box])
            # The formula takes its terms with the first side running fastest.
            values, digits = (array[box].T[kept[box].T].tolist() for array in (powers, decimals))
            rounded = [round(value, own) or 0 for value, own in zip(values, digits, strict=True)]
            parameters = [*origins[box, has_origin[box]].tolist(), *rounded]
            leaves.append(nodes.formula_reference(numbers[form], parameters))
        return leaves
