"""What is checked, is checked for all that is read, and not on a first part of it."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from ntuple_makers import write_tree
from support import quietly, with_warnings

import jetcal
from jetcal.ntuple import joined_tree

SIZE = 6000
TRUTH = np.random.default_rng(1).uniform(30, 300, SIZE)
RECO = TRUTH * np.random.default_rng(2).normal(0.8, 0.05, SIZE)
NUMBERS = np.arange(SIZE)
LAST_TWO_SWAPPED = np.r_[: SIZE - 2, SIZE - 1, SIZE - 2]
ASKED = {"truth": "x", "reco": "y"}


@pytest.fixture(autouse=True)
def small_chunks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(joined_tree, "JETS_PER_CHUNK", 1000)


@pytest.mark.parametrize("friend", ["friend.root", "friend.npz", None])
@pytest.mark.parametrize(
    ("key", "event"), [("event", "event"), ("eventNumber", None), ("id", "id"), ("run", None)]
)
def test_trees_that_differ_in_their_last_events_are_not_joined(friend, key, event):
    for order in (NUMBERS, LAST_TWO_SWAPPED):
        other = {"y": RECO[order], key: NUMBERS[order]}
        write_tree(Path("main.root"), {"x": TRUTH, key: NUMBERS}, "t", baskets=6)
        write_tree(Path("friend.root"), other, "t", baskets=4)
        np.savez("friend.npz", **other)
        if friend is None:
            write_tree(Path("main.root"), other, "beside", update=True)
        options = {**ASKED, "friend": friend, "event": event}
        if order is NUMBERS:
            assert np.array_equal(jetcal.read_pairs("main.root:t", **options)["reco"], RECO)
        else:
            with pytest.raises(jetcal.JetcalError, match=f"another order: their '{key}' differs"):
                jetcal.read_pairs("main.root:t", **options)


def test_apply_writes_nothing_from_a_shuffled_friend(cli):
    quietly(jetcal.derive, TRUTH, RECO).save("c.json")
    write_tree(Path("main.root"), {"event": NUMBERS}, "t", baskets=6)
    write_tree(Path("friend.root"), {"y": RECO, "event": LAST_TWO_SWAPPED}, "t")
    words = ["c.json", "main.root", "--friend", "friend.root", "--reco", "y", "-o", "out"]
    assert "different events" in cli("apply", *words, status=2).err
    assert not list(Path().glob("out/*"))


def test_event_numbers_in_fewer_bits_or_left_at_zero_are_no_difference():
    wide = NUMBERS.astype(np.uint64) + np.uint64(2**32 - 3000)
    write_tree(Path("main.root"), {"x": TRUTH, "evt": wide, "run": 1 + 0 * NUMBERS}, "t")
    write_tree(Path("f.root"), {"y": RECO, "evt": wide.astype(np.int32), "run": 0 * NUMBERS}, "t")
    assert len(jetcal.read_pairs("main.root", friend="f.root", **ASKED)) == SIZE


def test_files_that_differ_only_in_their_middle_are_no_copies(cli):
    """Each has more than the 256 kB at either end from which its identity is taken."""
    for name, scale in {"a": 1, "b": 1.5, "c": 1.5}.items():
        with h5py.File(f"{name}.h5", "w") as file:
            file["before"] = np.zeros((SIZE, 20))
            file["truth"] = TRUTH
            file["reco"] = scale * RECO
            file["after"] = np.zeros((SIZE, 20))
    pairs, said = with_warnings(jetcal.read_pairs, "?.h5")
    assert np.array_equal(pairs["reco"], np.concatenate([RECO, 1.5 * RECO]))
    assert "c.h5 is the same as" in said and "b.h5; it is counted once" in said
    cli("fill", "?.h5", "-o", "filled.root")
    assert quietly(jetcal.derive_files, "filled.root").cutflow["pairs"]["used"] == 2 * SIZE
