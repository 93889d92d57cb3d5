"""Many files: lists, repeats, bad files, chunks, and shards."""

import pickle
import shutil
import uuid
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import uproot
from hypothesis import given
from hypothesis import strategies as st
from ntuple_makers import assert_same_rows, dataset_of, joined, nano_events, read_all, write_tree

from jetcal.base.errors import JetcalError
from jetcal.config.input_files import InputFile, specifications
from jetcal.config.input_options import InputOptions
from jetcal.ntuple import joined_tree
from jetcal.ntuple.finding import find_files
from jetcal.ntuple.formats.tree import close_trees

EVENTS = [nano_events(60, seed) for seed in range(3)]


def without(events, name):
    return {key: array for key, array in events.items() if key != name}


@pytest.fixture
def files(tmp_path):
    """Files with no event numbers, so that the keys have to be made up."""
    return [
        write_tree(tmp_path / "data" / f"{i}.root", without(events, "event"), baskets=4)
        for i, events in enumerate(EVENTS)
    ]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_file_lists(tmp_path, files, monkeypatch, encoding):
    text = (
        '# slices\r\n\r\ndata/0.root 2.5 # low\r\n "data/1.root:Events"\t1e-3\r\n@data/more,4\r\n'
    )
    (tmp_path / "all.TXT").write_bytes(text.encode(encoding))
    (tmp_path / "data" / "more").write_text("[2-9].root 0.5")
    monkeypatch.chdir(tmp_path)
    assert find_files(["all.TXT"]).files == [
        InputFile(str(files[0]), None, 2.5),
        InputFile(str(files[1]), "Events", 1e-3),
        InputFile(str(files[2]), None, 2.0),
    ]
    with dataset_of(["all.TXT"], InputOptions()) as dataset:
        monkeypatch.chdir("data")
        again = read_all(
            specifications(dataset.found.files), **dataset.options.model_dump(exclude_none=True)
        )
        assert [record.factor for record in dataset.inputs] == [
            2.5,
            1e-3,
            2,
        ]
    weights = [read_all(file).weight * k for file, k in zip(files, (2.5, 1e-3, 2), strict=True)]
    np.testing.assert_array_equal(again.weight, np.concatenate(weights))


def test_directories_and_globs(tmp_path, files):
    (tmp_path / "data" / "notes.md").touch()
    (tmp_path / "data" / ".partial-0.root").touch()
    for given_as in (tmp_path, tmp_path / "**" / "*.root"):
        assert [source.path for source in find_files([given_as]).files] == list(map(str, files))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\na.root 0,5", "line 2: the factor for a.root"),
        ("a.root -1", "positive number"),
        ("a.root nan", "positive number"),
        ("*.parquet", "no file matches"),
        ("files.list", "includes itself"),
        ("# nothing", "names no files"),
        ("data/0.root 2\ndata/0.root 3", "different factors"),
    ],
)
def test_bad_lists(tmp_path, files, text, message):
    (tmp_path / "files.list").write_text(text)
    with pytest.raises(JetcalError, match=message):
        read_all(tmp_path / "files.list")


def test_repeats_and_empty_files_are_warnings(tmp_path, files):
    (tmp_path / "link.root").symlink_to(files[0])
    copy = shutil.copy(files[0], tmp_path / "copy.root")
    empty = write_tree(tmp_path / "empty.root", {"other": np.empty(0)})
    inputs = [empty, files[0], files[0], tmp_path / "link.root", copy]
    with dataset_of(inputs, InputOptions()) as dataset:
        assert sum("counted once" in warning for warning in dataset.warnings) == 3
        assert f"{empty} has no entries" in dataset.warnings
    assert_same_rows(read_all(inputs), read_all(files[0]))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-900]), "truncated"),
        (lambda path: path.write_bytes(path.read_bytes()[:30]), "cannot read"),
        (lambda path: path.write_text("pt,eta\n"), "not a ROOT, Parquet, npz"),
        (lambda path: path.write_bytes(b""), "0 bytes"),
        (lambda path: path.unlink(), "no such file"),
        (lambda path: write_tree(path, without(EVENTS[0], "GenJet")), "no truth jets"),
    ],
)
def test_bad_files_are_skipped_only_on_request(files, spoil, message):
    spoil(files[0])
    for inputs, skip in ((files, False), (files[:1], True)):
        with pytest.raises(JetcalError, match=message) as caught:
            read_all(inputs, skip_bad_files=skip)
        assert str(files[0]) in str(caught.value) and "\n" not in str(caught.value)
    options = InputOptions(skip_bad_files=True)
    with dataset_of(files, options) as whole, dataset_of(files, options, (), (0, 3)) as shard:
        assert len(whole.skipped) == 1 and message in whole.skipped[0]
        assert (shard.chunks, shard.skipped, shard.options) == ([], whole.skipped, whole.options)
    assert_same_rows(read_all(files, skip_bad_files=True), read_all(files[1:]))


def test_a_damaged_basket_fails_or_skips_its_chunk(files):
    with uproot.open(files[1]) as file:
        position = int(file["Events/Jet_pt"].member("fBasketSeek")[2])
    with files[1].open("r+b") as stream:
        stream.seek(position)
        stream.write(b"\xff" * 300)
    with pytest.raises(JetcalError, match=r"1\.root"):
        read_all(files)
    pairs = read_all(files, ["eta"], skip_bad_files=True)
    assert len(pairs.skipped) == 1 and pairs.cutflow["events"]["unreadable"] == 60
    assert_same_rows(pairs, read_all(files[::2], ["eta"]))


