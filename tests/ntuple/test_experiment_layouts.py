"""Known jets under the branch names of each experiment. These are the twins of the real files."""

import re
import shlex
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot
from ntuple_makers import write_tree
from support import quietly

import jetcal

EVENTS = 600
RESPONSE = 0.8
CORRECTION = 1.25


def known_jets():
    """Three jets an event, well apart. The first is an electron in every tenth event."""
    rng = np.random.default_rng(5)
    shape = (EVENTS, 3)
    pt = 30 * 10 ** rng.random(shape)
    is_electron = np.zeros(shape, bool)
    is_electron[::10, 0] = True
    return {
        "pt": pt,
        "eta": rng.uniform(-2, 2, shape),
        "phi": rng.uniform(-0.2, 0.2, shape) + np.array([-2, 0, 2]),
        "mass": pt * rng.uniform(0.05, 0.3, shape),
        "raw": pt * np.where(is_electron, 1, rng.normal(RESPONSE, 0.04, shape)),
        "raw_mass": pt * rng.uniform(0.05, 0.3, shape),
        "area": rng.uniform(0.4, 0.6, shape),
        "flavour": rng.choice([1, 21], shape),
        "is_electron": is_electron,
    }


JETS = known_jets()
RHO = np.linspace(5, 40, EVENTS)
WEIGHT = np.linspace(1, 2, EVENTS)
VERTICES = 1 + np.arange(EVENTS) % 7


def lists(values):
    return ak.from_regular(np.broadcast_to(values, (EVENTS, 3)).copy())


def leptons(prefix, eta="eta", phi="phi", **members):
    """One candidate in every jet, since most candidates are just that."""
    columns = {eta: JETS["eta"], phi: JETS["phi"], **members}
    return {prefix + name: lists(values) for name, values in columns.items()}


def nanoaod(truth="GenJet", reco="Jet"):
    stored = {"pt": JETS["raw"] * CORRECTION, "mass": JETS["raw_mass"] * CORRECTION}
    stored |= {"rawFactor": 1 - 1 / CORRECTION, "partonFlavour": JETS["flavour"]}
    stored |= {name: JETS[name] for name in ("eta", "phi", "area")}
    return {
        **{f"{truth}_{name}": lists(JETS[name]) for name in ("pt", "eta", "phi", "mass")},
        **{f"{reco}_{name}": lists(values) for name, values in stored.items()},
        **leptons("Electron_", pt=20.0, cutBased=np.where(JETS["is_electron"], 3, 2)),
        **leptons("Muon_", pt=20.0, tightId=True, pfRelIso04_all=0.3),
        "genWeight": WEIGHT,
        "event": np.arange(EVENTS),
        "fixedGridRhoFastjetAll": RHO,
        "PV_npvs": VERTICES,
    }


def physlite():
    truth = "AntiKt4TruthDressedWZJetsAux"
    raw = "AnalysisJetsAuxDyn.JetConstitScaleMomentum"
    isolation = {"ptvarcone30_Nonprompt_All_MaxWeightTTVA_pt1000": 4000.0}
    return {
        f"{truth}.pt": lists(1000 * JETS["pt"]),
        f"{truth}.m": lists(1000 * JETS["mass"]),
        f"{truth}Dyn.PartonTruthLabelID": lists(JETS["flavour"]),
        f"{raw}_pt": lists(1000 * JETS["raw"]),
        f"{raw}_m": lists(1000 * JETS["raw_mass"]),
        **{f"{truth}.{name}": lists(JETS[name]) for name in ("eta", "phi")},
        **{f"{raw}_{name}": lists(JETS[name]) for name in ("eta", "phi")},
        "AnalysisJetsAuxDyn.ActiveArea4vec_pt": lists(JETS["area"]),
        **leptons(
            "AnalysisElectronsAuxDyn.", pt=2e4, DFCommonElectronsLHMedium=JETS["is_electron"]
        ),
        **leptons("AnalysisMuonsAuxDyn.", pt=2e4, **isolation),
        "EventInfoAuxDyn.mcEventWeights": lists(WEIGHT[:, None] * [1, 5, 9]),
        "EventInfoAuxDyn.eventNumber": np.arange(EVENTS),
        "Kt4EMPFlowEventShapeAuxDyn.Density": 1000 * RHO,
        "PrimaryVerticesAuxDyn.z": ak.Array([[0.0] * (count + 1) for count in VERTICES]),
    }


