"""Files from the experiments, and the commands that are suggested for unknown layouts."""

import csv
import gc
import pickle
import shlex
import shutil
import tracemalloc

import numpy as np
import pytest
import uproot
from ntuple_makers import assert_same_rows, dataset_of, nano_events, read_all, write_tree
from support import ROOT

from jetcal.api.skimming import skim
from jetcal.base.errors import JetcalError
from jetcal.config.input_files import InputFile
from jetcal.config.input_options import InputOptions
from jetcal.exports.friend_trees import write_friends
from jetcal.ntuple.describe import describe
from jetcal.ntuple.expressions import Branch
from jetcal.ntuple.formats import open_tree_file
from jetcal.ntuple.formats.root import all_branches
from jetcal.ntuple.formats.root_baskets import read_baskets
from jetcal.ntuple.formats.tree import to_column


def suggested(path):
    """The options of the command that `describe` suggests."""
    words = shlex.split(describe(path, InputOptions()).command)
    assert words[:3] == ["jetcal", "derive", str(path)] and words[-2:] == ["-o", "out"]
    flags = zip(words[3:-2:2], words[4:-2:2], strict=True)
    return {flag[2:].replace("-", "_"): value for flag, value in flags}


def test_skims_give_the_independently_computed_numbers(samples, tmp_path):
    # Twin: test_a_preset_reads_the_jets_that_were_written
    rows = list(csv.DictReader((samples / "expected.csv").read_text().splitlines()))
    assert len(rows) >= 12
    for row in rows:
        path = samples / row["file"]
        no_preset = row["file"] in ("cms_treemaker.root", "cms_bacon.root")
        skim(
            [path], tmp_path / "skim.root", InputOptions.parse(suggested(path) if no_preset else {})
        )
        with uproot.open(tmp_path / "skim.root") as file:
            truth, reco = file["pairs"].arrays(["truth", "reco"], library="np", how=tuple)
        response = (reco / truth)[truth >= 30]
        found = [len(truth), len(response), np.median(response), response.mean()]
        assert found == pytest.approx([float(v) for v in list(row.values())[1:]], abs=6e-6), path


def test_the_presets_own_tree_wins_and_an_empty_file_opens(samples):
    # Twin: test_empty_repeated_and_bad_files_are_each_named
    with dataset_of([samples / "cms_dy_twotrees.root"], InputOptions()) as dataset:
        assert dataset.inputs[0].tree == "Events"
    with dataset_of([samples / "cms_dy_empty.root"], InputOptions(), ["eta"]) as dataset:
        assert dataset.chunks == [] and "no entries" in dataset.warnings[0]


def test_collision_data_can_be_calibrated_but_not_derived_from(samples, tmp_path):
    # Twin: test_collision_data_gets_friends_but_no_calibration
    path = samples / "cms_data_no_truth.root"
    description = describe(path, InputOptions())
    assert description.command is None and "no truth jets" in description.notes[0]
    assert description.trees["Events"] == 40 and description.branches["Jet_pt"] == "float[]"
    (friend,) = write_friends(
        [path],
        tmp_path,
        InputOptions(),
        ["eta"],
        lambda y, v: {"calibrated": y, "factor": v["eta"]},
    )
    with uproot.open(friend) as written, uproot.open(path) as source:
        etas = source["Events/Jet_eta"].array().tolist()
        assert written["jetcal/jetcal_factor"].array().tolist() == etas


def test_mev_is_never_converted_twice(samples):
    # Twin: test_an_expression_in_gev_is_not_taken_for_mev
    path, truth = samples / "atlas_physlite_rntuple.root", "AntiKt4TruthDressedWZJetsAux:.pt/1000"
    with pytest.raises(JetcalError, match="--unit"):
        read_all(path, truth=truth)
    reco = "AnalysisJetsAuxDyn:JetConstitScaleMomentum_pt/1000"
    by_hand = read_all(path, ["pileup"], truth=truth, reco=reco, unit="GeV", cut="truth >= 30")
    assert by_hand.cutflow["truth jets"]["paired"] == 380


def test_branches_are_guessed_for_an_atlas_style_tree(tmp_path):
    events, branches = nano_events(50), {}
    for prefix, jets in (("truth_jet", events["GenJet"]), ("jet", events["Jet"])):
        branches |= {
            f"{prefix}_pt": jets.pt * 1000,
            f"{prefix}_eta": jets.eta,
            f"{prefix}_phi": jets.phi,
        }
    branches |= {"mcEventWeights": [[2.0, 3.0]] * 50, "eventNumber": events["event"]}
    path = write_tree(tmp_path / "my jets.root", {"n": [1]}, "metadata")
    write_tree(path, branches, "nominal", update=True)
    options = suggested(path)
    assert (options["tree"], options["unit"], options["event"]) == ("nominal", "MeV", "eventNumber")
    pairs = read_all(path, **options)
    assert set(pairs.weight) == {2} and 0.8 < np.nanmedian(pairs.reco / pairs.truth) < 1.2


