"""The same jets in different formats and structures."""

import re
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import awkward as ak
import numpy as np
import pytest
import uproot
from ntuple_makers import assert_same_rows, dataset_of, nano_events, read_all, write_tree

from jetcal.base.errors import JetcalError
from jetcal.config.input_files import specifications
from jetcal.config.input_options import InputOptions
from jetcal.ntuple import joined_tree

EVENTS = nano_events(120)
FLATTENED = {
    f"{name}_{field}" if field else name: array[field] if field else array
    for name, array in EVENTS.items()
    for field in ak.fields(array) or [None]
}
BY = ["eta", "pileup", "Jet_area"]


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return read_all(write_tree(tmp_path_factory.mktemp("plain") / "plain.root", EVENTS), BY)


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(joined_tree, "JETS_PER_CHUNK", 30)


@pytest.mark.parametrize("branches", [EVENTS, FLATTENED], ids=["records", "columns"])
def test_rntuple(tmp_path, reference, small_chunks, branches):
    events = ak.Array(branches)
    with uproot.recreate(tmp_path / "n.root") as file:
        file.mkrntuple("deep/Events", events[:70]).extend(events[70:])
    assert_same_rows(read_all(tmp_path / "n.root", BY), reference)


@pytest.mark.parametrize("extension_types", [True, False])
@pytest.mark.parametrize("branches", [EVENTS, FLATTENED], ids=["records", "columns"])
def test_parquet(tmp_path, reference, small_chunks, branches, extension_types):
    path = tmp_path / "events.dat"
    ak.to_parquet(ak.Array(branches), path, row_group_size=50, extensionarray=extension_types)
    assert_same_rows(read_all(path, BY), reference)


def test_missing_values_in_parquet(tmp_path):
    events = ak.Array({"truth": [[20, None], None, [30]], "reco": [[21.0, 5.0], None, [33.0]]})
    ak.to_parquet(events, tmp_path / "gaps.parquet", extensionarray=False)
    pairs = read_all(tmp_path / "gaps.parquet")
    np.testing.assert_array_equal([pairs.truth, pairs.reco], [[20, 30], [21, 33]])
    assert pairs.cutflow["truth jets"]["non-finite"] == 1


def test_lists_of_lists_give_one_element_per_jet(tmp_path):
    jets = {"truth": [[20.0, 30.0], []], "reco": [[21.0, 31.0], []], "tracks": [[[4, 5], []], []]}
    ak.to_parquet(ak.Array(jets), tmp_path / "deep.parquet")
    pairs = read_all(tmp_path / "deep.parquet", ["tracks[1]", "count(tracks)"])
    np.testing.assert_array_equal(list(pairs.variables.values()), [[5, np.nan], [2, 0]])
    with pytest.raises(JetcalError, match="lists of lists"):
        read_all(tmp_path / "deep.parquet", ["tracks"])


def test_padded_npz(tmp_path, reference, small_chunks):
    def padded(array):
        return ak.to_numpy(ak.fill_none(ak.pad_none(array, 15, clip=True), np.nan)).astype(">f8")

    arrays = {name: padded(array) if array.ndim > 1 else array for name, array in FLATTENED.items()}
    np.savez_compressed(tmp_path / "padded.npz", **arrays, edges=[1, 2])
    assert_same_rows(read_all(tmp_path / "padded.npz", BY), reference)


def test_structured_npz_of_any_number_type(tmp_path):
    jets = np.array([(200, 1.5), (100, 2.5)], [("x", "u1"), ("y", "f2")])
    np.savez(tmp_path / "table.npz", jets=jets)
    pairs = read_all(tmp_path / "table.npz", truth="jets.x * 2", reco="jets.y")
    np.testing.assert_array_equal([pairs.truth, pairs.reco], [[400, 200], [1.5, 2.5]])


@pytest.mark.parametrize(
    ("reco", "message"),
    [([1.0], "unequal length"), (["a", "b"], "not numbers"), ([{}, {}], "cannot read")],
)
def test_unusable_npz(tmp_path, reco, message):
    np.savez(tmp_path / "bad.npz", truth=[1.0, 2.0], reco=reco)
    with pytest.raises(JetcalError, match=message):
        read_all(tmp_path / "bad.npz")


def test_jra_trees_are_listed_until_one_is_chosen(tmp_path):
    jets = {"refpt": [[20.0, 0.0]], "jtpt": [[18.0, 9.0]], "jteta": [[1.5, 0.0]], "weight": [3.0]}
    path = write_tree(tmp_path / "jra.root", jets, "ak4pf/t")
    assert list(read_all(path, ["eta"]).variables["eta"]) == [1.5]
    write_tree(path, jets | {"jtpt": [[19.0, 9.0]]}, "ak8pf/t", update=True)
    with pytest.raises(JetcalError, match="--tree: ak4pf/t, ak8pf/t"):
        read_all(path)
    pairs = read_all([f"{path}:ak4pf/t", path], tree="ak8pf/t")
    np.testing.assert_array_equal([pairs.reco, pairs.weight], [[18, 19], [3, 3]])


def test_only_the_latest_cycle_is_read_unless_one_is_named(tmp_path):
    with uproot.recreate(tmp_path / "c.root") as file:
        for size in (1, 2):
            file.mktree("t", {"truth": "f8", "reco": "f8"})
            file["t"].extend({"truth": np.ones(size), "reco": np.ones(size)})
    sizes = [len(read_all(f"{tmp_path}/c.root{tree}").truth) for tree in ("", ":t;1", ":t;2")]
    assert sizes == [2, 1, 2]
    assert len(read_all([tmp_path / "c.root", f"{tmp_path}/c.root:t;2"]).truth) == 2


@pytest.mark.parametrize("name", ["a b 2", "x[1]*.root", "a.root:b", "é%20#?.root", "a::b.root"])
def test_odd_file_names(tmp_path, reference, name):
    write_tree(tmp_path / "x[1]0.root", nano_events(5))
    with dataset_of([write_tree(tmp_path / name, EVENTS)], InputOptions()) as dataset:
        assert_same_rows(read_all(specifications(dataset.found.files), BY), reference)


@pytest.fixture
def served(tmp_path):
    class Ranges(BaseHTTPRequestHandler):
        def do_HEAD(self):
            path = tmp_path / self.path.lstrip("/")
            if not path.exists():
                return self.send_error(404)
            body = path.read_bytes()
            wanted = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
            body = body[int(wanted[1]) : int(wanted[2]) + 1] if wanted else body
            self.send_response(206 if wanted else 200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            return body

        def do_GET(self):
            with suppress(ConnectionError):  # A client that only wants the size hangs up.
                self.wfile.write(self.do_HEAD() or b"")

    with ThreadingHTTPServer(("127.0.0.1", 0), Ranges) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_urls(tmp_path, reference, served):
    write_tree(tmp_path / "a.root", EVENTS)
    ak.to_parquet(ak.Array(EVENTS), tmp_path / "a.parquet")
    for url in (f"{served}/a.root:Events", f"{served}/a.parquet", f"file://{tmp_path}/a.root"):
        assert_same_rows(read_all(url, BY), reference)
    with pytest.raises(JetcalError, match=r"b\.root: no such file"):
        read_all(f"{served}/b.root")
