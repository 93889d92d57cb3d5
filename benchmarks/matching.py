"""dR matching of events with seven jets on average."""

import awkward as ak
import numpy as np

from benchmarks.harness import agree, compare, rate
from jetcal.ntuple.selection.matching import Directions, match_by_distance
from jetcal.toy.events import simulate_events
from jetcal.toy.model import resolve_model

MAX_DR = 0.2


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
    seconds, found = context.race(
        jetcal=lambda: match_by_distance(*flat, MAX_DR).reco_of_truth,
        **{peer: lambda: nearest_with_awkward(*jagged)},
    )
    theirs = ak.to_numpy(ak.flatten(ak.fill_none(found[peer] + flat[1].offsets[:-1], -1, axis=1)))
    # They differ only where two truth jets want the same reco jet.
    agree("matches", np.mean(found["jetcal"] == theirs), 1, 0.003)
    yield compare("dR matching, 1 thread", seconds, peer, lambda s: rate(len(theirs), s), 12)