def delphes():
    truth = {"PT": "pt", "Eta": "eta", "Phi": "phi", "Mass": "mass"}
    reco = truth | {"PT": "raw", "Mass": "raw_mass", "Area": "area", "Flavor": "flavour"}
    return {
        **{f"GenJet.{member}": lists(JETS[name]) for member, name in truth.items()},
        **{f"Jet.{member}": lists(JETS[name]) for member, name in reco.items()},
        **leptons("Electron.", "Eta", "Phi", PT=np.where(JETS["is_electron"], 20.0, 10.0)),
        **leptons("Muon.", "Eta", "Phi", PT=10.0),
        "Event.Weight": lists(WEIGHT[:, None]),
    }


LAYOUTS = {"Events": nanoaod, "CollectionTree": physlite, "Delphes": delphes}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """By the name of their tree. Each file has a second tree, which is not to be read."""
    directory = tmp_path_factory.mktemp("layouts")
    paths = {tree: directory / f"{tree}.root" for tree in LAYOUTS}
    for tree, path in paths.items():
        write_tree(path, {"n": [1]}, "Metadata")
        write_tree(path, LAYOUTS[tree](), tree, baskets=2, update=True)
    return paths


def assert_column(pairs, name, wanted):
    assert np.sort(pairs[name]) == pytest.approx(np.sort(np.ravel(wanted)), rel=1e-6), name


@pytest.mark.parametrize("tree", LAYOUTS)
def test_a_preset_reads_the_jets_that_were_written(files, tree):
    of_events = {"weight": WEIGHT} | ({} if tree == "Delphes" else {"rho": RHO, "npv": VERTICES})
    keep = ["phi", "area", "flavour", *(set(of_events) - {"weight"})]
    pairs = quietly(jetcal.read_pairs, files[tree], keep=keep)
    assert pairs["reco"][np.argsort(pairs["truth"])] == pytest.approx(
        JETS["raw"].ravel()[np.argsort(JETS["pt"], axis=None)], rel=1e-6
    )
    assert_column(pairs, "truth", JETS["pt"])
    for name in ("eta", "phi", "area", "flavour"):
        assert_column(pairs, name, JETS[name])
    for name, values in of_events.items():
        assert_column(pairs, name, np.repeat(values, 3))


@pytest.mark.parametrize("tree", LAYOUTS)
def test_a_preset_reads_the_energy_and_the_mass_that_were_written(files, tree):
    mass = quietly(jetcal.read_pairs, files[tree], quantity="mass")
    energy = quietly(jetcal.read_pairs, files[tree], quantity="energy")
    for side, own_pt, own_mass in (("truth", "pt", "mass"), ("reco", "raw", "raw_mass")):
        assert_column(mass, side, JETS[own_mass])
        assert_column(energy, side, np.hypot(JETS[own_pt] * np.cosh(JETS["eta"]), JETS[own_mass]))


@pytest.mark.parametrize("tree", LAYOUTS)
def test_lepton_overlap_removes_just_the_jets_of_identified_leptons(files, tree):
    pairs = quietly(jetcal.read_pairs, files[tree], lepton_overlap=0.2)
    assert_column(pairs, "truth", JETS["pt"][~JETS["is_electron"]])


@pytest.mark.parametrize("tree", LAYOUTS)
def test_the_line_that_inspect_suggests_finds_the_response(cli, files, tree):
    printed = cli("inspect", files[tree]).out
    assert re.search(rf"^ *{tree} +{EVENTS} *$", printed, re.MULTILINE)
    words = shlex.split(printed.splitlines()[-1])
    cli(*words[1:], "--no-report")
    found = jetcal.load("out")
    assert found.response(100) == pytest.approx(RESPONSE, abs=4 * found.response_error(100))
    assert found.response_error(100) < 0.005


