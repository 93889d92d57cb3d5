"""`Calibration.apply` on jets in random order, in one region, in eta bins and with features."""

import warnings

import correctionlib
import numpy as np
from scipy.interpolate import CubicSpline

import jetcal
from benchmarks.harness import agree, compare, rate
from validation import known_truth


def exported(calibration, context):
    with warnings.catch_warnings(action="ignore", category=jetcal.JetcalWarning):
        jetcal.export(calibration, path := context.scratch / "correction.json")
    return correctionlib.CorrectionSet.from_file(str(path))


def chain_with_three_features(context):
    truth, reco, features = known_truth.jets(1, context.size(500_000, 20_000))
    with warnings.catch_warnings(action="ignore", category=jetcal.JetcalWarning):
        chain = jetcal.derive(truth, reco, feature=features)
    compound = exported(chain, context).compound["Jetcal_V1_MC_L1L2L3Res_AK4PF"]
    _, reco, features = known_truth.jets(2, context.size(1_000_000, 5000))
    reco, (eta, rho, tracks) = np.maximum(reco, 10), features.values()
    seconds, found = context.race(
        jetcal=lambda: chain.apply(reco, **features),
        correctionlib=lambda: compound.evaluate(0.5, eta, reco, rho, tracks) * reco,
    )
    agree("the compound", *found.values(), 1e-3 * found["jetcal"])
    stage = f"apply with three features, {len(chain.steps)} steps, 1 thread"
    return compare(stage, seconds, "correctionlib", lambda s: rate(len(reco), s), 10)


def run(context):
    jets, rng = context.size(10_000_000, 50_000), np.random.default_rng(1)
    reco, eta = 15 * (1 + rng.pareto(1.5, jets)) % 2000 + 1, rng.normal(0, 2, jets)

    def show(seconds):
        return rate(jets, seconds)

    truth = np.exp(rng.uniform(np.log(10), np.log(3000), 3_000_000))
    truth_eta = rng.uniform(-5.19, 5.19, len(truth))
    model = jetcal.Model.load("calorimeter")
    raw = rng.normal(model.f(truth, truth_eta), model.sigma(truth, truth_eta))

    inclusive = jetcal.derive(truth, raw)
    inside = reco + 8
    # SciPy gets only the knots that it needs to agree within 1e-6.
    knots = np.geomspace(inside.min(), inside.max(), 60)
    spline = CubicSpline(knots, inclusive.apply(knots))
    seconds, found = context.race(
        jetcal=lambda: inclusive.apply(inside), **{"SciPy CubicSpline": lambda: spline(inside)}
    )
    agree("spline", *found.values(), 1e-6 * found["jetcal"])
    yield compare("apply, 1 thread", seconds, "SciPy CubicSpline", show, 20)

    binned = jetcal.derive(truth, raw, by={"eta": (truth_eta, "cms")})
    correction = exported(binned, context)["Jetcal_V1_MC_L2Relative_AK4PF"]
    seconds, found = context.race(
        jetcal=lambda: binned.apply(reco, eta=eta),
        correctionlib=lambda: correction.evaluate(eta, reco) * reco,
    )
    agree("correctionlib", *found.values(), 1e-6 * found["jetcal"])
    yield compare("apply in 82 eta bins, 1 thread", seconds, "correctionlib", show, 25)
    yield chain_with_three_features(context)
