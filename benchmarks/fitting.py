"""The iterated Gaussian-core fit, with errors, of histograms of 10,000 jets."""

import numpy as np

from benchmarks.harness import Row, agree, compare, root
from jetcal.response.binning import given_binning
from jetcal.response.estimators import estimator_named
from jetcal.response.histogram import ResponseHistogram
from jetcal.response.regions import Regions

ROOT_FIT = """
double fit_core(TH1D& histogram, TF1& gaussian) {
    double mean = histogram.GetMean(), sigma = histogram.GetStdDev();
    for (int pass = 0; pass < 3; ++pass) {
        histogram.Fit(&gaussian, "QN0", "", mean - 1.5 * sigma, mean + 1.5 * sigma);
        mean = gaussian.GetParameter(1);
        sigma = gaussian.GetParameter(2);
    }
    return mean;
}
"""


def run(context):
    """One call fits all the truth cells of a region, as in a study."""
    binning, rng = given_binning([10, context.size(3000, 15)], Regions()), np.random.default_rng(1)
    responses = rng.normal(0.9, 0.12, (binning.cells, 10_000))
    truth = np.repeat(binning.edges[:-1], responses.shape[1])
    histogram = ResponseHistogram(binning)
    histogram.fill(
        truth, truth * responses.ravel(), np.ones(len(truth)), np.zeros(len(truth), "i4")
    )
    cells = histogram.cells(0)

    def show(seconds):
        return f"{seconds / len(cells) * 1e6:.3g} µs"

    contenders, peer = {"jetcal": lambda: estimator_named("mode")(cells)}, "ROOT TH1::Fit, 3 passes"
    if not (ROOT := root()):
        yield Row("core fit", show(context.race(**contenders)[0]["jetcal"]))
        return
    ROOT.gInterpreter.Declare(ROOT_FIT)
    gaussian, histograms = ROOT.TF1("core", "gaus", 0, 2), []
    for values in responses:
        histograms.append(ROOT.TH1D("response", "", 200, 0, 2))
        histograms[-1].FillN(len(values), values, np.ones(len(values)))
    contenders[peer] = lambda: [ROOT.fit_core(one, gaussian) for one in histograms]
    seconds, found = context.race(**contenders)
    agree("core fit", found["jetcal"].centre, found[peer], 2 * found["jetcal"].centre_error)
    yield compare("core fit", seconds, peer, show, 20)
