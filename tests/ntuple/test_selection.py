"""Matching, cuts and the cut flow of whole files, against a loop over events."""

import math

import awkward as ak
import numpy as np
import pytest
from ntuple_makers import dataset_of, delta_r, greedy_matches, nano_events, read_all, write_tree

from jetcal.base.errors import JetcalError
from jetcal.config.input_options import InputOptions

EVENTS = nano_events()


@pytest.fixture(scope="module")
def nano(tmp_path_factory):
    return write_tree(tmp_path_factory.mktemp("nano") / "nano.root", EVENTS, baskets=3)


def alone(jet, jets, min_dr):
    return all(other is jet or delta_r(jet, other) >= min_dr for other in jets)


def by_index(truth, reco):
    claims = [
        (delta_r(truth[r["genJetIdx"]], r), r["genJetIdx"], j)
        for j, r in enumerate(reco)
        if r["genJetIdx"] >= 0
    ]
    return {i: j for distance, i, j in claims if distance < 0.2}


def expected_rows(keep, match=lambda truth, reco: greedy_matches(truth, reco, 0.2)):
    rows = []
    for entry, (truths, recos) in enumerate(
        zip(EVENTS["GenJet"].tolist(), EVENTS["Jet"].tolist(), strict=True)
    ):
        matches, pileup = match(truths, recos), EVENTS["Pileup_nTrueInt"][entry]
        for i, truth in enumerate(truths):
            reco = recos[matches[i]] if i in matches else None
            raw = reco["pt"] * (1 - reco["rawFactor"]) if reco else math.nan
            eta = (reco or truth)["eta"]
            jet = {"t": truth, "r": reco, "raw": raw, "eta": eta, "pileup": pileup}
            if not (reco and math.isnan(raw)) and keep(**jet, truths=truths, recos=recos):
                area = reco["area"] if reco else math.nan
                weight = EVENTS["genWeight"][entry]
                rows.append(
                    (truth["pt"], raw, weight, entry, eta, abs(eta), pileup, area, truth["mass"])
                )
    return np.array(rows).T


def assert_rows(path, options, expected):
    by = ["eta", "abseta", "pileup", "Jet_area", "GenJet_mass"]
    pairs = read_all(path, by, **options)
    entry = pairs.event - EVENTS["event"][0]
    found = [pairs.truth, pairs.reco, pairs.weight, entry, *(pairs.variables[name] for name in by)]
    np.testing.assert_array_equal(found, expected)
    totals = {kind: sum(fates.values()) for kind, fates in pairs.cutflow.items()}
    jets = [ak.sum(ak.num(EVENTS[name])) for name in ("GenJet", "Jet")]
    assert totals == {"events": 300, "truth jets": jets[0], "reco jets": jets[1]}
    lost = np.isnan(pairs.reco)
    assert list(pairs.cutflow["truth jets"].items())[-2:] == [
        ("unmatched", lost.sum()),
        ("paired", (~lost).sum()),
    ]
    assert pairs.cutflow["reco jets"]["paired"] == (~lost).sum() > 20
    assert min(count for fates in pairs.cutflow.values() for count in fates.values()) >= 0


@pytest.mark.parametrize(
    ("options", "keep"),
    [
        ({}, lambda **_: True),
        ({"cut": "pileup < 30"}, lambda pileup, **_: pileup < 30),
        ({"cut": "truth > 40"}, lambda t, **_: t["pt"] > 40),
        ({"cut": "GenJet_mass > pileup / 10"}, lambda t, pileup, **_: t["mass"] > pileup / 10),
        ({"cut": "reco > 40"}, lambda r, raw, **_: not r or raw > 40),
        ({"cut": "abseta < 0.5"}, lambda eta, **_: abs(eta) < 0.5),
        ({"cut": "reco / truth < 1"}, lambda t, r, raw, **_: not r or raw < t["pt"]),
        (
            {"cut": "(Jet_area > 0.5) & (truth > 40) && eta > 0"},
            lambda t, r, eta, **_: (not r or r["area"] > 0.5) and t["pt"] > 40 and eta > 0,
        ),
        (
            {"cut": ["count(Jet_pt) > 2", "first > 50"], "variable": {"first": "GenJet_pt[0]"}},
            lambda truths, recos, **_: len(recos) > 2 and truths[0]["pt"] > 50,
        ),
        ({"truth_isolation": 0.8}, lambda t, truths, **_: alone(t, truths, 0.8)),
        ({"reco_isolation": 0.8}, lambda r, recos, **_: not r or alone(r, recos, 0.8)),
        (
            {"leading": 2, "cut": "eta > 0"},
            lambda t, eta, truths, **_: eta > 0 and sum(o["pt"] > t["pt"] for o in truths) < 2,
        ),
    ],
    ids=lambda value: str(value) if isinstance(value, dict) else "",
)
def test_selection(nano, options, keep):
    assert_rows(nano, options, expected_rows(keep))


