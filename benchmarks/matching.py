"""dR matching of events with seven jets on average."""

from functools import partial

import awkward as ak
import numpy as np

from benchmarks.harness import agree, compare, rate, root
from jetcal.ntuple.matching import Directions, match_by_distance
from jetcal.toy.events import simulate_events
from jetcal.toy.model import resolve_model

MAX_DR = 0.2

# Like the Awkward peer, it is spared the work of making the matches one to one.
NEAREST_IN_CPP = """
void nearest(long events, const long* truth, const float* eta, const float* phi,
             const long* reco, const float* etas, const float* phis, long* index) {
    for (long event = 0; event < events; ++event)
        for (long i = truth[event]; i < truth[event + 1]; ++i) {
            float best = 0.04f;
            long found = -1;
            for (long j = reco[event]; j < reco[event + 1]; ++j) {
                float along = eta[i] - etas[j];
                float turn = float(M_PI) - std::abs(std::abs(phi[i] - phis[j]) - float(M_PI));
                float squared = along * along + turn * turn;
                if (squared < best) best = squared, found = j;
            }
            index[i] = found;
        }
}
"""


def nearest_with_awkward(truth_eta, truth_phi, reco_eta, reco_phi):
    """Each truth jet's nearest reco jet. It is spared the work of making that one to one."""
    truth, reco = (
        ak.zip({"eta": truth_eta, "phi": truth_phi}),
        ak.zip({"eta": reco_eta, "phi": reco_phi}),
    )
    one, other = ak.unzip(ak.cartesian([truth, reco], nested=True))
    turn = np.pi - abs(abs(one.phi - other.phi) - np.pi)
    squared = (one.eta - other.eta) ** 2 + turn**2
    return ak.mask(ak.argmin(squared, axis=2), ak.min(squared, axis=2) < MAX_DR**2)


def run(context):
    batch = next(simulate_events(resolve_model("calorimeter"), context.size(50_000, 2000), 1))
    flat, jagged = [], []
    for name in ("GenJet", "Jet"):
        counts, columns = batch[f"n{name}"], [batch[f"{name}_{axis}"] for axis in ("eta", "phi")]
        flat.append(Directions(np.append(0, np.cumsum(counts)), *columns))
        jagged += [ak.unflatten(column, counts) for column in columns]
    peer = "awkward cartesian + argmin"
    contenders = {
        "jetcal": lambda: match_by_distance(*flat, MAX_DR).reco_of_truth,
        peer: lambda: nearest_with_awkward(*jagged),
    }
    if ROOT := root():
        ROOT.gInterpreter.Declare("#pragma cling optimize(3)\n" + NEAREST_IN_CPP)

        def in_cpp():
            ROOT.nearest(len(counts), *flat[0], *flat[1], index := np.empty(len(flat[0].eta), int))
            return index

        contenders["C++ loop"] = in_cpp
    seconds, found = context.race(**contenders)
    found[peer] = ak.ravel(ak.fill_none(found[peer] + flat[1].offsets[:-1], -1, axis=1)).to_numpy()
    for name, target in zip(list(found)[1:], (16, 1), strict=False):
        # They differ only where two truth jets want the same reco jet.
        agree("matches", np.mean(found["jetcal"] == found[name]), 1, 0.003)
        yield compare(
            "dR matching, 1 thread", seconds, name, partial(rate, len(found[name])), target
        )
