"""The figures of docs/features.md, all on jets that the fit did not see.

Run it as `python -m validation.features [SAMPLES]`, with the directory of the real ntuples.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from scipy.special import ndtr

import jetcal
from jetcal.calibration.calibration import chain_of
from jetcal.calibration.steps.step import apply_steps
from validation.known_truth import jets, misses, rms

RANGES = ((20, 30), (50, 100), (200, 1000))
PYTHIA_FEATURES = {"tracks": "Jet_nTracks", "width": "Jet_width", "charged": "Jet_chHEF"}


def width(values):
    return np.ptp(np.quantile(values, ndtr([-1, 1]))) / 2


def on_known_truth(seeds=range(100, 112)):
    found = []
    for seed in seeds:
        x, y, features = jets(seed, 500_000)
        calibration = jetcal.derive(x, y, feature=features, extrapolation="linear")
        found.append([misses(calibration, *ends) for ends in RANGES])
    for number, ends in enumerate(RANGES):
        miss, band = np.moveaxis([each[number] for each in found], 1, 0)
        print(
            f"known truth, {ends} GeV: rms miss {rms(miss):.2%}, pull width {rms(miss / band):.2f}"
        )


def on_pythia(file):
    options = {"weight": 1, "variable": PYTHIA_FEATURES}
    chain = {"offset": True, "feature": ["eta", *PYTHIA_FEATURES], "extrapolation": "linear"}
    study = jetcal.derive_files(file, **options, **chain, cut="event % 2 == 0")
    calibration, options["cut"] = study.calibrations["median"], "event % 2 == 1"
    names = ["eta", "rho", "area", *PYTHIA_FEATURES]
    pairs = jetcal.read_pairs(file, **options, keep=names)
    x, variables = pairs["truth"], {name: pairs[name] for name in names}
    response = calibration.apply(pairs["reco"], **variables) / x
    for low, high in ((20, 30), (50, 100), (200, 400)):
        print(f"Pythia, {low}-{high} GeV: resolution {width(response[(x > low) & (x < high)]):.4f}")
    halves = [(v > np.median(v[x > 50])) == upper for v in variables.values() for upper in (0, 1)]
    worst = max(abs(np.median(response[(x > 50) & half]) - 1) for half in halves)
    print(f"Pythia, above 50 GeV: the worst half of a feature is {worst:.2%} off")

    clean = {
        f"truth{key}": f"NoPileupJet_{name}"
        for key, name in (("", "pt"), ("_eta", "eta"), ("_phi", "phi"))
    }
    pairs = jetcal.read_pairs(file, **options, **clean, keep=names)
    subtracted = apply_steps(chain_of(calibration).steps[:1], pairs["reco"], dict(pairs))
    for low, high in ((20, 30), (50, 100), (200, 400)):
        inside = (pairs["truth"] > low) & (pairs["truth"] < high)
        before, after = ((y - pairs["truth"])[inside] for y in (pairs["reco"], subtracted))
        sizes = [f"{np.median(each):+.2f} ± {width(each):.2f} GeV" for each in (before, after)]
        print(f"Pythia, {low}-{high} GeV, from no pileup: {sizes[0]} raw, {sizes[1]} after offset")


def on_cms(file, folds=5):
    pairs = jetcal.read_pairs(file, keep=["rho", "area", "Jet_pt"])
    x, calibrated = pairs["truth"], np.empty(len(pairs))
    for fold in range(folds):
        study = jetcal.derive_files(
            file, offset=True, feature="abseta", cut=f"event % {folds} != {fold}"
        )
        own = pairs.where(rows := pairs["event"] % folds == fold)
        variables = {name: own[name] for name in ("eta", "rho", "area")}
        calibrated[rows] = study.calibrations["median"].apply(own["reco"], **variables)
    inside = (x > 30) & (x < 100)
    busy = pairs["rho"][inside] > np.median(pairs["rho"])
    for name, values in (("jetcal", calibrated), ("official", pairs["Jet_pt"])):
        response = (values / x)[inside]
        difference = np.median(response[busy]) - np.median(response[~busy])
        print(f"CMS, {name}: resolution {width(response):.4f}, high less low rho {difference:+.2%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jetcal.JetcalWarning)
    if len(sys.argv) > 1:
        on_pythia(Path(sys.argv[1]) / "pythia_qcd.root")
        on_cms(Path(sys.argv[1]) / "cms_nanov5_1000.root")
    on_known_truth()
