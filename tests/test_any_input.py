"""Any input gives a result or a `JetcalError`, and what is beyond the limits is refused at once."""

import inspect
import json
import math
import warnings
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, quietly

import jetcal
from jetcal.config.resolve_settings import read_settings, split_execution
from jetcal.config.settings import FileSettings, ToySettings
from jetcal.ntuple.finding import find_files

EXAMPLE = ROOT / "data/example.root"


@contextmanager
def result_or_jetcal_error():
    with suppress(jetcal.JetcalError), warnings.catch_warnings(action="ignore"):
        yield


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("any_input")


def texts_of(*pieces):
    """No piece makes a URL, or a pattern over the whole disk."""
    return st.lists(st.sampled_from(pieces), max_size=8).map("".join)


NAMES = texts_of("a.root", "**", "..", "?#", "xsec=", "entries=", "nan", *"*?[]{},1:;#@~$='é \0\"")
LEAVES = (
    st.booleans()
    | st.integers()
    | st.floats()
    | NAMES
    | st.sampled_from(["cms", "mean", "1e3", "1,2", "5%"])
)
VALUES = st.recursive(
    LEAVES,
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["eta", "files", "a"]), inner)
    ),
    max_leaves=6,
)


@given(
    st.dictionaries(
        st.sampled_from([*FileSettings.model_fields, *ToySettings.model_fields]), VALUES, max_size=3
    )
)
@settings(max_examples=400)
def test_any_configuration(scratch, values):
    (path := scratch / "study.toml").write_text(tomli_w.dumps(values), encoding="utf-8")
    for kind in (FileSettings, ToySettings):
        with result_or_jetcal_error():
            kind.parse(split_execution(read_settings(path, {}))[0])


@pytest.mark.slow
@given(
    st.lists(NAMES, max_size=3).map(lambda lines: "\n".join(f"./{line}" for line in lines).encode())
    | st.binary(max_size=40)
)
@settings(max_examples=400)
def test_any_bytes_as_a_list_a_configuration_a_calibration_or_a_table(scratch, content):
    readers = {"l.txt": find_files, "c.toml": lambda path: read_settings(path, {})}
    for name, read in (readers | {"c.json": jetcal.load, "t.csv": jetcal.read_pairs}).items():
        (scratch / name).write_bytes(content)
        with result_or_jetcal_error():
            read(scratch / name)


@pytest.fixture(scope="module")
def stored_chain(scratch):
    chain = quietly(jetcal.derive_files, EXAMPLE, feature="eta", by={"pileup": [0, 30, 99]})
    chain.calibrations["median"].save(scratch / "chain.json")
    stored = json.loads((scratch / "chain.json").read_text())
    del stored["checksum"]  # Or it alone would find every change.
    return json.dumps(stored)


@pytest.mark.slow
@given(data=st.data(), value=VALUES | st.none())
@settings(max_examples=300)
def test_any_value_anywhere_in_a_calibration(scratch, stored_chain, data, value):
    stored = node = json.loads(stored_chain)
    while True:
        key = data.draw(st.sampled_from(list(node) if isinstance(node, dict) else range(len(node))))
        if not (isinstance(node[key], dict | list) and node[key] and data.draw(st.integers(0, 5))):
            break
        node = node[key]
    node[key] = value
    (scratch / "changed.json").write_text(json.dumps(stored))
    with result_or_jetcal_error():
        calibration = jetcal.load(scratch / "changed.json")
        for method in (calibration.apply, calibration.error, calibration.resolution):
            method([5.0, 50.0], eta=1.0, pileup=20)
        repr(calibration)
        jetcal.closure(calibration, [50.0], [40.0], eta=[1.0], pileup=[20])


VALUE_NAMES = ("Jet_pt", "GenJet_pt", "genWeight", "truth", "reco", "eta", "1")
OPERATORS = ("+", "-", "*", "/", "**", ">", "==", "&&", "&")
CALLS = ("max(", "sum(", "count(", "any(", "abs(", "where(", "mindr(", "TMath::Abs(", "Sum$(")
OTHER_PIECES = (*"(),!`", "[0]", "0.5f", "1e999", ".size()")
EVENTS = {
    f"{kind}_{part}": ak.Array([[50.0, 0.5], [], [0.1]])
    for kind in ("Jet", "GenJet")
    for part in ("pt", "eta", "phi", "rawFactor")
} | {"genWeight": np.ones(3)}
EXPRESSIONS = texts_of(*VALUE_NAMES, *OPERATORS, *CALLS, *OTHER_PIECES) | st.recursive(
    st.sampled_from(VALUE_NAMES),
    lambda inner: (
        st.builds(
            "{}{})".format,
            st.sampled_from(CALLS),
            st.lists(inner, min_size=1, max_size=4).map(",".join),
        )
        | st.builds("({} {} {})".format, inner, st.sampled_from(OPERATORS), inner)
    ),
    max_leaves=5,
)


