"""Each form of input gives the calibration of the clean file, or an error that names the cause."""

import gzip
import json
import shlex
import tracemalloc
from pathlib import Path

import awkward as ak
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import uproot
from ntuple_makers import dataset_of, write_tree
from support import quietly, with_warnings

import jetcal
from jetcal.config.input_options import InputOptions
from jetcal.ntuple import joined_tree
from jetcal.ntuple.formats import delimited_text

SIZE = 3000
TRUTH = np.random.default_rng(1).uniform(30, 3000, SIZE).round(2)
RECO = (TRUTH * np.random.default_rng(2).normal(0.8, 0.08, SIZE)).round(3)
COLUMNS = {"truth": TRUTH, "reco": RECO}


def assert_clean(files, **options):
    pairs = jetcal.read_pairs(files, **options)
    assert np.array_equal(pairs["truth"], TRUTH)
    assert np.array_equal(pairs["reco"], RECO)


def as_jets(values):
    return ak.unflatten(values, np.ones(len(values), int))


@pytest.fixture
def here(tmp_path, monkeypatch):
    """A working directory with the clean pairs in two halves, beside a decoy tree."""
    monkeypatch.chdir(tmp_path)
    for number, rows in enumerate((slice(0, SIZE // 2), slice(SIZE // 2, None))):
        path = write_tree(Path(f"a{number}.root"), {k: v[rows] for k, v in COLUMNS.items()}, "d/t")
        write_tree(path, {"truth": TRUTH[rows], "reco": TRUTH[rows]}, "decoy", update=True)
    return tmp_path


BOTH = ["a0.root", "a1.root"]


@pytest.mark.parametrize(
    "files",
    [
        "a*.root:d/t",
        "a{0,1}.root:d/t;1",
        "a{0..1}.root:/d/t",
        "a?.root?#d/t",
        "a*.root/d/t",
        "$HERE/a*.root:d/t",
        "file:a*.root:d/t",
        {"a*.root": "d/t"},
        {Path(name): "d/t" for name in BOTH},
        [{name: "d/t"} for name in BOTH],
        {name: {"object_path": "d/t", "steps": [[0, 700], [700, 1500]]} for name in BOTH},
        {"qcd": {"files": dict.fromkeys(BOTH, "d/t"), "metadata": {"year": 2018}}},
        {"qcd": {"files": BOTH, "treename": "d/t"}},
        {"first": ["a0.root:d/t"], "second": ["a1.root:d/t"]},
        np.array([f"{name}:d/t" for name in BOTH]),
        pd.Series([f"{name}:d/t" for name in BOTH]),
        {f"{name}:d/t".encode() for name in BOTH},
    ],
    ids=range(17),
)
def test_every_way_to_name_files_and_trees(here, files, monkeypatch):
    monkeypatch.setenv("HERE", str(here))
    assert_clean(files)


def test_generators_open_objects_and_filesets_in_json(here):
    assert_clean((path for path in sorted(here.glob("*.root"))), tree="d/t")
    with uproot.open("a0.root") as first, uproot.open("a1.root") as second:
        assert_clean([first["d/t"], second["d/t"]])
        assert_clean([first, second], tree="d/t")
        study = quietly(
            jetcal.derive_files, [first["d/t"], second["d/t"]], output="out", report=False
        )
    again = quietly(jetcal.derive_files, config="out/config.toml")
    assert again.calibrations["median"].apply(80.0) == study.calibrations["median"].apply(80.0)
    Path("set.json").write_text(json.dumps({"qcd": {"files": dict.fromkeys(BOTH, "d/t")}}))
    assert_clean("set.json")


def test_a_range_of_entries_is_honoured(here):
    pairs = jetcal.read_pairs({"a0.root": {"object_path": "d/t", "steps": [10, 20, 30]}})
    assert np.array_equal(pairs["truth"], TRUTH[10:30])
    with pytest.raises(jetcal.JetcalError, match="leave gaps"):
        jetcal.read_pairs({"a0.root": {"object_path": "d/t", "steps": [[0, 5], [9, 20]]}})


def records():
    return np.rec.fromarrays([TRUTH, RECO], names="truth,reco")


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: pd.DataFrame({"Truth": TRUTH, "RECO": RECO, "note": "text"}),
        lambda: pd.DataFrame(COLUMNS).convert_dtypes(),
        lambda: [pd.DataFrame(COLUMNS)[:1000], pd.DataFrame(COLUMNS)[1000:]],
        lambda: COLUMNS,
        lambda: pa.table(COLUMNS),
        lambda: ak.zip({name: as_jets(values) for name, values in COLUMNS.items()}),
        lambda: jetcal.Table(COLUMNS),
        records,
    ],
)
def test_tables_in_memory(make):
    assert_clean(make())
    found = quietly(jetcal.derive_files, make()).calibrations["median"]
    assert found.apply(80.0) == pytest.approx(quietly(jetcal.derive, TRUTH, RECO).apply(80.0))


def csv_text(separator=",", mark=".", head="truth{0}reco", grouped=False, quote=""):
    def cell(value):
        text = f"{value:,}" if grouped else f"{value}"
        return quote + text.translate(str.maketrans(".,", mark + ",."[mark == ","])) + quote

    rows = (f"{cell(x)}{separator}{cell(y)}" for x, y in zip(TRUTH, RECO, strict=True))
    return "\n".join([head.format(separator), *rows]) + "\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("p.csv", csv_text().encode()),
        ("p.CSV", csv_text(";", ",").replace("\n", "\r\n").encode("utf-8-sig")),
        ("p.txt", csv_text("\t", ",", "Truth{0}RECO").encode("utf-16")),
        ("p.csv", csv_text(";", ",", "Jets für 2026;\n\ntruth{0}reco\nGeV;GeV").encode("cp1252")),
        ("p.csv", csv_text(",", ",", quote='"').encode()),
        ("p.csv", csv_text(",", ".", quote='"', grouped=True).encode()),
        ("p.csv", csv_text(";", ",", "sep=;\ntruth [GeV]{0} reco (GeV)", grouped=True).encode()),
        ("p.dat", csv_text(" ", head="# truth reco").encode()),
        ("p.csv", (csv_text("|") + "|\n\n").replace("\n", "\r").encode()),
        ("p.csv", pd.DataFrame(COLUMNS).assign(note='a, "b"\nc').to_csv().encode()),
        ("p.csv.gz", gzip.compress(csv_text().encode(), mtime=0)),
    ],
    ids=lambda value: value if isinstance(value, str) else f"{value[:12]!r}",
)
@pytest.mark.parametrize("block", [1 << 21, 5000])
def test_csv_as_spreadsheets_save_it(name, content, block, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited_text, "_BLOCK_CHARACTERS", block)
    monkeypatch.setattr(joined_tree, "JETS_PER_CHUNK", 170)
    (tmp_path / name).write_bytes(content)
    assert_clean(tmp_path / name)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (csv_text() + "12,5,13,5\n", f"line {SIZE + 2}: 4 fields"),
        (csv_text() + "Total,5\n", "'Total' in column 'truth' is not a number"),
        (csv_text(";") + "12,5;13\n", "both . and , as decimal marks"),
        (csv_text(",", ","), "holds no table"),
        (csv_text(head="truth [MeV]{0}reco [MeV]"), "fits no preset"),
    ],
    ids=range(5),
)
def test_a_csv_that_is_unclear_is_refused(text, cause, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited_text, "_BLOCK_CHARACTERS", 5000)
    (tmp_path / "p.csv").write_text(text)
    with pytest.raises(jetcal.JetcalError, match=cause):
        jetcal.read_pairs(tmp_path / "p.csv")


