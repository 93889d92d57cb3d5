"""Branches whose stored form, or whose name, misleads."""

import shlex
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot
from hypothesis import given
from hypothesis import strategies as st
from ntuple_makers import write_tree

import jetcal

PACKED = Path(__file__).parent / "from_root" / "packed.root"
TRUTH = np.random.default_rng(1).uniform(30, 300, 4000)
RECO = TRUTH * np.random.default_rng(2).normal(0.8, 0.08, 4000)


@pytest.mark.parametrize(
    ("name", "step"),
    [
        ("double_range", 200 / 2**20),
        ("double_wide", 800 / 2**32),  # ROOT has one step less here than uproot reckons with.
        ("double_pi", 204 / 2**24),
        ("double_mantissa", 128 / 2**14),
        ("double_bare", 128 / 2**23),
        ("float_range", 200 / 2**14),
        ("float_mantissa", 128 / 2**10),
        ("float_bare", 128 / 2**12),
    ],
)
def test_packed_numbers_are_right_to_their_last_bit(name, step):
    first = 20.3 + 11.7 * np.arange(12)
    as_list = jetcal.read_pairs(PACKED, truth="plain", reco=name)
    assert len(as_list) == 24
    assert as_list["reco"] == pytest.approx(as_list["truth"], abs=step)
    for reco, wanted in {f"{name}_first": first, f"{name}_fixed[2]": first + 14.2}.items():
        found = jetcal.read_pairs(PACKED, truth="plain[0]", reco=reco)["reco"]
        assert found == pytest.approx(wanted, abs=step)


@pytest.mark.parametrize("is_first_filled", [False, True])
@pytest.mark.parametrize(
    ("marks", "first", "placeholder", "second"),
    [
        (("rawpt", "jtpt"), "refparton_flavor", -999, "refparton_flavorForB"),
        (("rawpt", "jtpt"), "refparton_flavor", -99, "refparton_flavorForB"),
        (("jtpt",), "refpdgid", 0, "refpdgid_physicsDef"),
    ],
)
def test_a_preset_takes_the_flavour_that_is_filled(
    tmp_path, marks, first, placeholder, second, is_first_filled
):
    flavours = np.resize([-1, 21, placeholder], len(TRUTH))
    columns = {"refpt": TRUTH, **dict.fromkeys(marks, RECO), second: flavours}
    columns[first] = np.full(len(TRUTH), -5 if is_first_filled else placeholder)
    path = write_tree(tmp_path / "f.root", {k: ak.unflatten(v, 2) for k, v in columns.items()}, "t")
    found = jetcal.read_pairs(path, keep="flavour")["flavour"]
    assert np.array_equal(found, columns[first] if is_first_filled else flavours)


@given(
    st.lists(
        st.tuples(
            st.lists(st.integers(-2, 5), max_size=4), st.lists(st.integers(1, 99), max_size=4)
        ),
        min_size=1,
        max_size=6,
    )
)
def test_an_index_picks_among_the_other_objects_of_its_event(events):
    events = [*events, ([1], [3, 4])]
    indices, values = (ak.Array(list(side)) for side in zip(*events, strict=True))
    table = {"truth": indices + 9.0, "reco": indices + 9.0, "idx": indices, "Sub_pt": values}
    pairs = jetcal.read_pairs(
        table, variable={"own": "Sub_pt[idx]", "last": "Sub_pt[count(Sub_pt) - 1]"}
    )
    rows = [(index, own) for picks, own in events for index in picks]
    wanted = [own[index] if 0 <= index < len(own) else np.nan for index, own in rows]
    np.testing.assert_array_equal(pairs["own"], wanted)
    np.testing.assert_array_equal(pairs["last"], [own[-1] if own else np.nan for _, own in rows])


def test_a_subjet_by_index_in_a_real_file(samples):
    # Twin: test_an_index_picks_among_the_other_objects_of_its_event
    path = samples / "cms_nanov5_1000.root"
    options = {"truth": "FatJet_pt", "reco": "SubJet_pt[FatJet_subJetIdx1]", "preset": "none"}
    with uproot.open(path) as file:
        subjets, index = file["Events"].arrays(["SubJet_pt", "FatJet_subJetIdx1"], how=tuple)
    found = jetcal.read_pairs(path, weight=1, **options)["reco"]
    assert found.tolist() == ak.flatten(subjets[index[index >= 0]]).tolist()


def jets(prefix, pt_name, pt):
    eta, phi = np.random.default_rng(3).uniform(-3, 3, (2, len(pt)))
    members = dict(zip(pt_name, (pt, eta, phi), strict=True))
    return {prefix + name: ak.unflatten(values, 2) for name, values in members.items()}


def test_inspect_prefers_jets_to_muons_that_mention_them(cli):
    muons = jets("muon_", ("pt", "jetidx", "genpartidx"), np.tile(TRUTH, 2))
    write_tree(Path("f.root"), muons, "mymuons/Events")
    write_tree(Path("f.root"), jets("", ("pt", "eta", "phi"), RECO), "myjets/Events", update=True)
    assert "Tree myjets/Events" in cli("inspect", "f.root").out


@pytest.mark.parametrize(
    ("truth", "reco"),
    [
        (("Generator.jet", ("Pt", "Eta", "Phi")), ("L1Upgrade.jet", ("Et", "Eta", "Phi"))),
        (("jet_", ("pt", "eta", "phi")), ("jet_", ("pt", "eta", "phi"))),
        (("", ("pt", "eta", "phi")), ("jet_", ("pt", "eta", "phi"))),
    ],
)
def test_inspect_finds_truth_jets_in_another_tree(cli, truth, reco):
    write_tree(Path("f.root"), jets(*truth, TRUTH), "genjets/tree")
    write_tree(Path("f.root"), jets(*reco, RECO), "l1/tree", update=True)
    cli(*shlex.split(cli("inspect", "f.root").out.splitlines()[-1])[1:], "--no-report")
    calibration = jetcal.load("out/calibration_median.json")
    assert calibration.response(100) == pytest.approx(0.8, abs=4 * calibration.response_error(100))


def test_names_in_a_file_do_not_command_the_terminal(cli):
    red = "\x1b[31m\x07\x9b"
    write_tree(Path(f"{red}.root"), {"truth": TRUTH, "reco": RECO, f"jet{red}": RECO}, f"t{red}")
    printed = [
        cli("inspect", f"{red}.root"),
        cli("derive", f"{red}.root", "--tree", "other", "-o", "out", status=2),
        cli("derive", f"{red}.root", f"{red}.root", "--no-report", "-q", "-o", "out"),
    ]
    for text in (each.out + each.err for each in printed):
        assert "\\x1b[31m\\x07\\x9b" in text
        assert not set(text) & set("\x1b\x07\x9b")


def test_a_tree_in_the_name_beside_a_treename(tmp_path):
    path = write_tree(tmp_path / "a.root", {"truth": TRUTH, "reco": RECO}, "Events")
    fileset = {"qcd": {"files": [f"{path}:Events"], "treename": "Events", "metadata": {"xs": 8e3}}}
    assert set(jetcal.read_pairs(fileset)["weight"]) == {2}
