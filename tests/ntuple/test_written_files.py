"""Skims, friend trees and simulated NanoAOD."""

import json

import awkward as ak
import numpy as np
import pytest
import uproot
from ntuple_makers import assert_same_rows, dataset_of, nano_events, read_all, write_tree

from jetcal.api.skimming import skim
from jetcal.base.errors import JetcalError, JetcalWarning
from jetcal.base.root_records import seal
from jetcal.config.input_options import InputOptions
from jetcal.exports.friend_trees import write_friends
from jetcal.ntuple import joined_tree
from jetcal.ntuple.root_writer import write_nanoaod

EVENTS = nano_events(200)


@pytest.fixture
def nano(tmp_path, monkeypatch):
    monkeypatch.setattr(joined_tree, "JETS_PER_CHUNK", 200)
    return write_tree(tmp_path / "nano.root", EVENTS, baskets=4)


def test_a_skim_reads_like_its_source(tmp_path, nano):
    source, output, steps = f"{nano} 0.5", tmp_path / "new" / "a:b.root", []
    variable = {"rho": "2 * pileup"}
    options = InputOptions(variable=variable)
    result = skim([source], output, options, ["Jet_area"], lambda *step: steps.append(step))
    by = ["eta", "abseta", "pileup", "Jet_area", "rho"]
    for cut in ([], ["reco > 30", "abseta < 0.7", "Jet_area > 0.4", "pileup > 9", "truth > 20"]):
        assert_same_rows(
            read_all(output, by, cut=cut), read_all(source, by, cut=cut, variable=variable)
        )
    assert result.cutflow == read_all(source).cutflow and steps[-1] == (200, 200)
    assert sum(read_all(output).cutflow["reco jets"].values()) == result.pairs
    with uproot.open({output: None}) as file:
        assert file.classname_of("pairs") == "TTree"
        assert np.isfinite(file["pairs/reco"].array(library="np")).sum() == result.pairs
        assert file["pairs"].num_entries == result.pairs > 0
        assert file["unmatched"].num_entries == result.unmatched > 0
    with dataset_of([output], InputOptions()) as dataset:
        assert dataset.plan.counts_unmatched and not dataset.warnings


def test_a_skim_of_paired_rows_keeps_their_keys_and_knows_no_losses(tmp_path):
    np.savez(tmp_path / "rows.npz", truth=[10.0, 20.0], reco=[9.0, 21.0])
    output = skim([tmp_path / "rows.npz"], tmp_path / "skim.root", InputOptions()).path
    assert_same_rows(read_all(output), read_all(tmp_path / "rows.npz"))
    with dataset_of([output], InputOptions()) as dataset:
        assert not dataset.plan.counts_unmatched
    with uproot.update(output) as file:
        file["jetcal_skim"] = json.dumps({"format_version": 99})
    seal(output)
    with pytest.raises(JetcalError, match="skim of format 99"):
        read_all(output)


def test_a_refused_skim_leaves_the_directory_as_it_was(tmp_path, nano):
    (tmp_path / "link.root").symlink_to(nano)
    skim([nano], tmp_path / "old.root", InputOptions())
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(JetcalError, match="one of the inputs"):
        skim([tmp_path / "link.root"], nano, InputOptions())
    with pytest.raises(JetcalError, match=r"no pairs.*cut truth < 0"):
        skim([nano], tmp_path / "old.root", InputOptions(cut=["truth < 0"]))
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def calibrate(reco, variables):
    factor = 1 + 1 / (1 + reco**2) + sum(variables.values())
    return {"calibrated": reco * factor, "factor": factor}


def friend_arrays(path):
    with uproot.open(path) as file:
        assert file.classname_of("jetcal") == "TTree"
        return file["jetcal"].arrays()