def test_empty_cells_and_rows_among_plain_numbers(tmp_path):
    (tmp_path / "p.csv").write_text("truth,reco,extra\n50,40,1\n60,50,\n,,\n70,60,3\n")
    pairs = jetcal.read_pairs(tmp_path / "p.csv", keep="extra")
    np.testing.assert_array_equal([pairs["reco"], pairs["extra"]], [[40, 50, 60], [1, np.nan, 3]])


def test_a_csv_takes_memory_in_proportion_to_its_text(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited_text, "_BLOCK_CHARACTERS", 100_000)
    monkeypatch.setattr(joined_tree, "JETS_PER_CHUNK", 20_000)
    text = b"truth,reco\n" + b"50,45\n" * 1_000_000
    (path := tmp_path / "p.csv.gz").write_bytes(gzip.compress(text))
    jetcal.read_pairs(COLUMNS)  # What is set up once is not counted.
    tracemalloc.start()
    with dataset_of([path], InputOptions()) as dataset:
        rows = sum(len(dataset.read(chunk).truth) for chunk in dataset.chunks)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert rows == 1_000_000
    assert peak < 2 * len(text)
    monkeypatch.setattr(delimited_text, "MOST_MEGABYTES", 5)
    with pytest.raises(jetcal.JetcalError, match="exceeds 5 MB"):
        jetcal.read_pairs(path)


