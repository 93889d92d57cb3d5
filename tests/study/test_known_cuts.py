"""Thresholds that the user's cuts or the layout of an ntuple give away, even in a few jets."""

import re

import awkward as ak
import numpy as np
import pytest
import uproot

import jetcal
from jetcal.api.skimming import skim
from jetcal.config.input_options import InputOptions
from jetcal.response.thresholds.known import PartialCut


def write_jets(path, events, cut=0.0, unit=1.0):
    """NanoAOD with one jet an event, whose corrected pT has each jet's pileup taken off."""
    rng = np.random.default_rng(3)
    truth, pileup = 10 * 20 ** rng.random(events), rng.uniform(0, 8, events)
    corrected = np.abs(rng.normal(truth, np.sqrt(9 + truth))) + 0.01
    raw, stored = 0.8 * corrected + pileup, (corrected > cut).astype(int)

    def jets(counts, **fields):
        return ak.zip({name: ak.unflatten(values, counts) for name, values in fields.items()})

    reco = {"pt": corrected * unit, "rawFactor": 1 - raw / corrected, "ptRaw": raw * unit}
    reco = {name: values[stored == 1] for name, values in reco.items()}
    zeros = np.zeros(stored.sum())
    branches = {
        "GenJet": jets(np.ones(events, int), pt=truth * unit, eta=0 * truth, phi=0 * truth),
        "Jet": jets(stored, **reco, copy=reco["pt"], eta=zeros, phi=zeros),
        "genWeight": np.ones(events),
    }
    with uproot.recreate(path) as file:
        types = {name: ak.Array(values).type.content for name, values in branches.items()}
        file.mktree("Events", types).extend(branches)
    return path


def said_of_thresholds(study):
    return " ".join(warning for warning in study.warnings if "biases bins" in warning)


def assert_biased_up_to(study, x):
    table = study.closure
    assert set(table["status"][table["x_low"] < x]) == {"threshold"}
    assert table["status"][-1] == "ok"


def test_the_edge_of_nanoaods_stored_pt_gives_each_jet_its_raw_threshold(tmp_path):
    study = jetcal.derive_files(write_jets(tmp_path / "a.root", 3000, cut=15))
    # The mean raw value at the edge is 15 × (0.8 + 4 / 17), and 200 jets show it to 0.15.
    raw = re.search(r"near (\S+) GeV \(Jet_pt is cut off at 15", said_of_thresholds(study))[1]
    assert float(raw) == pytest.approx(15.5, abs=0.5)
    assert_biased_up_to(study, 20)


@pytest.mark.parametrize(
    ("options", "cause", "biased"),
    [
        ({"cut": "reco > 30"}, "near 30 GeV (from the cut on reco)", 36),
        ({"cut": "10 < reco && 30 <= reco"}, "near 30 GeV (from the cut on reco)", 36),
        ({"cut": "Jet_pt*(1-Jet_rawFactor) > 30"}, "near 30 GeV (from the cut on reco)", 36),
        ({"cut": "Jet_pt > 30"}, "(Jet_pt is cut off at 30", 33),
        ({"cut": "Jet_pt > 30", "reco": "Jet_ptRaw"}, "(Jet_pt is cut off at 30", 33),
        ({"cut": "Jet_copy > 30", "threshold_on": "Jet_copy"}, "(Jet_copy is cut off at 30", 33),
    ],
)
def test_the_users_own_cut_is_known_and_survives_a_skim(tmp_path, options, cause, biased):
    path = write_jets(tmp_path / "a.root", 400)
    skim([path], tmp_path / "skim.root", InputOptions.parse(options))
    for study in (
        jetcal.derive_files(path, **options),
        jetcal.derive_files(tmp_path / "skim.root"),
    ):
        assert cause in said_of_thresholds(study)
        assert_biased_up_to(study, biased)


def test_a_cut_on_a_branch_is_in_its_stored_unit(tmp_path):
    path = write_jets(tmp_path / "a.root", 400, unit=1000)
    study = jetcal.derive_files(path, unit="MeV", cut="Jet_pt > 30000")
    assert "(Jet_pt is cut off at 30" in said_of_thresholds(study)


def test_an_upper_cut_is_known_too_and_a_cut_on_truth_is_none(tmp_path):
    path = write_jets(tmp_path / "a.root", 2000)
    study = jetcal.derive_files(path, cut="reco < 80")
    assert "an upper limit on reco near 80 GeV (from the cut on reco)" in said_of_thresholds(study)
    assert study.closure["status"][-1] == "saturated"
    assert (
        said_of_thresholds(jetcal.derive_files(path, cut=["truth > 30", "GenJet_pt < 150"])) == ""
    )


def test_histogram_files_keep_what_is_known(tmp_path):
    path = write_jets(tmp_path / "a.root", 400)
    study = jetcal.derive_files(path, cut="Jet_pt > 30", output=tmp_path / "out", report=False)
    again = jetcal.derive_files(tmp_path / "out/histograms.root")
    assert said_of_thresholds(again) == said_of_thresholds(study) != ""


def test_the_stored_value_must_be_one_of_the_reco_jets(tmp_path):
    with pytest.raises(jetcal.JetcalError, match="must describe the reco jets"):
        jetcal.derive_files(write_jets(tmp_path / "a.root", 400), threshold_on="GenJet_pt")


def test_a_stored_edge_is_converted_to_raw_values():
    """With raw values at half of the stored ones, the edge itself would cost twice the range."""
    rng = np.random.default_rng(4)
    truth = 10 * 20 ** rng.random(20_000)
    stored = rng.normal(truth, np.sqrt(9 + truth))
    jets = {"truth": truth, "reco": stored / 2, "stored": stored}
    study = jetcal.derive_files(jets, cut="stored > 30", threshold_on="stored")
    assert "near 15 GeV (stored is cut off at 30 GeV)" in said_of_thresholds(study)
    assert set(study.closure["status"][study.closure["x_low"] >= 60]) == {"ok"}


@pytest.mark.parametrize(("first", "second"), [(20, 30), (30, 20)])
def test_of_two_known_cuts_the_tighter_counts(tmp_path, first, second):
    path = write_jets(tmp_path / "a.root", 400)
    cuts = [f"reco > {low} && reco < {150 - low}" for low in (first, second)]
    skim([path], tmp_path / "skim.root", InputOptions.parse({"cut": cuts[0]}))
    for study in (
        jetcal.derive_files(path, cut=cuts),
        jetcal.derive_files(tmp_path / "skim.root", cut=cuts[1]),
    ):
        assert "threshold near 30 GeV (from the cut on reco)" in said_of_thresholds(study)
        assert "limit on reco near 120 GeV (from the cut on reco)" in said_of_thresholds(study)


def test_a_cut_on_some_of_the_jets_survives_a_skim_and_a_histogram_file(tmp_path):
    path, cut = write_jets(tmp_path / "a.root", 400), "Jet_pt > 30 || abs(eta) > 2"
    skim([path], tmp_path / "skim.root", InputOptions.parse({"cut": cut}))
    jetcal.derive_files(tmp_path / "skim.root", output=tmp_path / "out", report=False)
    again = jetcal.derive_files(tmp_path / "out/histograms.root")
    assert again._record.known_cuts.partial == (PartialCut("low", 30, is_on_stored=True),)
