"""The factors by which large-sample errors are too small for few jets.

`python -m validation.small_samples` prints the pull widths without and with the factors of
`jetcal.response.estimators`, and the c in 1 + c / sqrt(jets) that would bring them to 1.
"""

import numpy as np

from jetcal.base.choices import ESTIMATORS
from jetcal.response.binning import given_binning
from jetcal.response.estimators import estimator_named
from jetcal.response.histogram import ResponseHistogram
from jetcal.response.regions import Regions

_BATCH = 2000


def _measure(estimator, responses):
    """One estimate for each row of `responses`."""
    samples, jets = responses.shape
    histogram = ResponseHistogram(given_binning(1.1 ** np.arange(samples + 1.0), Regions()))
    truth = np.repeat(1.1 ** (np.arange(samples) + 0.5), jets)
    region = np.zeros(len(truth), np.int32)
    histogram.fill(truth, truth * responses.ravel(), np.ones(len(truth)), region)
    return estimator(histogram.cells(0))


def pull_widths(name, jets, batches, seed=0):
    """The rms pulls of the centre and the width of Gaussian samples, and the share of fits lost."""
    rng, pulls = np.random.default_rng(seed), []
    for _ in range(batches):
        found = _measure(estimator_named(name), rng.normal(1, 0.15, (_BATCH, jets)))
        pulls.append(
            [(found.centre - 1) / found.centre_error, (found.width - 0.15) / found.width_error]
        )
    pulls = np.hstack(pulls)
    return np.sqrt(np.nanmean(pulls**2, axis=1)), np.isnan(pulls[0]).mean()


def main():
    print("estimator  jets  failed  pulls without factor  with factor  c that gives 1")
    for name in ESTIMATORS:
        factors = estimator_named(name).small_sample
        for multiple in (1, 3, 10):
            jets = round(multiple * estimator_named(name).fewest_jets)
            widths, failed = pull_widths(name, jets, batches=5)
            bare = widths * (1 + np.array(factors) / np.sqrt(jets))
            needed = (bare - 1) * np.sqrt(jets)
            columns = f"{bare.round(2)!s:20}  {widths.round(2)!s:11}  {needed.round(1)}"
            print(f"{name:9} {jets:5} {failed:7.1%}  {columns}")


if __name__ == "__main__":
    main()
