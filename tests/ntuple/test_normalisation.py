"""Samples with a cross section: what their weights are divided by."""

from pathlib import Path

import numpy as np
import pytest
import uproot
from ntuple_makers import write_tree
from support import quietly, with_warnings

import jetcal

TRUTH = np.random.default_rng(1).uniform(30, 3000, 3000)
RECO = TRUTH * np.random.default_rng(2).normal(0.8, 0.08, 3000)
SIZE = 1000
SIGNS = np.where(np.arange(SIZE) % 5 == 0, -1.0, 1.0)
PILEUP = np.random.default_rng(3).uniform(1, 3, SIZE)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_sample(name, kept=1.0, generator=300 * SIGNS, **more):
    """`kept` is the share of the generated events that passed a filter; None writes no Runs."""
    rows = {"truth": TRUTH[:SIZE], "reco": RECO[:SIZE], "genWeight": generator, "pu": PILEUP} | more
    path = write_tree(Path(name), {k: v for k, v in rows.items() if v is not None}, "pairs")
    if kept is not None:
        total = np.sum(300 * SIGNS if generator is None else generator)
        runs = {"genEventSumw": [total / kept], "genEventCount": [round(SIZE / kept)]}
        write_tree(path, runs, "Runs", update=True)


def weights(name, weight):
    return jetcal.read_pairs(name, weight=weight)["weight"]


def test_a_given_sum_of_weights_replaces_that_of_the_files():
    write_sample("a.root", kept=0.1)
    write_sample("b.root", kept=None, generator=SIGNS)
    Path("list.txt").write_text("a.root xsec=6 sumw=2e3\nb.root xsec=6 sumw=2e3")
    wanted = np.concatenate([300 * SIGNS, SIGNS]) * 6 / 2e3
    assert weights("list.txt", "genWeight") == pytest.approx(wanted)
    assert weights("list.txt 0.5", "genWeight") == pytest.approx(wanted / 2)
    with pytest.raises(jetcal.JetcalError, match="need a cross section"):
        weights("a.root sumw=3", "genWeight")
    Path("b.root").write_text("gone")
    said = with_warnings(jetcal.read_pairs, "list.txt", weight="genWeight", skip_bad_files=True)[1]
    assert "which its sumw does not allow for" in said


@pytest.mark.parametrize("kept", [None, 1.0, 0.1])
@pytest.mark.parametrize("weight", ["genWeight * pu", "pu * genWeight", "genWeight / (1 / pu)"])
def test_a_pileup_factor_stays_out_of_the_sum(kept, weight):
    write_sample("a.root", kept)
    wanted = 10 * (kept or 1) * PILEUP * SIGNS / SIGNS.sum()
    assert weights("a.root xsec=10", weight) == pytest.approx(wanted)


def test_unweighted_events_are_divided_by_the_number_generated():
    write_sample("a.root", kept=0.1, generator=np.linspace(1, 9, SIZE))
    assert weights("a.root xsec=10", "1") == pytest.approx(np.full(SIZE, 1 / SIZE))


