"""The figures of docs/distribution.md: python -m validation.distribution."""

import warnings

import numpy as np
from scipy.special import ndtri

import jetcal
from validation.tails import DETECTORS, SHARES

POINTS = [25, 35, 50, 100, 300, 1000]


def prediction_misses(detector, calibration):
    """For the mean and the mode: by how much the response and the closure are mispredicted."""
    misses = []
    for estimator in ("mean", "mode"):
        table = jetcal.predict(model=calibration, estimator=estimator, points=POINTS)
        response, closure = detector.response_and_closure(estimator, POINTS)
        misses.append([table["response"] / response - 1, table["closure_exact"] - closure])
    return np.array(misses)


def quantile_misses(detector, calibration, points=POINTS):
    """By truth and by `SHARES`: the miss in widths, and in errors."""
    x, share = np.meshgrid(np.array(points, float), SHARES, indexing="ij")
    true = calibration.apply(detector.reco(x, ndtri(share))) / x
    miss = calibration.quantile(share, x) - true
    return miss / (true[:, [4]] - true[:, [2]]) * 2, miss / calibration.quantile_error(share, x)


def prediction_pulls(table, quantity):
    rows = table.where((table["status"] == "ok") & np.isfinite(table["closure_predicted"]))
    error = np.hypot(rows[f"{quantity}_error"], rows[f"{quantity}_predicted_error"])
    return (rows[quantity] - rows[f"{quantity}_predicted"]) / error


def closure_and_is_flagged(calibration, jets):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = jetcal.closure(calibration, *jets)
    return table, any("fitted distribution" in str(each.message) for each in caught)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def report_predictions(seeds=range(5)):
    for name, detector in DETECTORS.items():
        calibrations = [jetcal.derive(*detector.jets(seed, 1_000_000)) for seed in seeds]
        misses = np.abs([prediction_misses(detector, each) for each in calibrations])
        response, closure = misses.max(axis=(0, 1, 3))
        usual = [f"{rms(misses[:, :, quantity, 0]):.2%}" for quantity in range(2)]
        in_widths, pulls = np.swapaxes([quantile_misses(detector, c) for c in calibrations], 0, 1)
        print(
            f"{name}: rms at 25 GeV {' and '.join(usual)}; "
            f"at worst response {response:.2%}, closure {closure:.2%}, quantile "
            f"{np.abs(in_widths).max():.2f} widths; pull width of quantiles {rms(pulls):.2f}"
        )


def report_agreement(seeds=range(5)):
    for estimator in ("median", "mean", "mode"):
        for jets in (20_000, 300_000):
            pulls = {"closure": [], "resolution": []}
            alarms = noticed = 0
            for seed in seeds:
                for number, detector in enumerate(DETECTORS.values()):
                    fitted = detector.jets([seed, number, 0], jets)
                    calibration = jetcal.derive(*fitted, estimator=estimator)
                    others = detector.jets([seed, number, 1], jets)
                    table, is_flagged = closure_and_is_flagged(calibration, others)
                    alarms += is_flagged
                    for quantity, found in pulls.items():
                        found.extend(prediction_pulls(table, quantity))
                    wider = detector.jets([seed, number, 2], jets, widening=1.1)
                    noticed += closure_and_is_flagged(calibration, wider)[1]
            print(
                f"{estimator}, {jets:,} jets: pull widths {rms(pulls['closure']):.2f} (closure), "
                f"{rms(pulls['resolution']):.2f} (resolution); of {len(seeds) * len(DETECTORS)} "
                f"samples {alarms} flagged, and {noticed} once 10% wider"
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", jetcal.JetcalWarning)
    report_predictions()
    report_agreement()
