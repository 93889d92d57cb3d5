"""Detectors whose response is known exactly. Nothing here uses jetcal."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

TRUTH_GRID = np.geomspace(10, 4000, 400)
_RESPONSE_EDGES = np.linspace(-3, 8, 5501)
_PILEUP = (10, 60)
_OUTLIER_RESPONSE = (0.1, 2.5)


def response(x):
    return 0.97 - 0.37 * (x / 10) ** -0.45


def eta_scale(eta):
    """The response falls towards the beam, and has a gap at |eta| = 3."""
    return 1 - 0.02 * np.abs(eta) - 0.1 * np.exp(-(((np.abs(eta) - 3) / 0.2) ** 2))


@dataclass(frozen=True)
class Detector:
    """Gaussian, with `offset` GeV for each pileup interaction and a share of `outliers`."""

    offset: float = 0.0
    outliers: float = 0.0

    def _width(self, x, pileup):
        noise = 1 + 2 * self.offset * pileup if self.offset else 9
        return x * response(x) * np.sqrt(noise / x**2 + 0.8 / x + 0.04**2)

    def measure(self, rng, x):
        """The raw value of each jet, and that after a pileup and response correction."""
        pileup = rng.uniform(*_PILEUP, len(x))
        raw = rng.normal(x * response(x) + self.offset * pileup, self._width(x, pileup))
        is_outlier = rng.random(len(x)) < self.outliers
        raw = np.where(is_outlier, x * rng.uniform(*_OUTLIER_RESPONSE, len(x)), raw)
        subtracted = raw - self.offset * pileup
        return raw, subtracted / response(1.3 * np.maximum(subtracted, 8))

    @cached_property
    def shares(self):
        """For each x of `TRUTH_GRID`, the share of its jets in each fine bin of raw / truth."""
        x, below = TRUTH_GRID[:, None], 0
        nodes, weights = np.polynomial.legendre.leggauss(12)
        for pileup, weight in zip(np.interp(nodes, [-1, 1], _PILEUP), weights / 2, strict=True):
            centre = x * response(x) + self.offset * pileup
            below = below + weight * ndtr((_RESPONSE_EDGES * x - centre) / self._width(x, pileup))
        flat = np.interp(_RESPONSE_EDGES, _OUTLIER_RESPONSE, [0, 1])
        return np.diff((1 - self.outliers) * below + self.outliers * flat)


def centre(shares, estimator):
    """The centre of one row of `Detector.shares`."""
    return centre_of_histogram(_RESPONSE_EDGES, shares, estimator)


def centre_of_histogram(edges, shares, estimator):
    """The mean, the median or the mode in a window of ±1.5σ."""
    middles = (edges[1:] + edges[:-1]) / 2
    if estimator == "mean":
        return shares @ middles / shares.sum()
    running = [np.append(0, np.cumsum(shares * middles**power)) for power in range(3)]
    low, median, high = np.interp(ndtr([-1, 0, 1]) * shares.sum(), running[0], edges)
    if estimator == "median":
        return median
    # A Gaussian fits best where it has the mean and the variance of the jets in its own window.
    window, mode, sigma = 1.5, median, (high - low) / 2
    kept_variance = 1 - 2 * window * np.exp(-(window**2) / 2) / np.sqrt(2 * np.pi) / (
        2 * ndtr(window) - 1
    )
    for _ in range(60):
        ends = mode + window * sigma * np.array([-1, 1])
        jets, first, second = (np.diff(np.interp(ends, edges, r))[0] for r in running)
        mode = first / jets
        sigma = np.sqrt((second / jets - mode**2) / kept_variance)
    return mode