@pytest.mark.slow
@given(
    EXPRESSIONS,
    st.sampled_from(["cut", "reco", "weight", "select_reco", "reco_eta", "keep", "event"]),
)
@settings(max_examples=500)
def test_any_expression(text, option):
    with result_or_jetcal_error():
        jetcal.read_pairs(EVENTS, **{option: text})


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("c.toml", "a = " + "[" * 5000 + "]" * 5000, "deeper than the limit"),
        ("c.toml", "a." * 100_000 + "a = 1", "deeper than the limit"),
        ("c.toml", "seed = " + "9" * 5000, "thousands of digits"),
        ("c.toml", 'files = ["**.root"]', "no file matches"),
        ("c.toml", None, "larger than 50 MB"),
        ("l.txt", None, "larger than 50 MB"),
        ("l.txt", "a{1..999999999}.root", "than the limit of 200,000"),
        ("l.txt", "a{1..1000}{1..1000}{1..1000}*.root", "than the limit of 200,000"),
        ("c.toml", "a = [" + "[]," * 2_000_000 + "]", "more values than the limit"),
        ("set.json", "[" + "[]," * 6_000_000 + "[]]", "exceeds the limit for JSON"),
    ],
    ids=range(10),
)
def test_files_beyond_the_limits(cli, name, text, cause):
    with Path(name).open("w") as file:
        file.write(text) if text else file.truncate(500_000_000)
    words = ["--config", name] if name == "c.toml" else [name]
    assert cause in cli("derive", *words, "-o", "out", status=2).err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["derive", EXAMPLE, "--bins", "1e-300,1e300"], "must lie between"),
        (["toy", "--sigma", "1e300"], "sigma: must be at most"),
        (["toy", "--points", "1e-300"], "must lie between"),
        (["simulate", "--events", "1e13"], "events: must be at most"),
        (["closure", EXAMPLE, "calibration.json"], "the calibration comes first"),
        (["closure", EXAMPLE, EXAMPLE], "is a ROOT file, where a calibration is expected"),
    ],
)
def test_options_beyond_the_limits(cli, words, cause):
    assert cause in cli(*words, "-o", "out", status=2).err


JUNK = [
    None,
    True,
    -1,
    math.nan,
    "text",
    b"x",
    [],
    [None],
    ["a", 1],
    {},
    {1: 2},
    {"a": {}},
    object(),
    np.ones((2, 2)),
    len,
]


def calls(calibration, study):
    """Each public function with arguments that work."""
    x = np.linspace(20, 200, 300)
    arrays, small = (
        {"truth": x, "reco": 0.8 * x},
        {"jets": 200, "estimator": "mean", "points": [20]},
    )
    Path("s.toml").write_text("command = 'predict'\nestimator = 'mean'\ngrid.points = [20]")
    yield jetcal.derive, arrays
    yield jetcal.closure, {"calibration": calibration, **arrays, "eta": 0 * x}
    yield jetcal.derive_files, {"files": arrays, "report": False}
    yield (
        jetcal.closure_files,
        {"calibration": calibration, "files": arrays | {"eta": 0 * x}, "report": False},
    )
    yield jetcal.read_pairs, {"files": arrays}
    yield jetcal.run_toy, {**small, "report": False}
    yield jetcal.predict, {"estimator": "mean", "points": [20]}
    yield jetcal.derive_model, {"model": "linear"}
    yield jetcal.calibrated_density, {"calibration": calibration, "truth": 30, "calibrated": 30}
    yield jetcal.export, {"calibration": calibration, "path": "e.json"}
    yield jetcal.load, {"path": ROOT / "tests/stored/calibration_v1_plain.json"}
    yield jetcal.scan, {"file": "s.toml", "output": "scan", "report": False}
    yield jetcal.compare, {"items": [calibration, calibration]}
    yield jetcal.Model, {"response": lambda x: x, "resolution": 1}
    yield jetcal.Model.load, {"source": "paper"}
    yield jetcal.Model.load("paper").f, {"x": 1, "eta": 0}
    yield jetcal.Table, {"columns": {"x": [1]}}
    yield study.closure.save, {"path": "t.csv"}
    yield (lambda rows: study.closure.where(rows)), {"rows": True}
    yield calibration.save, {"path": "c.json"}
    for method in (
        calibration.apply,
        calibration.error,
        calibration.response,
        calibration.resolution,
    ):
        for jets in (x, ak.Array([[50.0]])):
            yield (
                partial(lambda method, /, jets, eta: method(jets, eta=eta), method),
                {"jets": jets, "eta": 0.0},
            )
    for name in jetcal.plots.__all__:
        plot = getattr(jetcal.plots, name)
        first, *others = inspect.signature(plot).parameters
        yield plot, {first: study} | ({"variable": "eta"} if "variable" in others else {})


@pytest.mark.slow
def test_no_public_function_raises_anything_else_for_a_wrong_type(
    calibration, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    study, escaped = quietly(jetcal.derive_files, EXAMPLE, feature="eta"), {}
    for function, working in calls(calibration, study):
        named = [
            p.name
            for p in inspect.signature(function).parameters.values()
            if p.kind != p.VAR_KEYWORD
        ]
        for name in dict.fromkeys([*named, *working]):
            # A scheduler's address would be looked up, and `len` is a function like a progress is.
            for junk in (
                j for j in JUNK if (name, type(j)) not in [("scheduler", str), ("scheduler", bytes)]
            ):
                try:
                    with result_or_jetcal_error():
                        function(**working | {name: junk})
                except Exception as error:
                    if not (junk is len and name == "progress"):
                        escaped[getattr(function, "__name__", ""), name] = (
                            f"{junk!r:.20}: {error!r:.90}"
                        )
    assert escaped == {}, "\n".join(f"{key} {text}" for key, text in escaped.items())
