"""Expressions over all jets of an event, and the selection of jets before matching."""

import math

import awkward as ak
import numpy as np
import pytest
from ntuple_makers import delta_r, greedy_matches, nano_events, read_all, write_tree
from support import quietly, with_warnings

import jetcal

EVENTS = nano_events(400, seed=5)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    rng = np.random.default_rng(1)
    muons = [
        [{"pt": 20.0, "eta": rng.uniform(-1, 1), "phi": rng.uniform(-3, 3)} for _ in range(k % 3)]
        for k in range(400)
    ]
    EVENTS["Muon"] = ak.Array(muons)
    return write_tree(tmp_path_factory.mktemp("events") / "a.root", EVENTS, baskets=3)


def known(jets, field="pt"):
    return [jet[field] for jet in jets if not math.isnan(jet[field])]


@pytest.mark.parametrize(
    ("text", "reference"),
    [
        ("max(Jet_pt)", lambda e: max(known(e["Jet"]), default=math.nan)),
        ("Min$(GenJet_pt)", lambda e: min(known(e["GenJet"]), default=math.nan)),
        ("ROOT::VecOps::Sum(Jet_pt)", lambda e: sum(known(e["Jet"]))),
        (
            "sum(truth * (fabs(truth_eta) < .5f))",
            lambda e: sum(j["pt"] for j in e["GenJet"] if abs(j["eta"]) < 0.5),
        ),
        (
            "count(Jet_pt > 30) + Muon_pt.size()",
            lambda e: sum(p > 30 for p in known(e["Jet"])) + len(e["Muon"]),
        ),
        (
            "any(Muon_eta > 0) + 2 * all(Muon_eta > 0)",
            lambda e: (
                any(m["eta"] > 0 for m in e["Muon"]) + 2 * all(m["eta"] > 0 for m in e["Muon"])
            ),
        ),
        (
            "TMath::Power(TMath::Abs(genWeight), 2) / TMath::Pi()",
            lambda e: e["genWeight"] ** 2 / math.pi,
        ),
    ],
)
def test_values_of_a_whole_event(path, text, reference):
    pairs = read_all(path, ["value"], variable={"value": text})
    events = ak.zip(EVENTS, depth_limit=1).tolist()
    wanted = [reference(events[int(number - EVENTS["event"][0])]) for number in pairs.event]
    assert pairs.variables["value"] == pytest.approx(wanted, nan_ok=True)


def test_selected_jets_are_matched_among_themselves(path):
    selections = {
        "select_reco": ["Jet_area > 0.4", "mindr(eta, phi, Muon_eta, Muon_phi) > 0.4"],
        "select_truth": "truth > 25",
    }
    pairs, wanted = quietly(jetcal.read_pairs, path, **selections), []
    for event in ak.zip(EVENTS, depth_limit=1).tolist():
        truth = [jet for jet in event["GenJet"] if jet["pt"] > 25]
        reco = [
            jet
            for jet in event["Jet"]
            if jet["area"] > 0.4 and all(delta_r(jet, muon) > 0.4 for muon in event["Muon"])
        ]
        matches = sorted(greedy_matches(truth, reco, 0.2).items())
        wanted += [truth[i]["pt"] for i, j in matches if not math.isnan(reco[j]["pt"])]
    assert pairs["truth"].tolist() == wanted
    with pytest.raises(jetcal.JetcalError, match="one value for each reco jet"):
        jetcal.read_pairs(path, select_reco="truth > 25")


def test_a_cut_that_should_be_a_selection_is_pointed_out():
    rng = np.random.default_rng(1)
    truth, near = rng.uniform(30, 300, (2000, 1)), rng.normal(0, 0.02, (2, 2000, 2))
    events = {"GenJet_pt": truth, "GenJet_eta": 0 * truth, "GenJet_phi": 0 * truth}
    events |= {"Jet_pt": truth * [0.8, 0.3], "Jet_eta": near[0], "Jet_phi": near[1]}
    events |= {"Jet_type": np.tile([0, 1], (2000, 1)), "Jet_rawFactor": 0 * near[0]}
    assert "--select-reco" in with_warnings(jetcal.read_pairs, events, cut="Jet_type == 0")[1]
    assert len(jetcal.read_pairs(events, select_reco="Jet_type == 0", weight=1)) == 2000


@pytest.mark.parametrize("name", ["atlas_physlite_951", "atlas_physlite_100", "cms_nanov5_1000"])
def test_lepton_overlap_removes_jets_of_high_response_and_few_others(samples, name):
    # Twin: test_lepton_overlap_removes_just_the_jets_of_identified_leptons
    plain, cleaned = (
        quietly(jetcal.read_pairs, samples / f"{name}.root", **options)
        for options in ({}, {"lepton_overlap": 0.4})
    )
    gone = plain.where(~np.isin(plain["reco"], cleaned["reco"]))
    assert 0 < len(gone) < 0.15 * len(plain)
    assert np.median(gone["reco"] / gone["truth"]) > np.median(plain["reco"] / plain["truth"])


def test_an_event_with_too_many_jets_is_refused_at_once():
    jets = np.ones((1, 100_000))
    events = {f"{kind}_{part}": jets for kind in ("Jet", "GenJet") for part in ("pt", "eta", "phi")}
    with pytest.raises(jetcal.JetcalError, match="100,000 jets, above the limit"):
        jetcal.read_pairs(events | {"Jet_rawFactor": 0 * jets})
