"""The formula of `calibration.resolution` fitted to measured widths.

The parameters are the logarithms of its terms, which keeps them positive. Where there are several
values of eta, each term drifts slowly with it, by as much as the marginal likelihood says.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from jetcal.base.arrays import Floats, Ints
from jetcal.calibration.resolution import (
    PILEUP,
    POWER,
    STOCHASTIC,
    TERMS,
    RegionResolution,
    term_shapes,
)

_USUAL_POWER = -1.0
_POWER_RANGE = (-1.9, -0.1)
_POWER_DOUBT = 0.7
# The power is left free if that lowers χ² by this much, which is three standard deviations.
_GAIN_FOR_POWER = 9.0
# The prior on the logarithm of a term: about an even split for the fit of all regions together,
# and about that fit for each single region. Sparse regions lean on it, and full ones hardly do.
_WIDE_DOUBT = 4.0
_REGION_DOUBT = 1.5
# The step in a logarithm from one node to the next: where the fit starts, and its lower limit.
_FIRST_DRIFT = 0.1
_LEAST_DRIFT = 1e-3
_MOST_STEPS = 60
_SETTLED = 0.01
_LONGEST_STEP = 1.0


@dataclass(frozen=True)
class WidthPoints:
    """Measured widths as fractions of x, each at the value number `node` of eta."""

    x: Floats
    width: Floats
    relative_error: Floats
    node: Ints
    pileup: Floats

    def __len__(self) -> int:
        return len(self.x)

    @classmethod
    def joined(cls, parts: Sequence["WidthPoints"]) -> "WidthPoints":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))


class _Fit:
    """The parameters are the four logarithms and the power, then the steps from node to node."""

    def __init__(
        self, points: WidthPoints, nodes: int, prior: Floats, doubt: float, free_power: bool
    ) -> None:
        self._points = points
        self._prior = np.append(prior, _USUAL_POWER)
        # The steps are summed from the middle, to which the common parameters then belong.
        walk = np.tri(nodes, nodes - 1, -1) - np.tri(nodes, nodes - 1, -1)[nodes // 2]
        of_terms = np.eye(TERMS + 1, TERMS)
        blocks = [
            np.kron(np.ones((nodes, 1)), np.eye(TERMS + 1)),
            np.kron(walk, of_terms),
        ]
        self._to_nodes = np.hstack(blocks).reshape(nodes, TERMS + 1, -1)
        self._kind = np.repeat(np.arange(2), [block.shape[1] for block in blocks])
        self._precision = np.full(len(self._kind), _FIRST_DRIFT**-2)
        self._precision[: TERMS + 1] = [
            *[doubt**-2] * TERMS,
            _POWER_DOUBT**-2 if free_power else 1e16,
        ]
        self.parameters = np.zeros(len(self._kind))
        for _ in range(_MOST_STEPS):
            if self._step() < _SETTLED:
                break
        self.pulls = self._linearise()[0]

    def at_nodes(self) -> Floats:
        values = self._prior + self._to_nodes @ self.parameters
        values[:, POWER] = np.clip(values[:, POWER], *_POWER_RANGE)
        return np.asarray(values)

    def _linearise(self) -> tuple[Floats, Floats]:
        """The pulls, and their derivatives by the values at each point's node."""
        points = self._points
        values = self.at_nodes()
        parts = np.exp(values[points.node, :TERMS]) * term_shapes(
            points.x, points.pileup, values[0, POWER]
        )
        variance = parts.sum(axis=1)
        slopes = np.column_stack([parts, parts[:, STOCHASTIC] * np.log(points.x)])
        pulls = np.log(points.width / np.sqrt(variance)) / points.relative_error
        return pulls, slopes / (2 * variance * points.relative_error)[:, None]

    def _step(self) -> float:
        """One Gauss-Newton step. Returns its size as a χ²."""
        pulls, slopes = self._linearise()
        to_nodes = self._to_nodes
        information = np.zeros((len(to_nodes), TERMS + 1, TERMS + 1))
        scores = np.zeros(to_nodes.shape[:2])
        np.add.at(information, self._points.node, slopes[:, :, None] * slopes[:, None])
        np.add.at(scores, self._points.node, slopes * pulls[:, None])
        flat = to_nodes.reshape(scores.size, -1)
        curvature = flat.T @ (information @ to_nodes).reshape(flat.shape) + np.diag(self._precision)
        self.covariance = np.linalg.inv(curvature)
        step = self.covariance @ (scores.ravel() @ flat - self._precision * self.parameters)
        self.parameters += step / max(np.abs(flat @ step).max() / _LONGEST_STEP, 1)
        self.freedom = 1 - self._precision * np.diag(self.covariance)
        for kind in np.unique(self._kind[self._kind > 0]):  # The update of Fellner and Schall.
            own = self._kind == kind
            found = (self.parameters[own] ** 2).sum()
            variance = found / max(self.freedom[own].sum(), 1e-9)
            self._precision[own] = 1 / max(variance, _LEAST_DRIFT**2)
        return float(step @ curvature @ step)

    @property
    def chi2(self) -> float:
        return float(self.pulls @ self.pulls)

    def result(self, eta: Floats, has_pileup: bool) -> RegionResolution:
        values = self.at_nodes()
        ndf = max(len(self.pulls) - self.freedom.sum(), 0)
        terms = np.exp(values[:, :TERMS])
        terms[:, PILEUP] *= has_pileup
        covariances = self._to_nodes @ self.covariance @ self._to_nodes.transpose(0, 2, 1)
        # If the formula fits badly, the errors are too small by as much.
        inflation = max(self.chi2 / ndf, 1) if ndf >= 1 else 1
        excess = max(self.chi2 - ndf, 0) / max((self._points.relative_error**-2).sum(), 1)
        power = (
            float(values[0, POWER]) if abs(values[0, POWER] - _USUAL_POWER) > 1e-6 else _USUAL_POWER
        )
        return RegionResolution(
            eta=eta.tolist(),
            terms=terms.tolist(),
            power=power,
            covariances=(covariances * inflation).tolist(),
            chi2=self.chi2,
            ndf=ndf,
            misfit=math.sqrt(excess),
        )


def fit_resolution(by_region: Sequence[WidthPoints], eta: Floats) -> list[RegionResolution] | None:
    """One fit for each region, with terms at these values of eta. None if there is no point."""
    if not len(points := WidthPoints.joined(by_region)):
        return None
    has_pileup = bool(points.pileup.any())
    shapes = term_shapes(points.x, points.pileup if has_pileup else 1.0, _USUAL_POWER)
    prior = np.log(
        np.median(points.width[:, None] ** 2 / TERMS / np.maximum(shapes, 1e-30), axis=0)
    )
    doubt = _WIDE_DOUBT
    if len(by_region) > 1:
        together = _Fit(replace(points, node=0 * points.node), 1, prior, doubt, free_power=False)
        prior = together.at_nodes()[0, :TERMS]
        doubt = _REGION_DOUBT
    results = []
    for own in by_region:
        fit = _Fit(own, len(eta), prior, doubt, free_power=False)
        if fit.chi2 > _GAIN_FOR_POWER:
            freed = _Fit(own, len(eta), prior, doubt, free_power=True)
            fit = freed if fit.chi2 - freed.chi2 > _GAIN_FOR_POWER else fit
        results.append(fit.result(eta, has_pileup))
    return results