def test_hdf5_with_plain_compound_and_ragged_datasets(tmp_path):
    with h5py.File(path := tmp_path / "p.h5", "w") as file:
        file["flat/truth"], file["flat/reco"], file["edges"] = TRUTH, RECO, np.arange(4)
        file["jets"] = records()
        for name, values in COLUMNS.items():
            ragged = file.create_dataset(f"events/{name}", (2,), h5py.vlen_dtype("f8"))
            ragged[0], ragged[1] = values[:10], values[10:]
    for group in ("flat", "jets", "events"):
        assert_clean(f"{path}:{group}")
    assert_clean(path, truth="flat.truth", reco="jets.reco")


def test_events_spread_over_trees_and_files(here):
    numbers = np.arange(SIZE)
    write_tree(Path("two.root"), {"x": TRUTH}, "gen")
    write_tree(Path("two.root"), {"y": RECO, "evt": numbers}, "dir/jets", update=True)
    write_tree(Path("two.root"), {"short": TRUTH[:5]}, "lumi", update=True)
    assert_clean("two.root", truth="gen.x", reco="jets.y")
    assert_clean("two.root", truth="x", reco="dir/jets.y")
    write_tree(Path("more/two_extra.root"), {"z": RECO, "evt": numbers}, "extra")
    for friend in ("more/two_extra.root", "{dir}/more/{stem}_extra.root:extra"):
        assert_clean("two.root:gen", truth="x", reco="z", friend=friend)

    write_tree(Path("other.root"), {"z": RECO, "evt": numbers[::-1]}, "extra")
    asked = {"truth": "x", "reco": "y", "event": "evt"}
    for options, cause in [
        ({"cut": "short > 0"}, f"has 5 entries and .* has {SIZE}"),
        ({"friend": "other.root"}, "hold different events"),
        ({"friend": "a*.root:d/t"}, "names 2 file.s. for 1 input"),
    ]:
        with pytest.raises(jetcal.JetcalError, match=cause):
            jetcal.read_pairs("two.root", **asked, **options)


