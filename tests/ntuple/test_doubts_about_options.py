"""Options that work but may surprise, the limits that cuts imply, and the order of the cut flow."""

import awkward as ak
import numpy as np
import pytest
from ntuple_makers import dataset_of, read_all, write_tree

from jetcal.config.input_options import InputOptions
from jetcal.ntuple.describe import describe, flags_for
from jetcal.response.thresholds.known import KnownCuts, PartialCut

PAIRED = {"truth": "t", "reco": "r"}
ANGLES = {"truth_eta": "t_eta", "truth_phi": "t_phi", "reco_eta": "r_eta", "reco_phi": "r_phi"}


def flat_rows():
    truth = np.linspace(20, 100, 200)
    zeros = dict.fromkeys([*ANGLES.values(), "dr"], np.zeros_like(truth))
    return {"t": truth, "r": 0.8 * truth, "Jet_pt": truth} | zeros


def opened(columns, **options):
    with dataset_of(columns, InputOptions.parse(PAIRED | options)) as dataset:
        return dataset


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({}, None),
        (ANGLES, None),
        ({"reco_phi": "r_phi"}, None),
        ({"truth_phi": "t_phi", "reco_phi": "r_phi"}, "taken as already paired"),
        ({"max_dr": 0.2}, "--max-dr has no effect on paired jets"),
        ({"max_dr": 0.2, "dr": "dr"}, None),
        ({"max_dr": 0.2} | ANGLES, None),
        ({"truth_mass": "t"}, "only --truth-mass is given, so the reco mass is the usual one"),
        ({"reco_mass": "r"}, "only --reco-mass is given"),
        ({"truth_mass": "t", "reco_mass": "r"}, None),
        ({"tree": "jets"}, "the tree 'jets' has no effect"),
        ({"event": "dr"}, "'dr' is 0.0 in the first 200 entries"),
    ],
)
def test_each_doubt_comes_alone_and_only_when_due(options, said):
    found = opened(flat_rows(), **options).warnings
    assert [said in text for text in found] == ([True] if said else [])


@pytest.mark.parametrize(
    ("cut", "known"),
    [
        ("reco > 30", KnownCuts(low=30)),
        ("-5 <= reco and 900 > reco", KnownCuts(low=-5, high=900)),
        ("not (reco < 30 or reco > 90)", KnownCuts(low=30, high=90)),
        ("r > 30000", KnownCuts(low=30)),
        ("Jet_pt < 90000", KnownCuts(stored="Jet_pt", stored_high=90)),
        ("reco > 30 or dr > 1", KnownCuts(partial=(PartialCut("low", 30, False),))),
        ("not (reco > 90 and dr > 1)", KnownCuts(partial=(PartialCut("high", 90, False),))),
        ("where(dr > 1, reco > 30, 1)", KnownCuts(partial=(PartialCut("low", 30, False),))),
        ("reco > truth and truth > 30", KnownCuts()),
    ],
)
def test_a_cut_gives_its_limits_on_reco_in_gev(cut, known):
    jagged = {name: ak.unflatten(values, 2) for name, values in flat_rows().items()}
    assert opened(jagged, cut=cut, unit="MeV").plan.known_cuts == known


def test_each_jet_has_one_fate_the_first_that_it_meets():
    events = {
        "t": [[50, np.nan, -1, 10, 60, 70, 80], [50]],
        "r": [[40, 40, 40, 40, np.inf, 5, 8], [40]],
        "w": [1, np.nan],
    }
    columns = {name: ak.Array(values) for name, values in events.items()}
    found = read_all(
        columns, **PAIRED, weight="w", cut=["truth > 20", "reco > 6", "reco > truth / 2"]
    )
    nonzero = {kind: {k: n for k, n in fates.items() if n} for kind, fates in found.cutflow.items()}
    assert nonzero["events"] == {"non-finite weight": 1, "selected": 1}
    assert nonzero["truth jets"] == dict.fromkeys(
        [
            *("event dropped", "non-finite", "not positive", "cut truth > 20"),
            *("reco jet: non-finite", "reco jet: cut reco > 6", "cut reco > truth / 2", "paired"),
        ],
        1,
    )
    assert nonzero["reco jets"] == {
        "event dropped": 1,
        "non-finite": 1,
        "cut reco > 6": 1,
        "unmatched": 2,
        "truth jet dropped": 2,
        "paired": 1,
    }


@pytest.mark.parametrize(
    ("response", "spread", "is_suggested"),
    [
        (0.11, 0, True),
        (0.09, 0, False),
        (9, 0, True),
        (11, 0, False),
        (1, 0.9, True),
        (1, 1.1, False),
    ],
)
def test_branches_are_suggested_only_if_reco_goes_with_truth(
    tmp_path, response, spread, is_suggested
):
    truth = np.full(100, 50.0)
    reco = truth * response * (1 + spread * np.linspace(-1, 1, 100))
    path = write_tree(tmp_path / "a.root", {"genjet_pt": truth, "jet_pt": reco}, "jets")
    assert bool(describe(path, InputOptions()).command) == is_suggested


def test_options_become_the_flags_that_give_them():
    options = {"max_dr": 0.1, "cut": ["a", "b"], "variable": {"n": "c"}, "offset": True}
    assert " ".join(flags_for(options)) == "--max-dr 0.1 --cut a --cut b --variable n=c --offset"
