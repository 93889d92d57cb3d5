"""Detectors with skew and power-law tails, and what is true of them, with nothing of jetcal."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import interpolate, optimize, stats
from scipy.special import ndtr, ndtri

LOWEST, HIGHEST = 10.0, 2000.0
SHARES = np.array([0.01, 0.05, 0.16, 0.5, 0.84, 0.95, 0.99])

_SCORES = np.linspace(-7, 7, 2801)
_WEIGHTS = stats.norm.pdf(_SCORES) / stats.norm.pdf(_SCORES).sum()

# Fully simulated CMS barrel jets: the 1%, 5%, 95% and 99% quantiles over half the 68% range.
_CMS_TRUTH = np.log([25, 250, 1200])
_CMS_TAILS = np.array([[-3.2, -1.9, 1.8, 3.2], [-3.5, -1.8, 1.6, 2.4], [-5.4, -1.9, 1.6, 2.4]])


def tabulated(function):
    values = function(_SCORES)
    return lambda x, t: np.interp(t, _SCORES, values) + 0 * x


def _two_sided_student(t):
    return np.where(t < 0, stats.t.ppf(ndtr(t), 4), -stats.t.ppf(ndtr(-t), 7))


def drifting_skew(x, t):
    """Student's tails, and a skew that turns from the high side to the low one as pT rises."""
    skew = -0.25 * np.tanh(np.log(x / 60))
    return np.sinh(np.arcsinh(_STUDENT(x, t)) + skew) - np.sinh(skew)


def cms_tails(x, t):
    scores = [-7, *ndtri([0.01, 0.05]), -1, 0, 1, *ndtri([0.95, 0.99]), 7]
    shapes = []
    for far_low, low, high, far_high in _CMS_TAILS:
        values = [4 * far_low, far_low, low, -1, 0, 1, high, far_high, 4 * far_high]
        shapes.append(interpolate.PchipInterpolator(scores, values)(t))
    shares = [np.interp(np.log(x), _CMS_TRUTH, row) for row in np.eye(3)]
    return sum(share * shape for share, shape in zip(shares, shapes, strict=True))


_STUDENT = tabulated(_two_sided_student)
_CRYSTAL_BALL = tabulated(lambda t: stats.crystalball.ppf(ndtr(np.minimum(t, 6)), 1.2, 6))


def calorimeter(x):
    return x * (1 - 0.45 * (1 + x / 20) ** -0.5)


def paper(x):
    return x / 2 + 5 * (np.logaddexp(0, (x - 25) / 10) - np.logaddexp(0, -(x + 25) / 10)) - 1


@dataclass(frozen=True)
class TailedDetector:
    """y = centre(x) + width(x) shape(x, t), for a unit normal t."""

    centre: Callable
    shape: Callable
    noise: float = 2.5

    def width(self, x):
        return np.sqrt(self.noise**2 + 0.5 * x + (0.04 * x) ** 2)

    def reco(self, x, t, widening=1.0):
        return self.centre(x) + widening * self.width(x) * self.shape(x, t)

    def jets(self, seed, count, widening=1.0):
        """Flat in ln x."""
        rng = np.random.default_rng(seed)
        x = LOWEST * (HIGHEST / LOWEST) ** rng.random(count)
        return x, self.reco(x, rng.standard_normal(count), widening)

    def response_and_closure(self, estimator, points):
        """Those of plain inversion, by quadrature. Below the jets, f goes on with its slope."""
        centre_of = {"mean": lambda values: values @ _WEIGHTS, "mode": _core}[estimator]
        grid = np.geomspace(LOWEST, 3 * HIGHEST, 60)
        f = np.array([centre_of(self.reco(x, _SCORES)) for x in grid])
        inverse = interpolate.make_interp_spline(f, grid)
        found = []
        for x in points:
            y = self.reco(x, _SCORES)
            held = np.clip(y, f[0], f[-1])
            z = inverse(held) + inverse(held, 1) * (y - held)
            found.append((centre_of(y) / x, centre_of(z) / x))
        return np.transpose(found)


def _core(quantiles, window=1.5):
    """The μ at which the jets within ±window σ have the mean and variance of a cut Gaussian."""
    variance = stats.truncnorm.var(-window, window)

    def mismatch(parameters):
        mu, sigma = parameters
        ends = np.interp([mu - window * sigma, mu + window * sigma], quantiles, _SCORES)
        t = np.interp(ndtri(np.linspace(*ndtr(ends), 4001)[1::2]), _SCORES, quantiles)
        pulls = (t - mu) / sigma
        return pulls.mean(), (pulls**2).mean() - variance

    low, middle, high = np.interp([-1, 0, 1], _SCORES, quantiles)
    return optimize.root(mismatch, [middle, (high - low) / 2]).x[0]


DETECTORS = {
    "Crystal Ball": TailedDetector(calorimeter, _CRYSTAL_BALL),
    "drifting skew": TailedDetector(calorimeter, drifting_skew),
    "CMS tails": TailedDetector(calorimeter, cms_tails),
    "bent response": TailedDetector(paper, _STUDENT, noise=4),
}