def test_an_expression_in_gev_is_not_taken_for_mev(files):
    in_gev = {"truth": "AntiKt4TruthDressedWZJetsAux.pt/1000"}
    with pytest.raises(jetcal.JetcalError, match="--unit"):
        jetcal.read_pairs(files["CollectionTree"], **in_gev)
    in_gev["reco"] = "AnalysisJetsAuxDyn.JetConstitScaleMomentum_pt/1000"
    pairs = jetcal.read_pairs(files["CollectionTree"], unit="GeV", **in_gev)
    assert_column(pairs, "truth", JETS["pt"])
    assert_column(pairs, "reco", JETS["raw"])


def test_written_physlite_becomes_the_files_of_atlas(cli, files):
    cli("derive", files["CollectionTree"], "--quantity", "energy", "--no-report", "-o", "out")
    cli("export", "out", "--format", "atlas", "--name", "AntiKt4EMPFlow", "-o", "atlas/")
    config = "atlas/AntiKt4EMPFlow.config"
    assert "JetConstitScaleMomentum" in Path(config).read_text()
    table = quietly(jetcal.compare, ["out", config])
    inside = table.where((table["reco"] > 60) & (table["reco"] < 400) & (np.abs(table["eta"]) < 2))
    assert len(inside) and inside["ratio"] == pytest.approx(1, abs=2e-3)


def test_collision_data_gets_friends_but_no_calibration(cli, files):
    data = {
        name: values for name, values in nanoaod().items() if not name.lower().startswith("gen")
    }
    write_tree(Path("data.root"), data)
    assert "no truth" in cli("derive", "data.root", "-o", "out", status=2).err
    assert "no truth jets" in cli("inspect", "data.root").out
    cli("derive", files["Events"], "--by", "abseta=0,1,2", "--no-report", "-o", "out")
    cli("apply", "out", "data.root", "-o", "friends")
    with uproot.open("friends/data_jetcal.root") as file:
        friend = file["jetcal"].arrays()
    wanted = quietly(jetcal.load("out").apply, JETS["raw"], eta=JETS["eta"])
    assert ak.to_numpy(friend.jetcal_calibrated) == pytest.approx(wanted, rel=1e-6)
    assert ak.to_numpy(friend.jetcal_factor) == pytest.approx(wanted / JETS["raw"], rel=1e-6)


def test_empty_repeated_and_bad_files_are_each_named(cli, files):
    write_tree(Path("none.root"), {name: values[:0] for name, values in nanoaod().items()})
    assert "empty" in cli("derive", "none.root", "-o", "out", status=2).err
    Path("bad.root").write_text("no ROOT file")
    names = [files["Events"], "none.root", files["Events"], "bad.root"]
    cli("derive", *names, "-o", "out", status=2)
    study = jetcal.derive_files(names, skip_bad_files=True)
    said = {text.code: text for text in study.warnings}
    assert "none.root" in said["empty_file"]
    assert "Events.root" in said["repeated_input"]
    assert "bad.root" in said["skipped_input"]
    assert sum(study.cutflow["pairs"].values()) == 3 * EVENTS


def test_weights_that_leave_too_few_jets_for_the_mode_are_named(files):
    with pytest.raises(jetcal.JetcalError, match=r"pairs in range, whose weights leave \d+ eff"):
        jetcal.derive_files(files["Events"], estimator="mode", weight="exp(event % 100)")


def test_a_few_hundred_jets_show_a_cut_on_the_stored_pt(tmp_path):
    """The stored pT has a sharp edge, which a varying correction smears in the raw one."""
    branches = nanoaod()
    rng = np.random.default_rng(1)
    correction = lists(rng.uniform(1, 1.5, (EVENTS, 3)))
    # Where real files are cut, jets are measured to about 20%.
    branches["Jet_pt"] = lists(rng.normal(JETS["raw"], 0.2 * JETS["raw"])) * correction
    branches["Jet_rawFactor"] = 1 - 1 / correction
    is_stored = branches["Jet_pt"] > 60
    branches |= {name: branches[name][is_stored] for name in branches if name.startswith("Jet_")}
    path = write_tree(tmp_path / "cut.root", {name: own[:250] for name, own in branches.items()})
    study = jetcal.derive_files(path)
    assert any("Jet_pt" in text and text.code == "threshold" for text in study.warnings)
    assert study.closure.where(status="ok")["x_low"].min() >= 60
