"""Small seeded ntuples, and a plain reference for what should be read from them."""

import math

import awkward as ak
import numpy as np
import uproot

from jetcal.config.input_options import InputOptions
from jetcal.ntuple.dataset import open_dataset
from jetcal.ntuple.finding import find_files
from jetcal.ntuple.read_plan import Request
from jetcal.response.pairs import Pairs, add_cutflow


def nano_events(size=300, seed=0):
    """Crowded events in NanoAOD's names, with lost, fake and broken jets and empty events."""
    rng = np.random.default_rng(seed)
    truth, reco = [], []
    for _ in range(size):
        jets = [
            {
                "pt": 10 + rng.exponential(50),
                "eta": rng.uniform(-1, 1),
                "phi": rng.uniform(-math.pi, math.pi),
                "mass": rng.uniform(1, 10),
            }
            for _ in range(rng.poisson(4))
        ]
        seen = [(i, jet) for i, jet in enumerate(jets) if rng.random() < 0.85]
        seen += [(-1, {"pt": 20.0, "eta": 0.0, "phi": 3.1, "mass": 2.0})] * int(rng.random() < 0.3)
        measured = [
            {
                "pt": jet["pt"] * rng.normal(1, 0.4) if rng.random() > 0.02 else math.nan,
                "eta": jet["eta"] + rng.normal(0, 0.08),
                "phi": (jet["phi"] + rng.normal(0, 0.08)) % math.tau,
                "mass": jet["mass"] * 1.1,
                "rawFactor": rng.uniform(0, 0.2),
                "area": rng.uniform(0.3, 0.7),
                "genJetIdx": index,
            }
            for index, jet in seen
        ]
        truth.append(jets)
        reco.append([measured[i] for i in rng.permutation(len(measured))])
    return {
        "GenJet": ak.Array(truth),
        "Jet": ak.Array(reco),
        "genWeight": rng.normal(1, 1, size),
        "Pileup_nTrueInt": rng.uniform(0, 60, size),
        "event": np.arange(size, dtype=np.uint64) + np.uint64(2**60 + seed * 10**6),
    }


def write_tree(path, branches, tree="Events", baskets=1, update=False):
    arrays = {name: ak.Array(array) for name, array in branches.items()}
    size = len(next(iter(arrays.values())))
    path.parent.mkdir(parents=True, exist_ok=True)
    mode, writer = ("r+b", uproot.update) if update else ("w+b", uproot.recreate)
    with path.open(mode) as stream, writer(stream) as file:
        file.mktree(tree, {name: array.type.content for name, array in arrays.items()})
        for i in range(baskets if size else 0):
            rows = slice(size * i // baskets, size * (i + 1) // baskets)
            file[tree].extend({name: array[rows] for name, array in arrays.items()})
    return path


def joined(parts):
    cutflow = {}
    for part in parts:
        add_cutflow(cutflow, part.cutflow)
    columns = (
        np.concatenate([getattr(p, k) for p in parts]) for k in ("truth", "reco", "weight", "event")
    )
    variables = {k: np.concatenate([p.variables[k] for p in parts]) for k in parts[0].variables}
    return Pairs(*columns, variables, cutflow, sum((part.skipped for part in parts), ()))


def dataset_of(files, options, variables=(), shard=(0, 1)):
    return open_dataset(find_files(files), Request(options, variables), shard)


def read_all(files, by=(), **options):
    files = files if isinstance(files, list) else [files]
    with dataset_of(files, InputOptions.parse(options), by) as dataset:
        return joined([dataset.read(chunk) for chunk in dataset.chunks])


def assert_same_rows(one, other):
    """Equal in every column, in any order of the rows."""
    orders = [np.lexsort((pairs.truth, pairs.event)) for pairs in (one, other)]
    assert len(one.truth) and one.variables.keys() == other.variables.keys()
    columns = [(p.truth, p.reco, p.weight, p.event, *p.variables.values()) for p in (one, other)]
    for left, right in zip(*columns, strict=True):
        np.testing.assert_array_equal(left[orders[0]], right[orders[1]])


def delta_r(one, other):
    return math.hypot(
        one["eta"] - other["eta"], math.remainder(one["phi"] - other["phi"], math.tau)
    )


def greedy_matches(truth, reco, max_dr):
    """Reco position by truth position, for one event."""
    distances = [(delta_r(t, r), i, j) for i, t in enumerate(truth) for j, r in enumerate(reco)]
    matches = {}
    for _, i, j in sorted(item for item in distances if item[0] < max_dr):
        if i not in matches and j not in matches.values():
            matches[i] = j
    return matches