def test_no_command_is_suggested_without_recognisable_jets(tmp_path):
    np.savez(tmp_path / "a.npz", x=[1.0], y=[2.0])
    description = describe(tmp_path / "a.npz", InputOptions())
    assert description.command is None and "--truth" in description.notes[0]
    assert description.branches == {"x": "float64", "y": "float64"}
    command = describe(tmp_path / "a.npz", InputOptions(truth="x", reco="2 * y")).command
    assert command.endswith("--truth x --reco '2 * y' -o out")


def compare_with_uproot(directory, ranges):
    """Every tree, and in each up to 100 branches over so many random ranges.

    Returns the names of the branches that were read straight from their baskets.
    """
    rng = np.random.default_rng(0)
    direct = []
    for path in sorted(directory.glob("*.root")):
        with uproot.open(path) as file:
            for name in file.keys(filter_classname="TTree", cycle=False):
                ends = all_branches(file[name])
                tree = open_tree_file(InputFile(str(path))).tree(name)
                assert list(tree.branch_names) == list(ends)
                chosen = rng.permutation(list(ends))[: 100 * bool(tree.entries)].tolist()
                for stored in chosen * ranges:
                    span = sorted(rng.choice(tree.entries + 1, 2, replace=False).tolist())
                    if is_read_directly(tree, stored, ends[stored], *span):
                        direct.append(stored)
                assert tree._branches.is_lazy, (path, name)
    return direct


def is_read_directly(tree, stored, by_uproot, start, stop):
    """If so, it must give what uproot does."""
    assert tree.type_of(stored) == by_uproot.typename
    branch = Branch(stored)
    reader = tree.reader([branch], start, stop)
    if reader.func is not read_baskets:
        return False
    found = pickle.loads(pickle.dumps(reader))()[branch]
    wanted = to_column(by_uproot.array(entry_start=start, entry_stop=stop), branch)
    assert found.values.dtype == wanted.values.dtype or not len(found.values)
    np.testing.assert_array_equal(found.values, wanted.values)
    np.testing.assert_array_equal(found.offsets, wanted.offsets)
    return True


@pytest.mark.slow
def test_lazily_opened_trees_give_what_uproot_reads(samples):
    # Twin: test_every_kind_of_branch_gives_what_uproot_reads
    assert len(compare_with_uproot(samples, ranges=1)) > 800


def test_every_kind_of_branch_gives_what_uproot_reads(tmp_path):
    shutil.copy(ROOT / "tests/ntuple/from_root/branches.root", tmp_path)
    write_tree(tmp_path / "by_uproot.root", nano_events(), baskets=4)
    direct = set(compare_with_uproot(tmp_path, ranges=8))
    plain = {"n", "flag", "small", "byte", "event", "counted", "flags", "floats", "longs", "Jet_pt"}
    assert plain | {"Aux./Aux.label", "Aux./Aux.rho"} <= direct
    assert not direct & {"text", "nested", "leaves"}


def test_the_record_of_a_tree_does_not_wait_for_the_garbage_collector(tmp_path):
    """It comes so seldom that the records of some hundred large files would take gigabytes."""
    columns = {f"x{number}": np.arange(3.0) for number in range(100)}
    with uproot.recreate(path := tmp_path / "wide.root") as file:
        types = dict.fromkeys(columns, np.float64)
        file.mktree("Events", types, initial_basket_capacity=1000).extend(columns)
    with uproot.open(path) as file:
        record_bytes = file.key("Events").data_uncompressed_bytes

    def read():
        file = open_tree_file(InputFile(str(path)))
        return file.tree("Events").read([Branch("x7")], 0, 3)[Branch("x7")].values.tolist()

    read()  # What uproot sets up once is not counted.
    gc.disable()
    tracemalloc.start()
    try:
        values, (kept_bytes, _) = read(), tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        gc.enable()
    assert values == [0, 1, 2]
    assert kept_bytes < record_bytes / 2


def test_a_tree_that_cannot_be_skimmed_is_opened_in_the_ordinary_way(tmp_path):
    """A name of 255 characters or more is stored in another way."""
    events = nano_events() | {"n" * 300: np.arange(300)}
    file = open_tree_file(InputFile(str(write_tree(tmp_path / "a.root", events))))
    assert not file.tree("Events")._branches.is_lazy
    assert_same_rows(
        read_all(tmp_path / "a.root"), read_all(write_tree(tmp_path / "b.root", nano_events()))
    )
