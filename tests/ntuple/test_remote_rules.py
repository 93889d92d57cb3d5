"""How requests are joined and failures are sorted. tests/services has the real servers."""

import fsspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jetcal
from jetcal.base import process
from jetcal.ntuple import remote

CONTENTS = np.random.default_rng(1).bytes(10_000_000)
positions = st.integers(0, len(CONTENTS)) | st.integers(0, 100_000)


@pytest.fixture(scope="module", autouse=True)
def memory():
    """fsspec's own file system in memory, which goes the same way as a server."""
    system = fsspec.filesystem("memory")
    system.pipe({"/store/a/1.root": CONTENTS, "/store/a/2.txt": b"2", "/store/b/3.root": b"3"})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(process, "has_remote_files", False)
        patch.setattr(remote, "_PAUSES", (0, 0))
        yield
    system.rm("/store", recursive=True)


@given(st.lists(st.tuples(positions, positions).map(sorted).map(tuple), min_size=1, max_size=30))
def test_any_ranges_give_their_bytes(ranges):
    found = remote.open_bytes("memory:///store/a/1.root").read_many(ranges)
    assert found == [CONTENTS[start:stop] for start, stop in ranges]


def test_near_ranges_are_one_request_and_a_long_one_is_several():
    gap, most = remote._LARGEST_GAP, remote._LARGEST_REQUEST
    near = [(10 + gap, 20 + gap), (0, 10), (2, 5)]
    assert remote._requests([*near, (21 + 2 * gap, 30 + 2 * gap)]) == [
        (0, 20 + gap),
        (21 + 2 * gap, 30 + 2 * gap),
    ]
    assert remote._requests([(0, most + 1)]) == [(0, most), (most, most + 1)]


def test_a_pattern_is_followed_level_by_level():
    wanted = ["memory:///store/a/1.root", "memory:///store/b/3.root"]
    assert remote.remote_matches("memory:///store/*/*.root") == wanted
    for pattern, cause in [
        ("*/*.csv", "no file matches"),
        ("c/*", "no such directory"),
        ("**/a", "each level"),
    ]:
        with pytest.raises(jetcal.JetcalError, match=cause):
            remote.remote_matches(f"memory:///store/{pattern}")


@pytest.mark.parametrize(
    ("error", "tries", "said"),
    [
        (ConnectionError("reset"), 3, "gave up after several tries: reset"),
        (TimeoutError(), 2, "no answer within 30 s"),
        (OSError("[ERROR] Server responded with an error: [3012] busy"), 3, "gave up"),
        (OSError("[ERROR] Server responded with an error: [3011] no such file"), 1, "no such file"),
        (OSError("[FATAL] Auth failed"), 1, "check your token"),
    ],
)
def test_only_a_passing_failure_is_tried_again(error, tries, said):
    calls = []

    def fail():
        calls.append(error)
        raise error

    with pytest.raises(OSError, match=said):
        remote._with_retries(fail)
    assert len(calls) == tries
