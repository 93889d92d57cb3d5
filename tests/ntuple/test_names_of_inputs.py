"""How a line of a file list, or an object of another library, is taken apart."""

from pathlib import Path
from types import SimpleNamespace

import awkward as ak
import hist
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jetcal import JetcalError
from jetcal.config.input_files import MAX_FILES, InputFile, Normalisation, as_input_files
from jetcal.ntuple.specification import parse_specification

NOWHERE = Path("/no/such/directory")


@pytest.mark.parametrize(
    ("line", "meant"),
    [
        ("a.root", InputFile("a.root")),
        ("a.root:dir/t", InputFile("a.root", "dir/t")),
        ("a.ROOT.1:t", InputFile("a.ROOT.1", "t")),
        ("a.root/t", InputFile("a.root", "t")),
        ("a.root/b.root", InputFile("a.root/b.root")),
        ("a.root:t;2", InputFile("a.root", "t;2")),
        ("a.root:t;2 3", InputFile("a.root", "t;2", 3)),
        ("a.root;2", InputFile("a.root", None, 2)),
        ("a.root, 2e-3", InputFile("a.root", None, 0.002)),
        ("'a 2.root'", InputFile("a 2.root")),
        ('"a 2.root" 4', InputFile("a 2.root", None, 4)),
        ("a.h5?#t", InputFile("a.h5", "t")),
        ("a#b.h5", InputFile("a#b.h5")),
        ("*.h5:t", InputFile("*.h5", "t")),
        ("*.h5:t.h5", InputFile("*.h5:t.h5")),
        ("missing.h5:t", InputFile("missing.h5:t")),
        ("file:///d/a.root", InputFile("/d/a.root")),
        ("file://localhost/d/a.root", InputFile("/d/a.root")),
        ("root://host:1094//*/a", InputFile("root://host:1094//*/a")),
        ("https://host/a.root?k=v:t", InputFile("https://host/a.root?k=v", "t")),
        ("a.root entries=5:5", InputFile("a.root", entries=(5, 5))),
        ("a.root 2 Cross-Section = 3", InputFile("a.root", None, 2, Normalisation(3))),
        ("a.root sumw=7, xs=3 sample=s", InputFile("a.root", None, 1, Normalisation(3, "s", 7))),
    ],
)
def test_a_line_is_taken_apart(line, meant):
    assert parse_specification(line, NOWHERE) == meant


@pytest.mark.parametrize("name", ["a.root 2", "a.root:t", "a xsec=2", "a?#t"])
def test_the_name_of_a_file_that_exists_stays_whole(tmp_path, name):
    (tmp_path / name).touch()
    assert parse_specification(name, tmp_path) == InputFile(name)
    assert parse_specification(f"{name} 3", tmp_path) == InputFile(name, None, 3)


def test_what_is_on_the_disk_decides_where_a_tree_begins(tmp_path):
    (tmp_path / "a.h5").touch()
    (tmp_path / "d.root").mkdir()
    assert parse_specification("a.h5:t", tmp_path) == InputFile("a.h5", "t")
    assert parse_specification("d.root/part", tmp_path) == InputFile("d.root/part")


@pytest.mark.parametrize(
    ("line", "said"),
    [
        (" ", "empty"),
        ("a\0b", "not the name of a file"),
        ("a.root 0", "factor for a.root must be a positive"),
        ("a.root inf", "factor for a.root must be a positive"),
        ("a.root xsec=1 xs=2", "xsec is given twice"),
        ("a.root xsex=1", "'xsex' is not one of"),
        ("a.root sumw=1", "need a cross section"),
        ("a.root entries=9:3", "a range like"),
        ("a.root entries=9", "a range like"),
    ],
)
def test_a_line_that_means_nothing_is_refused(line, said):
    with pytest.raises(JetcalError, match=said):
        parse_specification(line, NOWHERE)


positive = st.floats(1e-9, 1e9)


