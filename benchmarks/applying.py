"""`Calibration.apply` on jets in random order, with and without eta bins."""

import correctionlib
import numpy as np
from scipy.interpolate import CubicSpline

import jetcal
from benchmarks.harness import agree, compare, rate


def run(context):
    jets, rng = context.size(10_000_000, 50_000), np.random.default_rng(1)
    reco, eta = 15 * (1 + rng.pareto(1.5, jets)) % 2000 + 1, rng.normal(0, 2, jets)

    def show(seconds):
        return rate(jets, seconds)

    truth = np.exp(rng.uniform(np.log(10), np.log(3000), 3_000_000))
    truth_eta = rng.uniform(-5.2, 5.2, len(truth))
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
    yield compare("apply, 1 thread", seconds, "SciPy CubicSpline", show, 12)

    binned = jetcal.derive(truth, raw, by={"eta": (truth_eta, "cms")})
    jetcal.export(binned, path := context.scratch / "correction.json")
    (correction,) = correctionlib.CorrectionSet.from_file(str(path)).values()
    seconds, found = context.race(
        jetcal=lambda: binned.apply(reco, eta=eta),
        correctionlib=lambda: correction.evaluate(eta, reco) * reco,
    )
    agree("correctionlib", *found.values(), 1e-6 * found["jetcal"])
    yield compare("apply in 82 eta bins, 1 thread", seconds, "correctionlib", show, 25)
