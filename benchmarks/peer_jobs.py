"""What `jetcal fill` does, in RDataFrame or coffea: ``peer_jobs.py PEER DIRECTORY THREADS``.

It prints the sum of the weights of the matched jets.
"""

import sys
import warnings
from pathlib import Path

LOW, HIGH, BINS = 20.0, 3000.0, 45

ROOT_PASS = """
using ROOT::RVecF;
using ROOT::RVecI;
std::vector<double> read_match_fill(
    const std::vector<std::string>& paths, int bins, double low, double high
) {
    std::vector<double> edges;
    for (int k = 0; k <= bins; ++k) edges.push_back(low * std::pow(high / low, double(k) / bins));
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
    auto histogram = ROOT::RDataFrame("Events", paths)
        .Define("index", nearest, {"GenJet_eta", "GenJet_phi", "Jet_eta", "Jet_phi"})
        .Define("x", truth, {"GenJet_pt", "index"})
        .Define("r", response, {"x", "index", "Jet_pt", "Jet_rawFactor"})
        .Histo2D<RVecF, RVecF, float>(
            {"h", "", bins, edges.data(), 1024, -2., 3.}, "x", "r", "genWeight");
    return {histogram->Integral(1, bins, 0, 1025)};
}
"""


def with_rdataframe(paths, threads):
    import ROOT

    if threads > 1:
        ROOT.EnableImplicitMT(threads)
    ROOT.gInterpreter.Declare(ROOT_PASS)
    return ROOT.read_match_fill(paths, BINS, LOW, HIGH)[0]


def process(events):
    import awkward as ak
    import hist

    reco = events.GenJet.nearest(events.Jet, threshold=0.2)
    response = reco.pt * (1 - reco.rawFactor) / events.GenJet.pt
    matched = ~ak.is_none(response, axis=1)
    x, r, weight = ak.broadcast_arrays(
        events.GenJet.pt[matched], response[matched], events.genWeight
    )
    histogram = hist.Hist.new.Log(BINS, LOW, HIGH).Reg(1024, -2, 3).Weight()
    return {"response": histogram.fill(*map(ak.ravel, (x, r)), weight=ak.ravel(weight))}


def with_coffea(paths, threads):
    from coffea import nanoevents, processor

    executor = processor.IterativeExecutor(status=False)
    if threads > 1:
        executor = processor.FuturesExecutor(workers=threads, status=False)
    run = processor.Runner(executor=executor, schema=nanoevents.NanoAODSchema)
    histogram = run({"qcd": paths}, process, treename="Events")["response"]
    return histogram.project(0).sum(flow=False).value


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    peer, directory, threads = sys.argv[1:]
    job = {"RDataFrame": with_rdataframe, "coffea": with_coffea}[peer]
    print(job(sorted(map(str, Path(directory).glob("*.root"))), int(threads)))
