"""One pass of read, match and fill over a NanoAOD-like file, on two threads.

The peers that use uproot are switched to libdeflate, which jetcal inflates with.
"""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import awkward as ak
import boost_histogram as bh
import numpy as np
import uproot

from benchmarks.harness import agree, compare, root
from benchmarks.matching import nearest_with_awkward
from jetcal.config.settings import FileSettings
from jetcal.execution.engine import Engine
from jetcal.kernels import fill
from jetcal.sources.ntuples import NtupleSource

THREADS, STEP = 2, 50_000
EDGES = np.geomspace(20, 3000, 46)
BRANCHES = [
    *("GenJet_pt", "GenJet_eta", "GenJet_phi", "genWeight"),
    *("Jet_pt", "Jet_rawFactor", "Jet_eta", "Jet_phi"),
]

ROOT_PASS = """
using ROOT::RVecF;
using ROOT::RVecI;
std::vector<double> read_match_fill(const char* path, int bins, const double* edges) {
    auto nearest = [](const RVecF& eta, const RVecF& phi, const RVecF& etas, const RVecF& phis) {
        RVecI index(eta.size(), -1);
        for (size_t i = 0; i < eta.size(); ++i) {
            float best = 0.04f;
            for (size_t j = 0; j < etas.size(); ++j) {
                float along = eta[i] - etas[j];
                float turn = float(M_PI) - std::abs(std::abs(phi[i] - phis[j]) - float(M_PI));
                float squared = along * along + turn * turn;
                if (squared < best) best = squared, index[i] = j;
            }
        }
        return index;
    };
    auto truth = [](const RVecF& pt, const RVecI& index) { return RVecF(pt[index >= 0]); };
    auto response = [](const RVecF& x, const RVecI& index, const RVecF& pt, const RVecF& raw) {
        RVecF ratio(x.size());
        size_t k = 0;
        for (int j : index) if (j >= 0) ratio[k] = pt[j] * (1 - raw[j]) / x[k], ++k;
        return ratio;
    };
    auto histogram = ROOT::RDataFrame("Events", path)
        .Define("index", nearest, {"GenJet_eta", "GenJet_phi", "Jet_eta", "Jet_phi"})
        .Define("x", truth, {"GenJet_pt", "index"})
        .Define("r", response, {"x", "index", "Jet_pt", "Jet_rawFactor"})
        .Histo2D<RVecF, RVecF, float>({"h", "", bins, edges, 1024, -2., 3.}, "x", "r", "genWeight");
    return {histogram->Integral(1, bins, 0, 1025)};
}
"""


def with_jetcal(path):
    settings = FileSettings.parse({"files": path, "bins": EDGES})
    with closing(NtupleSource(settings, histograms_only=True)) as source:
        return source.fill_raw(Engine(THREADS)).fitted.sums[..., fill.W].sum()


def in_steps(path, work):
    with uproot.open(path, array_cache=None) as file, ThreadPoolExecutor(THREADS) as pool:
        tree = file["Events"]

        def step(start):
            return work(
                {
                    name: tree[name].array(entry_start=start, entry_stop=start + STEP)
                    for name in BRANCHES
                }
            )

        return sum(pool.map(step, range(0, tree.num_entries, STEP)))


def match_and_fill(jets):
    index = nearest_with_awkward(
        *(jets[f"{c}_{a}"] for c in ("GenJet", "Jet") for a in ("eta", "phi"))
    )
    truth = jets["GenJet_pt"][~ak.is_none(index, axis=1)]
    reco = (jets["Jet_pt"] * (1 - jets["Jet_rawFactor"]))[ak.drop_none(index)]
    weight = np.repeat(ak.to_numpy(jets["genWeight"]), ak.to_numpy(ak.num(truth)))
    x, y = ak.to_numpy(ak.flatten(truth)), ak.to_numpy(ak.flatten(reco))
    axes = bh.axis.Variable(EDGES, underflow=False, overflow=False), bh.axis.Regular(1024, -2, 3)
    histogram = bh.Histogram(*axes, storage=bh.storage.Weight()).fill(x, y / x, weight=weight)
    return histogram.sum(flow=True).value


def run(context):
    uproot.compression._decompress_ZLIB.library = "deflate"
    events = context.size(1_000_000, 5000)
    path, bare = context.simulated(events), "uproot, only reading"
    contenders = {
        "jetcal": lambda: with_jetcal(path),
        "awkward + boost-histogram": lambda: in_steps(path, match_and_fill),
    }
    if ROOT := root():
        ROOT.EnableImplicitMT(THREADS)
        ROOT.gInterpreter.Declare("#pragma cling optimize(3)\n" + ROOT_PASS)
        contenders["RDataFrame"] = lambda: ROOT.read_match_fill(str(path), len(EDGES) - 1, EDGES)[0]
    seconds, weights = context.race(**contenders, **{bare: lambda: in_steps(path, len)})
    del weights[bare]
    # The peers let two truth jets share a reco jet.
    agree("sum of weights", list(weights.values()), weights["jetcal"], 0.003 * weights["jetcal"])
    for peer in list(seconds)[1:]:
        stage = f"read, match and fill {events:,} events, 2 threads"
        yield compare(stage, seconds, peer, "{:.2f} s".format, 0.5 if peer == bare else 2.5)
