"""What `jetcal inspect` makes of the names in a layout that it does not know."""

import pytest

from jetcal.config.presets import cartesian
from jetcal.ntuple import guessing


def collection(prefix, members=("pt", "eta", "phi")):
    return [prefix + member for member in members]


@pytest.mark.parametrize(
    ("names", "truth", "reco"),
    [
        ("mu_pt jet_pt genjet_pt genmu_pt", "genjet_pt", "jet_pt"),
        ("pt_true pt_reco", "pt_true", "pt_reco"),
        ("jtpt refpt", "refpt", "jtpt"),
        ("jet_pt jet_pt_raw truthjet_pt", "truthjet_pt", "jet_pt_raw"),
        ("jet_pt fatjet_pt_raw truthjet_pt", "truthjet_pt", "jet_pt"),
        ("jet_pt widejet_pt widejet_eta genjet_pt", "genjet_pt", "widejet_pt"),
        ("jet_pt jet_GhostTruthPt AntiKt4TruthJets_pt", "AntiKt4TruthJets_pt", "jet_pt"),
        ("JetEt GenJetEt", "GenJetEt", "JetEt"),
    ],
)
def test_the_likeliest_pair(names, truth, reco):
    first = next(guessing.guess_jets(names.split()))
    assert (first["truth"], first["reco"]) == (truth, reco)


def test_two_collections_are_matched_and_members_of_one_object_are_not():
    apart = guessing.guess_jets(collection("Jet.") + collection("GenJet."))
    assert [sorted(guess) for guess in apart] == [
        ["reco", "reco_eta", "reco_phi", "truth", "truth_eta", "truth_phi"],
        ["reco", "reco_eta", "truth"],
    ]
    together = guessing.guess_jets(collection("Jet.") + collection("Jet.gen_"))
    assert list(together) == [{"truth": "Jet.gen_pt", "reco": "Jet.pt", "reco_eta": "Jet.eta"}]


def test_a_raw_value_has_the_direction_of_its_jet():
    first = next(guessing.guess_jets(["jet_pt_raw", "jet_Eta", "genjet_pt"]))
    assert first["reco_eta"] == "jet_Eta"


@pytest.mark.parametrize("members", [["pt"], ["px", "py", "pz"]])
def test_three_of_each_side_are_tried(members):
    prefixes = [f"{side}jet{k}_" for side in ("", "gen") for k in range(5)]
    names = [name for prefix in prefixes for name in collection(prefix, members)]
    assert len(list(guessing.guess_jets(names))) == 9


def test_momenta_of_jets_go_before_those_of_other_objects():
    reco, truth, muon = (collection(prefix, "XYZ") for prefix in ("jetP", "genjetP", "muP"))
    guesses = list(guessing.guess_jets([*muon, *reco, *truth, "fatjetPX"]))
    assert guesses == [cartesian("truth", *truth) | cartesian("reco", *reco)]


def test_trees_rank_by_how_much_of_a_calibration_they_hold():
    worst_first = [
        ("runs", ["number"]),
        ("muons", ["pt", "jetidx"]),
        ("muons", ["pt", "gen_pt"]),
        ("genjets", ["pt"]),
        ("jets", ["pt"]),
        ("events", ["jet_pt", "genjet_pt"]),
    ]
    ranks = [guessing.likeness_to_jets(*tree) for tree in worst_first]
    assert ranks == sorted(set(ranks))


def test_a_large_tree_shows_only_its_jets():
    others = [f"mu_{k}" for k in range(40)]
    jets = ["Jet_pt", "Jet_area", "FatJet_pt", "FatJet_area", "HLT_Jet_pt"]
    assert guessing.worth_showing(others + jets, ["Jet_pt"]) == jets[:3]
    assert guessing.worth_showing(jets, ["Jet_pt"]) == jets
    assert guessing.worth_showing([*others, "run"], []) == [*others, "run"]