@given(
    st.sampled_from(["/d/a.root", "/d/a.h5", "https://host/a", "root://host//a.root"]),
    st.sampled_from([None, "t", "dir/t;2"]),
    st.just(1.0) | positive,
    st.none() | st.builds(Normalisation, positive, st.just("qcd"), st.none() | positive),
    st.sampled_from([None, (0, 7), (3, 9)]),
)
def test_a_recorded_input_is_read_back(name, tree, factor, normalisation, entries):
    item = InputFile(name, tree, factor, normalisation, entries)
    assert parse_specification(item.specification, NOWHERE) == item


def test_a_record_has_no_more_than_is_needed():
    assert InputFile("a.root").specification == "a.root"
    assert InputFile("a.root", "t", 2.0).specification == "a.root:t 2.0"
    assert InputFile("a", "t").as_text("https://host/a?k=v") == "https://host/a?k=v#t"


@pytest.mark.parametrize(
    ("value", "meant"),
    [
        ({"b", "a"}, [InputFile("a"), InputFile("b")]),
        ({"a": ""}, [InputFile("a")]),
        ({"files": ["a"]}, [InputFile("a")]),
        ({"files": ["a"], "other": ["b"]}, [InputFile("a"), InputFile("b")]),
        (
            {"files": {"a": "own", "b": None}, "treename": "t"},
            [InputFile("a", "own"), InputFile("b", "t")],
        ),
        ({"a": {"steps": [0, 2, 9]}}, [InputFile("a", entries=(0, 9))]),
        ({"a": {"steps": [[1, 2], [2, 5], [5, 9]]}}, [InputFile("a", entries=(1, 9))]),
        ({"a": {"steps": [[1, 2]]}}, [InputFile("a", entries=(1, 2))]),
        (
            {"soft qcd": {"files": ["a"], "metadata": {"XSec": 2}}},
            [InputFile("a", normalisation=Normalisation(2, "soft_qcd"))],
        ),
    ],
)
def test_a_fileset_is_taken_apart(value, meant):
    assert as_input_files(value) == meant


@pytest.mark.parametrize(
    ("value", "said"),
    [
        ({"a": {"steps": [[0, 2], [3, 5]]}}, "leave gaps"),
        ({"a": {"steps": [[0, 2], [2, 1]]}}, "not ranges"),
        ({"a": {"steps": []}}, "not ranges"),
        ({"a": 3}, "as texts"),
        ([[[[[["a"]]]]]], "nested too deeply"),
        ({"d": ["a", [[[["a"]]]]]}, "nested too deeply"),
        (3, "got int"),
    ],
)
def test_a_fileset_that_means_nothing_is_refused(value, said):
    with pytest.raises(JetcalError, match=said):
        as_input_files(value)


def test_the_limits_themselves_are_allowed():
    assert as_input_files([[[[["a"]]]]]) == [InputFile("a")]
    assert len(as_input_files({"d": ["a", [[["a"]]]]})) == 2
    item = InputFile("a")
    assert len(as_input_files([item] * MAX_FILES)) == MAX_FILES
    with pytest.raises(JetcalError, match="more files than the limit"):
        as_input_files([item] * (MAX_FILES + 1))


@pytest.mark.parametrize(
    "table",
    [
        {"pt": [1.5]},
        {"pt": [[1.5], []]},
        {"pt": np.ones(2, np.int32)},
        {"pt": ak.Array([[1.5]])},
        ak.Array({"pt": [1.5]}),
        np.zeros(2, [("pt", float)]),
        hist.Hist.new.Reg(2, 0, 1).Double(),
    ],
)
def test_numbers_in_memory_are_no_names_of_files(table):
    (item,) = as_input_files(table)
    assert item.in_memory.value is table


def test_objects_of_pyroot_are_read_again_from_their_files():
    """These have only the methods that are asked of a TChain and a TTree."""

    def having(**answers):
        return SimpleNamespace(**{name: lambda own=own: own for name, own in answers.items()})

    chain = having(GetListOfFiles=[having(GetTitle="a.root", GetName="t")])
    tree = having(
        GetCurrentFile=having(GetName="a.root"),
        GetDirectory=having(GetPath="a.root:/dir"),
        GetName="t",
    )
    assert as_input_files([chain, tree]) == [InputFile("a.root", "t"), InputFile("a.root", "dir/t")]
