"""A calibration in three features, against the two neural networks of ATL-PHYS-PUB-2018-013.

One network learns the mean of reco from truth and the features. The second learns truth from that
mean and the features, and is the calibration. Both are scikit-learn's, with its defaults.
"""

import time
import warnings

import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.neural_network import MLPRegressor
from sklearn.preprocessing import StandardScaler

import jetcal
from benchmarks.harness import Row
from validation.known_truth import jets, misses, rms

SKEW = 0.08


class TwoNetworks:
    """The networks see logarithms and predict ratios, without which they do far worse.

    Inputs and targets are standardised. With a raw ratio as the target, the loss is so small that
    the training stops at once.
    """

    def __init__(self, x, y, features):
        self._forward = self._trained(x, features, y / x)
        mean = np.maximum(x * self._forward(x, features), 1)
        self._inverse = self._trained(mean, features, x / mean)

    @staticmethod
    def _trained(values, features, target):
        def inputs(values, features):
            return np.column_stack([np.log(np.maximum(values, 1)), *features.values()])

        scaler = StandardScaler().fit(inputs(values, features))
        network = TransformedTargetRegressor(
            MLPRegressor(hidden_layer_sizes=(100, 100), random_state=0),
            transformer=StandardScaler(),
        )
        with warnings.catch_warnings(action="ignore"):  # A tiny run does not converge.
            network.fit(scaler.transform(inputs(values, features)), target)
        return lambda values, features: network.predict(scaler.transform(inputs(values, features)))

    def apply(self, y, **features):
        return y * self._inverse(y, features)

    def error(self, y, **features):
        return np.full(len(y), np.nan)


def run(context):
    x, y, features = jets(1, context.size(500_000, 4000), SKEW)

    def with_jetcal():
        # The mean, as the networks learn that.
        with warnings.catch_warnings(action="ignore", category=jetcal.JetcalWarning):
            return jetcal.derive(
                x, y, feature=features, estimator="mean", extrapolation="linear", threads=1
            )

    with_jetcal()
    seconds, miss = {}, {}
    for name, fit in {
        "jetcal": with_jetcal,
        "networks": lambda: TwoNetworks(x, y, features),
    }.items():
        start = time.perf_counter()
        calibration = fit()
        seconds[name] = time.perf_counter() - start
        miss[name] = rms(misses(calibration, 20, 1000, shift=SKEW)[0])
    for stage, values, show, target in (
        (f"derive from {len(x):,} jets in 3 features, 1 thread", seconds, "{:.1f} s".format, 20),
        ("its rms miss, 20 to 1000 GeV", miss, "{:.2%}".format, 3),
    ):
        ours, theirs = values["jetcal"], values["networks"]
        yield Row(stage, show(ours), f"two networks: {show(theirs)}", theirs / ours, target, values)
