"""Sample and fill: jets of the paper's model in a narrow bin at 20 GeV."""

import boost_histogram as bh
import numpy as np

from benchmarks.harness import agree, compare, rate, root
from jetcal.execution.engine import Engine
from jetcal.kernels import fill
from jetcal.response.binning import given_binning
from jetcal.response.regions import Regions
from jetcal.sources.toys import ToyJob
from jetcal.toy.model import resolve_model
from jetcal.toy.sampler import Sampler

LOW, HIGH, SIGMA, CHUNK = 19.9, 20.1, 7.0, 1 << 14
SPEC = resolve_model({"response": "paper", "resolution": SIGMA})
TRUTH = LOW + (HIGH - LOW) * (np.arange(CHUNK) + 0.5) / CHUNK
LOCATION, SPREAD = SPEC.response(TRUTH, 0) / TRUTH, SIGMA / TRUTH

ROOT_LOOP = """
double sample_and_fill(long chunks, int size, const double* location, const double* spread) {
    TRandom3 random(1);
    TH1D histogram("response", "", 1024, -2, 3);
    for (long chunk = 0; chunk < chunks; ++chunk)
        for (int i = 0; i < size; ++i) histogram.Fill(random.Gaus(location[i], spread[i]));
    return histogram.GetMean();
}
"""


def with_jetcal(jets, threads, spec=SPEC):
    sampler = Sampler(spec, given_binning([LOW, HIGH], Regions()), np.array([jets]), 1, 0)
    tally = Engine(threads).run("sampling", ToyJob(sampler, "raw"), sampler.blocks())
    return tally.histograms["raw"].sums[0, 0, fill.WR] / jets


def with_numpy(jets):
    """In chunks that stay in the cache, and stratified: like jetcal, it evaluates f only once."""
    rng, sums = np.random.Generator(np.random.SFC64(1)), np.zeros(2)
    histogram = bh.Histogram(bh.axis.Regular(1024, -2, 3), storage=bh.storage.Int64())
    response = np.empty(CHUNK)
    for _ in range(jets // CHUNK):
        rng.standard_normal(out=response)
        response *= SPREAD
        response += LOCATION
        histogram.fill(response)
        sums += response.sum(), response @ response
    return sums[0] / jets


def run(context):
    jets = context.size(1 << 25, 1 << 16)
    contenders = {
        "jetcal": lambda: with_jetcal(jets, 1),
        "NumPy + boost-histogram": lambda: with_numpy(jets),
    }
    if ROOT := root():
        ROOT.gInterpreter.Declare("#pragma cling optimize(3)\n" + ROOT_LOOP)
        arguments = (jets // CHUNK, CHUNK, LOCATION, SPREAD)
        contenders["ROOT loop"] = lambda: ROOT.sample_and_fill(*arguments)
    seconds, means = context.race(**contenders)
    agree("mean response", list(means.values()), LOCATION.mean(), 5 * SPREAD[0] / np.sqrt(jets))
    for peer in list(contenders)[1:]:
        yield compare("sample and fill, 1 thread", seconds, peer, lambda s: rate(jets, s), 8)

    many = 16 * jets
    seconds, means = context.race(
        jetcal=lambda: with_jetcal(many, 2), **{"1 thread": lambda: with_jetcal(many, 1)}
    )
    agree("two threads", means["jetcal"], means["1 thread"], 1e-300)
    yield compare("sample and fill, 2 threads", seconds, "1 thread", lambda s: rate(many, s), 1.7)