def test_hiforest_gives_the_raw_value_and_the_weight_of_its_other_tree(tmp_path):
    jets = {"refpt": TRUTH, "rawpt": RECO, "jtpt": RECO / 0.8, "refdrjt": TRUTH % 1 / 2}
    path = write_tree(tmp_path / "f.root", {k: as_jets(v) for k, v in jets.items()}, "ak4PF/t")
    write_tree(
        path, {"weight": 1 / TRUTH, "hiBin": TRUTH // 100}, "hiEvtAnalyzer/HiTree", update=True
    )
    assert_clean(path)
    pairs = jetcal.read_pairs(path, cut="hiBin < 5", max_dr=0.2)
    assert np.array_equal(pairs["weight"], 1 / TRUTH[(TRUTH < 500) & (jets["refdrjt"] < 0.2)])


def test_a_configuration_never_starts_to_cut_on_a_stored_distance(here):
    write_tree(Path("jra.root"), {"refpt": TRUTH, "jtpt": RECO, "refdrjt": TRUTH % 1 / 2}, "t")
    quietly(jetcal.derive_files, "jra.root", output="out", report=False)
    written = Path("out/config.toml").read_text()
    Path("old.toml").write_text("max_dr = 0.2\n" + written.replace('outside = "raw"\n', ""))
    for config in ("out/config.toml", "old.toml"):
        assert quietly(jetcal.derive_files, config=config).cutflow["pairs"]["used"] == SIZE
    assert (
        "--max-dr has no effect" in with_warnings(jetcal.read_pairs, "a0.root:d/t", max_dr=0.2)[1]
    )


def cartesian(name, pt, eta, phi):
    momenta = (pt * np.cos(phi), pt * np.sin(phi), pt * np.sinh(eta))
    return {name.format(axis): as_jets(p) for axis, p in zip("xyz", momenta, strict=True)}


@pytest.mark.parametrize(
    ("truth", "reco"),
    [
        ("GeneratedJets.momentum.{}", "ReconstructedJets.momentum.{}"),
        ("GenJet.momentum.{}", "Jet.momentum.{}"),
        ("truthjet_p{}", "jet_p{}"),
    ],
)
def test_jets_stored_as_momenta_get_a_line_that_works(cli, truth, reco):
    eta, phi = np.random.default_rng(3).uniform(-3, 3, (2, SIZE))
    write_tree(Path("e.root"), cartesian(truth, TRUTH, eta, phi) | cartesian(reco, RECO, eta, phi))
    write_tree(Path("e.root"), {"muon_pt": np.ones(9999)}, "muons", update=True)
    line = cli("inspect", "e.root").out.splitlines()[-1]
    assert all(word in line for word in ("hypot", "asinh", "atan2"))
    cli(*shlex.split(line)[1:], "--no-report")
    assert jetcal.load("out/calibration_median.json").response(500) == pytest.approx(0.8, abs=0.01)


def test_inspect_suggests_nothing_that_would_fail(cli):
    layouts = {
        "unrelated": {"TopoJetsAuxDyn.GhostTruthPt": TRUTH, "BTagging_SecVtxAuxDyn.pt": RECO},
        "shuffled": {"genjet_pt": TRUTH, "jet_pt": RECO[::-1]},
        "few": {"truth": TRUTH[:3], "reco": RECO[:3]},
    }
    for name, columns in layouts.items():
        assert "jetcal derive" not in cli("inspect", write_tree(Path(f"{name}.root"), columns)).out


def test_a_directory_gives_its_ntuples_and_not_what_jetcal_wrote_there(cli):
    write_tree(Path("d/a.root"), COLUMNS, "pairs")
    cli("derive", "d", "--no-report", "-o", "d/out")
    cli("apply", "d/out/calibration_median.json", "d", "-o", "d")
    cli("skim", "d", "-o", "d/0skim.root")
    cli("fill", "d", "-o", "d/0shard.root")
    Path("d/samples.csv").write_text("xsec,events\n1,2\n")
    pairs, said = with_warnings(jetcal.read_pairs, "d")
    assert np.array_equal(pairs["reco"], RECO)
    assert all(name in said for name in ("a_jetcal", "0skim", "0shard", "samples.csv"))
    assert "samples.csv" in cli("derive", "d", "--no-report", "-o", "d/out").out


def test_nothing_given_is_dropped_in_silence(cli, monkeypatch):
    folder = Path("my runs [v2]")
    write_tree(folder / "run (1) [a].root", COLUMNS, "pairs")
    write_tree(Path("run (1) [a].root"), {"truth": TRUTH, "reco": TRUTH}, "pairs")
    for name in ("run (1) [a].root", "run (1)*.root"):
        (folder / "c.toml").write_text(f'files = ["{name}"]\niterations = 3\ncut = "truth > 1"')
        study, _ = with_warnings(jetcal.derive_files, config=folder / "c.toml", method="iterated")
        assert study.config["iterations"] == 3
        assert study.calibrations["median"].response(500) == pytest.approx(0.8, abs=0.01)

    monkeypatch.setenv("HOME", str(Path("home").absolute()))
    words = ["--method", "exact", "--bins", "30,99", "--bins", "30,3000", "--cut", "truth > 2"]
    said = cli("derive", "--config", folder / "c.toml", *words, "--no-report", "-o", "~/out").err
    for part in ("--bins is given 2 times", "iterations from", "'truth > 1' no longer applies"):
        assert part in said
    assert Path("home/out/closure.csv").exists()
    assert not Path("~").exists()

    calibration = jetcal.load("~/out/calibration_median.json")
    said = with_warnings(jetcal.closure_files, calibration, COLUMNS, estimator="mean")[1]
    assert "estimator has no effect" in said
    np.savez("p.npz", **COLUMNS)
    assert "is one table" in with_warnings(jetcal.read_pairs, "p.npz", tree="Events")[1]