def test_a_friend_lines_up_with_collision_data(tmp_path, monkeypatch):
    monkeypatch.setattr(joined_tree, "JETS_PER_CHUNK", 200)
    data = {name: EVENTS[name] for name in ("Jet", "Pileup_nTrueInt")}
    path = write_tree(tmp_path / "data.root", data, baskets=4)
    options = InputOptions(
        truth="GenJet_pt", weight="genWeight", cut=["truth > 50"], leading=1, unit="MeV"
    )
    (output,) = write_friends([path], tmp_path / "out", options, ["abseta", "pileup"], calibrate)
    jets, found = data["Jet"], friend_arrays(output)
    raw = jets.pt * (1 - jets.rawFactor)
    variables = {"eta": abs(jets.eta), "pileup": data["Pileup_nTrueInt"]}
    factor = calibrate(raw / 1000, variables)["factor"]
    assert (
        ak.num(found.jetcal_factor).tolist() == ak.num(jets).tolist() and 0 in ak.num(jets).tolist()
    )
    np.testing.assert_allclose(ak.flatten(found.jetcal_factor), ak.flatten(factor), rtol=1e-12)
    np.testing.assert_allclose(ak.flatten(found.jetcal_calibrated), ak.flatten(raw * factor))


def test_friends_of_flat_empty_and_equally_named_files(tmp_path):
    values = {"a": [1.0, 2.0], "b": [3.0], "c": np.empty(0)}
    inputs = [write_tree(tmp_path / key / "x.root", {"y": y}) for key, y in values.items()]
    arguments = (tmp_path / "out", InputOptions(reco="y"), [])
    outputs = write_friends(
        inputs, *arguments, lambda y, _: {"calibrated": 2 * y, "factor": np.full_like(y, 2)}
    )
    assert [friend_arrays(path).jetcal_calibrated.tolist() for path in outputs] == [[2, 4], [6], []]
    with pytest.raises(JetcalError, match="--force"):
        write_friends(inputs, *arguments, calibrate)
    assert friend_arrays(outputs[1]).jetcal_factor.tolist() == [2]
    assert write_friends(inputs, *arguments, calibrate, force=True) == outputs
    assert friend_arrays(outputs[1]).jetcal_factor.tolist() == [1.1]


def test_friends_spare_inputs_and_leave_nothing_half_written(tmp_path, nano):
    namesake = write_tree(tmp_path / "nano_jetcal.root", EVENTS)
    with pytest.raises(JetcalError, match="one of the inputs"):
        write_friends([nano, namesake], tmp_path, InputOptions(), [], calibrate, force=True)
    with pytest.raises(JetcalError, match="different jets"):
        write_friends([nano], tmp_path / "out", InputOptions(), ["GenJet_mass"], calibrate)
    assert not (tmp_path / "out").exists()
    options = InputOptions(skip_bad_files=True)
    with pytest.warns(JetcalWarning, match="absent"):
        outputs = write_friends(
            [tmp_path / "absent", nano], tmp_path / "out", options, [], calibrate
        )
    assert outputs == list((tmp_path / "out").iterdir())


def test_nanoaod_has_exactly_the_branches_given(tmp_path):
    batch = {
        "nGenJet": np.array([2, 0], np.int32),
        "GenJet_pt": np.array([20, 30], np.float32),
        "nJet": np.array([0, 1], np.int32),
        "Jet_pt": np.array([25], np.float32),
        "Jet_genJetIdx": np.array([-1], np.int16),
        "event": np.array([1, 2], np.uint64),
    }
    write_nanoaod(tmp_path / "sim.root", iter([batch, batch]))
    with uproot.open(tmp_path / "sim.root") as file:
        assert sorted(file["Events"].keys()) == sorted(batch)
        assert file["Events/GenJet_pt"].array().tolist() == [[20, 30], [], [20, 30], []]
        for name, values in batch.items():
            stored = ak.to_numpy(ak.ravel(file["Events"][name].array()))
            np.testing.assert_array_equal(stored, np.tile(values, 2), strict=True)
    with pytest.raises(JetcalError, match="Jet_pt has 2 values for 1 jets"):
        write_nanoaod(tmp_path / "bad.root", [batch, batch | {"Jet_pt": batch["GenJet_pt"]}])
    assert [path.name for path in tmp_path.iterdir()] == ["sim.root"]