def test_other_ways_to_match(nano):
    wide = expected_rows(lambda **_: True, lambda truth, reco: greedy_matches(truth, reco, 0.7))
    assert_rows(nano, {"max_dr": 0.7}, wide)
    assert_rows(nano, {"match_index": "Jet_genJetIdx"}, expected_rows(lambda **_: True, by_index))


def test_mass_keeps_the_directions_and_the_pt_order_of_the_preset(nano):
    mass = read_all(nano, ["GenJet_pt"], truth="GenJet_mass", reco="Jet_mass", leading=1)
    hardest = ak.drop_none(ak.max(EVENTS["GenJet"].pt, axis=1))
    np.testing.assert_array_equal(mass.variables["GenJet_pt"], hardest)
    assert np.nanmedian(mass.reco / mass.truth) == pytest.approx(1.1)


def test_paired_rows_in_mev(tmp_path):
    rows = {
        "x": [2e4, 0, -1, np.nan, 3e4, 4e4, 5e4, 6e4, 9e4],
        "y": [-1e3, 1e4, 1e4, 1e4, np.inf, 3e4, 4e4, 5e4, 8e4],
        "w": [-2, 1, 1, 1, 1, np.nan, 3, 1, 1],
        "n": [7, 7, 7, 7, 7, 7, 8, 8, 9],
    }
    cuts = ["truth < 80", "y != 50000"]
    path = write_tree(tmp_path / "flat.root", rows, "jets")
    pairs = read_all(path, truth="x", reco="y", weight="w", event="n", unit="MeV", cut=cuts)
    found = [pairs.truth, pairs.reco, pairs.weight, pairs.event]
    np.testing.assert_array_equal(found, [[20, 50], [-1, 40], [-2, 3], [7, 8]])
    assert {fate: count for fate, count in pairs.cutflow["truth jets"].items() if count} == {
        "event dropped": 2,
        "non-finite": 1,
        "not positive": 2,
        "cut truth < 80": 1,
        "reco jet: non-finite": 1,
        "paired": 2,
    }
    with pytest.raises(JetcalError, match="--leading needs the jets of an event"):
        read_all(path, truth="x", reco="y", leading=2)


def test_unmatched_jets_count_only_where_they_have_a_weight(nano):
    for weight, counts in (("GenJet_mass", True), ("Jet_area", False)):
        with dataset_of([nano], InputOptions(weight=weight)) as dataset:
            assert dataset.plan.counts_unmatched is counts
            assert np.isnan(dataset.read(dataset.chunks[0]).reco).any() == counts


def test_names_decide_the_side_when_both_have_as_many_jets(tmp_path):
    jets = ak.zip({"pt": [[50.0, 60.0]], "eta": [[0.0, 1.0]], "phi": [[0.0, 0.0]], "tag": [[1, 2]]})
    branches = {"GenJet": jets, "Jet": jets[:, ::-1], "tag": jets.tag}
    path = write_tree(tmp_path / "equal.root", branches)
    pairs = read_all(path, ["Jet_tag", "GenJet_tag"], reco="Jet_pt")
    np.testing.assert_array_equal(list(pairs.variables.values()), [[1, 2], [1, 2]])
    with pytest.raises(JetcalError, match="cannot tell whether branch 'tag'"):
        read_all(path, ["tag"], reco="Jet_pt")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reco": "Jet_ptt"}, "no branch 'Jet_ptt'.*did you mean 'Jet_pt'"),
        ({"truth": "Jet_mass"}, "unequal length"),
        ({"preset": "none", "truth": "GenJet_pt", "reco": "Jet_pt"}, "not paired"),
        (
            {"preset": "none", "truth": "Jet_mass", "reco": "Jet_pt", "max_dr": 0.1},
            "--max-dr needs",
        ),
        ({"preset": "none"}, "give --truth and --reco"),
        ({"truth": "genWeight"}, "single value"),
        ({"match_index": "Jet_area"}, "whole numbers"),
        ({"event": "genWeight"}, "whole numbers"),
        ({"tree": "Event"}, "did you mean 'Events'"),
    ],
)
def test_options_that_cannot_work_name_the_file(nano, options, message):
    with pytest.raises(JetcalError, match=message) as caught:
        read_all(nano, **options)
    assert str(nano) in str(caught.value) and "\n" not in str(caught.value)