def test_the_rows_of_one_event_count_once_and_cuts_do_not_count():
    write_sample("a.root", None, np.full(SIZE, 2.0), event=np.arange(SIZE) // 4)
    pairs = jetcal.read_pairs("a.root xsec=10", weight="genWeight", cut="truth > 1000")
    assert set(pairs["weight"]) == {10 / (SIZE / 4)}


@pytest.fixture
def samples_with_runs():
    for name, size, total in [("lo/1", 1000, 5e3), ("lo/2", 2000, 15e3), ("hi/1", 500, None)]:
        rows = {"truth": TRUTH[:size] + size, "reco": RECO[:size], "genWeight": np.full(size, 2.0)}
        path = write_tree(Path(f"{name}.root"), rows, "pairs")
        if total:
            write_tree(path, {"genEventSumw": [total / 4, 3 * total / 4]}, "Runs", update=True)
    Path("list.txt").write_text("lo/*.root xsec=100\nhi/1.root  xsec = 3  # no Runs\n")


def test_samples_are_divided_by_their_sums_of_weights(samples_with_runs):
    weights = jetcal.read_pairs("list.txt", weight="genWeight")["weight"]
    assert weights == pytest.approx([2 * 100 / 20e3] * 3000 + [2 * 3 / 1000] * 500)
    fileset = {"lo": {"files": ["lo/1.root"], "metadata": {"xsec": 100}}}
    assert jetcal.read_pairs(fileset, weight="genWeight")["weight"][0] == pytest.approx(200 / 5e3)
    assert jetcal.read_pairs("lo/1.root", weight="1/genEventSumw")["weight"][0] == 1 / 5e3


@pytest.mark.parametrize("damage", [slice(0, 300), slice(2000, 2064)])
def test_a_skipped_file_stays_out_of_the_sum(samples_with_runs, damage):
    data = bytearray(Path("lo/2.root").read_bytes())
    with uproot.open("lo/2.root") as file:
        start = int(file["pairs/reco"].member("fBasketSeek")[0]) if damage.start else 0
    data[start + damage.start : start + damage.stop] = bytes(damage.stop - damage.start)
    Path("lo/2.root").write_bytes(data)
    pairs = quietly(jetcal.read_pairs, "list.txt", weight="genWeight", skip_bad_files=True)
    assert pairs["weight"] == pytest.approx([2 * 100 / 5e3] * 1000 + [2 * 3 / 1000] * 500)


def test_shards_normalise_as_a_whole_run_does(samples_with_runs, cli):
    for shard in range(3):
        cli(
            "fill",
            "list.txt",
            "--weight",
            "genWeight",
            "--shard",
            f"{shard}/3",
            "-o",
            f"s/{shard}.root",
        )
    merged = quietly(jetcal.derive_files, "s")
    whole = quietly(jetcal.derive_files, "list.txt", weight="genWeight")
    assert sorted(i["factor"] for i in merged.inputs) == sorted(i["factor"] for i in whole.inputs)


@pytest.mark.parametrize("kept", [1.0, 0.1])
@pytest.mark.parametrize("entries", ["", "entries=100:400"])
@pytest.mark.parametrize(
    "weight",
    [
        "genWeight",
        "genWeight / abs(genWeight)",
        "where(genWeight > 0, 1, -1)",
        "Generator_weight",
        "theirs",
        "3",
    ],
)
def test_a_sample_adds_up_to_its_accepted_cross_section(kept, entries, weight):
    write_sample("a.root", kept, Generator_weight=7 * SIGNS, theirs=SIGNS / 9)
    assert weights(f"a.root xsec=10 {entries}", weight).sum() == pytest.approx(10 * kept)


@pytest.mark.parametrize("weight", ["pu * genWeight / abs(genWeight)", "Generator_weight * pu"])
def test_a_pileup_factor_stays_out_beside_any_generator_weight(weight):
    write_sample("a.root", 0.1, Generator_weight=7 * SIGNS)
    assert weights("a.root xsec=10", weight) == pytest.approx(PILEUP * SIGNS / SIGNS.sum())


def test_a_file_that_the_filter_emptied_still_counts():
    write_sample("a.root", 0.1)
    write_tree(Path("b.root"), {"truth": np.empty(0)}, "pairs")
    runs = {"genEventSumw": [3000 * SIGNS.sum()], "genEventCount": [10 * SIZE]}
    write_tree(Path("b.root"), runs, "Runs", update=True)
    for weight in ("genWeight", "genWeight / abs(genWeight)", "1"):
        pairs = quietly(jetcal.read_pairs, "?.root xsec=10", weight=weight)
        assert pairs["weight"].sum() == pytest.approx(0.5)


def test_what_cannot_be_known_is_said():
    varying = SIGNS * np.linspace(1, 9, SIZE)
    write_sample("unfiltered.root", 1.0, varying)
    assert weights("unfiltered.root xsec=10", "genWeight / abs(genWeight)").sum() == pytest.approx(
        10
    )
    write_sample("filtered.root", 0.1, varying)
    write_sample("renamed.root", 0.1, None, w=300 * SIGNS)
    write_sample("by_jet.root", None, varying, event=np.arange(SIZE) // 4)
    for name, weight, cause, total in [
        ("filtered.root xsec=10", "genWeight / abs(genWeight)", "a filter dropped events", 1),
        ("renamed.root xsec=10", "w", "there is no genWeight", 1),
        ("renamed.root xsec=10", "w / abs(w)", "there is no genWeight", 1),
        ("by_jet.root xsec=10", "genWeight", "differs among the rows", None),
        ("filtered.root xsec=10 sumw=5 entries=0:9", "genWeight", "for those alone", None),
    ]:
        pairs, said = with_warnings(jetcal.read_pairs, name, weight=weight)
        assert cause in said
        assert total is None or pairs["weight"].sum() == pytest.approx(total)
    with pytest.raises(jetcal.JetcalError, match="would divide twice"):
        weights("filtered.root xsec=10", "genWeight / genEventSumw")


def test_the_report_shows_each_sample(cli):
    write_sample("a.root", 0.1)
    write_sample("b.root", None, np.ones(SIZE))
    cli("derive", "a.root xsec=9 sample=<b>", "b.root xsec=2", "--weight", "genWeight", "-o", "out")
    table = Path("out/report.html").read_text().partition('id="samples"')[2].partition("</sec")[0]
    for part in (
        "sample=&lt;b&gt;",
        "genEventSumw in Runs",
        "5e-06",
        "1.8e+06",
        "stored events",
        "0.002",
    ):
        assert part in table
