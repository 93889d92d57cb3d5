"""The fast reader on baskets that are put together here, byte by byte, as ROOT lays them out."""

import struct

import awkward as ak
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jetcal.base.byte_source import LocalBytes
from jetcal.ntuple.expressions import Branch
from jetcal.ntuple.formats import root_baskets, root_branches
from jetcal.ntuple.formats.root_baskets import Baskets
from jetcal.ntuple.formats.tree import picked, to_column

KEY_BYTES = 40


def basket(lists, header_bytes=0, is_listed=True, shift=0):
    """`shift` moves where the entries after the first are said to start."""
    entries = [b"h" * header_bytes + np.array(own, ">i4").tobytes() for own in lists]
    data = b"".join(entries)
    starts = KEY_BYTES + np.cumsum([0, *map(len, entries[:-1])])
    starts[1:] += shift
    listed = np.array([len(lists) + 1, *starts, 0], ">i4").tobytes() if is_listed else b""
    size = len(data + listed)
    start = struct.pack(">ihiIh", KEY_BYTES + size, 4, size, 0, KEY_BYTES)
    end = struct.pack(">iiB", len(lists), KEY_BYTES + len(data), 0)
    return start.ljust(KEY_BYTES - len(end)) + end + data + listed


def baskets_of(records, entries, header_bytes, counter=None, first_byte=0):
    ends = first_byte + np.cumsum([0, *map(len, records)])
    places = np.column_stack([ends[:-1], ends[1:]])
    return Baskets(places, np.cumsum([0, *entries]), np.dtype(">i4"), header_bytes, counter)


@given(
    st.lists(
        st.lists(st.lists(st.integers(-9, 9), max_size=3), min_size=1, max_size=3), min_size=1
    ),
    st.sampled_from([(0, True), (10, True), (0, False)]),
    st.data(),
)
def test_any_range_of_entries_gives_its_lists(tmp_path_factory, groups, layout, data):
    records = [basket(lists, *layout) for lists in groups]
    everything = [own for lists in groups for own in lists]
    counts = basket([[len(own)] for own in everything], is_listed=False)
    path = tmp_path_factory.mktemp("baskets") / "records"
    path.write_bytes(counts + b"".join(records))
    counter = baskets_of([counts], [len(everything)], None)
    baskets = baskets_of(records, map(len, groups), layout[0], counter, len(counts))

    start = data.draw(st.integers(0, len(everything)))
    stop = data.draw(st.integers(start, len(everything)))
    needed = baskets.between(start, stop)
    owners = np.repeat(range(len(groups)), list(map(len, groups)))
    assert len(needed.ranges) == len(set(owners[start:stop]))
    source = LocalBytes(path)
    values, offsets = needed.column(source, source.read_many(needed.ranges), start, stop)[:2]
    assert offsets[0] == 0
    assert [own.tolist() for own in np.split(values, offsets)[1:-1]] == everything[start:stop]


@pytest.mark.parametrize(
    ("record", "entries", "stop", "said"),
    [
        (basket([[1], [2]], 10) + b"x", 2, 2, "not as its tree describes it"),
        (basket([[1], [2]], 10), 3, 2, "not as its tree describes it"),
        (basket([[1], [2]], 10), 2, 3, "fewer entries than its tree"),
        (basket([[1], [2]], 10, shift=8), 2, 2, "overlap"),
        (basket([[1], [2]], 10, shift=2), 2, 2, "do not add up"),
        (basket([[1], [2]], 10, is_listed=False), 2, 2, "does not list its entries"),
    ],
)
def test_a_basket_that_contradicts_itself_or_its_tree_is_refused(record, entries, stop, said):
    with pytest.raises(root_baskets._BadBasketError, match=said):
        baskets_of([record], [entries], 10).column(None, [record], 0, stop)


@pytest.mark.parametrize(("text", "value"), [("-Pi", -np.pi), ("pi / 2", np.pi / 2), ("-2", -2)])
def test_the_range_of_a_packed_number_may_be_an_angle(text, value):
    assert root_baskets._range_end(text) == value


@pytest.mark.parametrize("is_referenced", [False, True])
def test_a_referenced_object_is_two_bytes_longer(is_referenced):
    """It has the number of its process after a byte count, two versions, an id and its bits."""
    head = struct.pack(">IHHII", 0, 3, 1, 0, 1 << 4 if is_referenced else 0)
    skimmer = root_branches._Skimmer(b"abc" + head, origin=0)
    assert skimmer._after_object(3) == 3 + len(head) + 2 * is_referenced


@given(
    st.lists(st.lists(st.integers(-9, 9), max_size=3), min_size=1), st.sampled_from([0, 2, "count"])
)
def test_both_readers_pick_the_same_element_of_a_list(lists, pick):
    array = ak.values_astype(ak.Array([[1], *lists]), np.int32)[1:]
    wanted = [len(own) if pick == "count" else [*own, *[np.nan] * 3][pick] for own in lists]
    flat = to_column(array, Branch("a"))
    for found in (picked(flat, Branch("a", pick)), to_column(array, Branch("a", pick))):
        np.testing.assert_array_equal(found.values, wanted)