def test_weighted_and_unweighted_files_do_not_mix(files):
    write_tree(files[0], without(without(EVENTS[0], "event"), "genWeight"))
    with dataset_of(files[:1], InputOptions()) as dataset:
        assert dataset.warnings == ["there is no genWeight, so events are not weighted"]
    with pytest.raises(JetcalError, match="differ in layout: --weight"):
        read_all(files, skip_bad_files=True)


def test_an_unused_weight_is_a_warning(tmp_path):
    np.savez(tmp_path / "a.npz", x=[1.0], y=[1.0], mcWeight=[2.0])
    for weight, warnings in ((None, 1), ("1", 0)):
        options = InputOptions(truth="x", reco="y", weight=weight)
        with dataset_of([tmp_path / "a.npz"], options) as dataset:
            assert sum("'mcWeight'" in text for text in dataset.warnings) == warnings


def test_files_without_a_uuid_are_told_apart_by_content(tmp_path):
    for name, value in (("a", 1.0), ("b", 2.0)):
        settings = {"compression": None, "uuid_function": lambda: uuid.UUID(int=0)}
        with uproot.recreate(tmp_path / f"{name}.root", **settings) as file:
            file.mktree("t", {"truth": "f8", "reco": "f8"})
            file["t"].extend({"truth": np.array([value]), "reco": np.array([value])})
    shutil.copy(tmp_path / "a.root", tmp_path / "c.root")
    assert list(read_all(tmp_path).truth) == [1, 2]


def test_a_constant_event_number_is_a_warning(tmp_path):
    np.savez(tmp_path / "a.npz", truth=np.ones(200), reco=np.ones(200), event=np.zeros(200, int))
    with dataset_of([tmp_path / "a.npz"], InputOptions()) as dataset:
        assert "for one event" in dataset.warnings[0]


@pytest.mark.parametrize("count", [2, 3, 7])
def test_shards_and_threads_give_the_rows_of_one_pass(tmp_path, files, monkeypatch, count):
    whole = read_all(files, ["eta"])
    assert len(set(whole.event)) > 160
    moved = shutil.move(tmp_path / "data", tmp_path / "moved")
    monkeypatch.setattr(joined_tree, "JETS_PER_CHUNK", 70)
    parts = []
    for index in range(count):
        inputs = sorted(moved.iterdir(), reverse=True)
        with dataset_of(inputs, InputOptions(), ["eta"], (index, count)) as shard:
            assert len(shard.inputs) == (3 if count > 3 else len(inputs[index::count]))
            worker = pickle.loads(pickle.dumps(shard.read))
            with ThreadPoolExecutor(2) as pool:
                parts += pool.map(worker, pickle.loads(pickle.dumps(shard.chunks)))
    assert len(parts) >= 12
    assert_same_rows(joined(parts), whole)
    assert joined(parts).cutflow == whole.cutflow


def test_a_shard_opens_only_its_own_files_and_may_be_empty(tmp_path, files):
    with dataset_of([files[0], tmp_path / "absent.root"], InputOptions(), (), (0, 2)) as shard:
        assert len(shard.found.files) == 2 and len(shard.inputs) == 1
    with dataset_of(files[:1], InputOptions(), (), (0, 100)) as shard:
        assert shard.chunks == [] and shard.options.preset == "nanoaod"
    with pytest.raises(JetcalError, match="no shard 2 of 2"):
        dataset_of(files, InputOptions(), (), (2, 2))


@given(st.integers(0, 500), st.integers(0, 500), st.sets(st.integers(0, 1000)), st.integers(1, 99))
def test_entry_ranges_tile_and_are_bounded(start, length, boundaries, size):
    ranges = joined_tree.entry_ranges(start, start + length, sorted(boundaries), size)
    assert [entry for span in ranges for entry in range(*span)] == [*range(start, start + length)]
    assert all(0 < stop - first <= 4 * size for first, stop in ranges)


def test_entry_ranges_end_at_boundaries():
    assert joined_tree.entry_ranges(5, 95, range(0, 101, 10), 30) == list(
        pairwise([5, 30, 60, 90, 95])
    )


def test_many_files_hold_no_handles_and_no_larger_tasks(tmp_path):
    descriptors = Path("/dev/fd")
    if not descriptors.is_dir():
        pytest.skip("open files cannot be counted here")
    for i in range(60):
        np.savez(tmp_path / f"{i}.npz", truth=[i + 1.0], reco=[1.0])
    before = len(list(descriptors.iterdir()))
    with dataset_of([tmp_path], InputOptions()) as dataset:
        assert sum(dataset.read(chunk).truth[0] for chunk in dataset.chunks) == 1830
        assert len(list(descriptors.iterdir())) <= before
        assert pickle.dumps(dataset.read).count(b".npz") == 1


@pytest.mark.parametrize("is_still_open", [True, False])
@pytest.mark.parametrize("suffix", [".root", ".npz"])
def test_a_file_replaced_after_opening_is_noticed(files, suffix, is_still_open):
    for number, path in enumerate(files):
        np.savez(path.with_suffix(".npz"), truth=np.arange(9000.0) + number, reco=np.ones(9000))
    one, other, _ = (path.with_suffix(suffix) for path in files)
    with dataset_of([one], InputOptions()) as dataset:
        wanted = dataset.read(dataset.chunks[0]).truth
        if not is_still_open:
            close_trees()
        shutil.copy(other, one)
        if is_still_open and suffix == ".npz":  # Its arrays are loaded already.
            assert np.array_equal(dataset.read(dataset.chunks[0]).truth, wanted)
        else:
            with pytest.raises(JetcalError, match="was changed"):
                dataset.read(dataset.chunks[0])
