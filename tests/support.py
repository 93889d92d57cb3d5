"""Plain references and small builders that tests share."""

import csv
import warnings
from pathlib import Path

import numpy as np
from scipy import optimize, stats

import jetcal
from jetcal.response.binning import given_binning
from jetcal.response.distributions import Distributions
from jetcal.response.histogram import ResponseHistogram
from jetcal.response.regions import Regions

ROOT = Path(__file__).resolve().parents[1]
ESTIMATORS = ("mean", "median", "mode", "peak")


def paper_f(x):
    return x / 2 + 5 * np.log1p(np.exp((x - 25) / 10)) - 5 * np.log1p(np.exp(-(x + 25) / 10)) - 1


def quietly(function, *args, **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jetcal.JetcalWarning)
        return function(*args, **kwargs)


def with_warnings(function, *args, **kwargs):
    """The result, and the text of all warnings, one to a line."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jetcal.JetcalWarning)
        result = function(*args, **kwargs)
    return result, "\n".join(str(warning.message) for warning in caught)


def read_csv(path):
    with Path(path).open(newline="") as file:
        rows = list(csv.DictReader(line for line in file if not line.startswith("#")))

    def column(name):
        try:
            return np.array([float(row[name] or "nan") for row in rows])
        except ValueError:
            return np.array([row[name] for row in rows])

    return {name: column(name) for name in rows[0]}


def filled(binning, truth, reco, weight=1.0, region=0, stored=None):
    """The histogram of these jets, with its spectra. One number serves for all jets."""
    truth, reco, weight = (
        np.broadcast_to(each, len(reco)).astype(float) for each in (truth, reco, weight)
    )
    region = np.broadcast_to(region, len(reco)).astype(np.int32)
    histogram = ResponseHistogram(binning)
    histogram.fill(truth, reco, weight, region)
    histogram.fill_spectra(reco, stored, weight, region)
    return histogram


def distributions_of(samples, weights=None):
    """One row for each array of responses."""
    rows = []
    for k, responses in enumerate(samples):
        weight = 1.0 if weights is None else weights[k]
        histogram = filled(given_binning([1, 1.1], Regions()), 1.0, responses, weight)
        rows.append(histogram.cells(0))
    parts = (
        np.vstack([getattr(r, name) for r in rows]) for name in ("counts", "variances", "sums")
    )
    return Distributions(rows[0].edges, *parts)


def evenly(shape, jets):
    """Values with a distribution of SciPy's, and no noise."""
    return shape.ppf((np.arange(jets) + 0.5) / jets)


def signed_weights(rng, size):
    """Spread over a factor of a few, and a fifth of them negative."""
    return rng.lognormal(0, 0.4, size) * np.where(rng.random(size) < 0.2, -1, 1)


def unbinned_core(values, window=1.5):
    """A truncated-Gaussian likelihood fit by a general minimiser, repeated on its own window."""
    mu, sigma = np.median(values), np.std(values)
    for _ in range(40):
        t = (values[np.abs(values - mu) < window * sigma] - mu) / sigma
        first, second = t.mean(), (t**2).mean()

        def cost(p, first=first, second=second):
            mass = np.diff(stats.norm.cdf([-window, window], p[0], p[1]))[0]
            return (second - 2 * p[0] * first + p[0] ** 2) / (2 * p[1] ** 2) + np.log(p[1] * mass)

        shift, stretch = optimize.minimize(cost, [0, 1], method="Nelder-Mead", tol=1e-9).x
        mu, sigma = mu + shift * sigma, sigma * stretch
        if max(abs(shift), abs(stretch - 1)) < 1e-5:
            break
    return mu, sigma


def unbinned_peak(values):
    """The maximum of an unbinned likelihood fit of exp(quintic) within ±1.5σ of the core."""
    mu, sigma = unbinned_core(values)
    u = (values[np.abs(values - mu) < 1.5 * sigma] - mu) / (1.5 * sigma)
    moments = np.array([(u**power).mean() for power in range(1, 6)])
    nodes, weights = np.polynomial.legendre.leggauss(40)
    powers = nodes[:, None] ** np.arange(1, 6)

    def mismatch(terms):
        density = weights * np.exp(powers @ terms)
        return density @ powers / density.sum() - moments

    terms = optimize.fsolve(mismatch, [0, -1, 0, 0, 0])
    grid = np.linspace(-0.9, 0.9, 200_001)
    return mu + 1.5 * sigma * grid[np.argmax(np.polynomial.polynomial.polyval(grid, [0, *terms]))]


def assert_unit_pulls(pulls, sigmas=4):
    """The width of independent pulls is 1 and their mean 0, within the errors of each."""
    pulls = np.ravel(pulls)
    assert abs(pulls.mean()) < sigmas / np.sqrt(len(pulls))
    assert abs(pulls.std() - 1) < sigmas / np.sqrt(2 * len(pulls))
