"""Which jets enter the fit of features, and with what weight: holdout, signs and thresholds."""

import re

import numpy as np
import pytest
from support import quietly, with_warnings

import jetcal
from jetcal.calibration.calibration import chain_of
from jetcal.calibration.surface import SurfaceGrid
from jetcal.features.model import FitJets, ResponseModel
from jetcal.features.selection import is_sampled
from jetcal.features.term import BaseTerm
from jetcal.histograms.filling import is_held_out
from jetcal.response.pairs import Pairs
from jetcal.sources.stream import VETOED


def sample(seed, size):
    """The response is 0.85 everywhere."""
    rng = np.random.default_rng(seed)
    x, eta = 1 / rng.uniform(1 / 2000, 1 / 15, size), rng.uniform(-4.7, 4.7, size)
    y = 0.85 * rng.normal(x, np.sqrt(9 + x + (0.04 * x) ** 2))
    return rng, {"truth": x, "reco": y, "eta": eta}


def rows_of(jets, kept):
    return {name: values[kept] for name, values in jets.items()}


def assert_right(calibration, x, within=0.02, **variables):
    x = np.array(x, float)
    miss = calibration.response(x, **variables) - 0.85
    assert (np.abs(miss) < 4 * calibration.response_error(x, **variables)).all()
    assert np.abs(miss).max() < within


@pytest.mark.slow
def test_held_out_events_have_no_part_in_the_fit():
    rng, jets = sample(1, 20_000)
    jets |= {"rho": rng.uniform(0, 40, 20_000), "area": np.full(20_000, 0.5)}
    jets["number"] = np.arange(20_000)
    keys = jetcal.read_pairs(jets, event="number")["event"]
    spoilt = jets["reco"] * np.where(is_held_out(keys, 0.3, 0), 1 + 0.05 * jets["eta"], 1)
    options = {"offset": True, "feature": "eta", "holdout": 0.3, "seed": 0, "tolerance": 0.01}
    fair, other = (
        jetcal.derive_files(jets | {"reco": y}, event="number", **options)
        for y in (jets["reco"], spoilt)
    )
    assert (fair.verdict.passed, other.verdict.passed) == (True, False)
    at = {"eta": np.linspace(-4, 4, 9), "rho": 20, "area": 0.5}
    assert np.array_equal(*(each.calibrations["median"].apply(50, **at) for each in (fair, other)))


def test_negative_weights_cancel_jets_in_the_fit_of_a_feature():
    """A quarter of the jets lie elsewhere, and as many of negative weight take them away again."""
    _, jets = sample(2, 150_000)
    kind = np.arange(150_000) % 5
    y = jets["reco"] * np.where(kind < 2, 1 + 0.04 * jets["eta"], 1)
    weight = np.where(kind == 0, -1.0, 1.0)
    calibration = quietly(jetcal.derive, jets["truth"], y, weight, feature={"eta": jets["eta"]})
    assert_right(calibration, [50, 50], within=0.015, eta=np.array([-4, 4]))


@pytest.mark.slow
def test_jets_that_a_feature_brings_near_the_threshold_are_left_out():
    """One jet in twenty has half the response, so the cut bites it at twice the truth value."""
    rng, jets = sample(3, 400_000)
    loss = np.where(
        rng.random(400_000) < 0.05, rng.uniform(0.9, 1, 400_000), rng.uniform(0, 0.1, 400_000)
    )
    y = jets["reco"] * np.where(loss > 0.5, 0.4, 1)
    kept = y > 20
    options = {"feature": {"loss": loss[kept]}, "by": {"bin": (0 * y[kept], range(34))}}
    calibration = quietly(jetcal.derive, jets["truth"][kept], y[kept], **options)
    found = calibration.response(np.array([60, 70]), loss=0.95, bin=0)
    assert found == pytest.approx(0.4 * 0.85, rel=0.02)


def test_a_jet_counts_only_if_its_centre_keeps_its_clearance_from_both_thresholds():
    centre, ones = np.array([19.0, 23, 27, 93, 97, 101]), np.ones(6)
    jets = FitJets(
        reco=centre,
        argument=centre,
        centre=centre,
        width=2 * ones,
        weight=ones,
        region=np.zeros(6, np.int32),
        variables={},
        floor=20 * ones,
        ceiling=100 * ones,
        clearance=2.5 * ones,
    )
    model = ResponseModel((BaseTerm(SurfaceGrid(10, 4), regions=1).link(),))
    assert model.residuals(jets).weight.tolist() == [0, 0, 1, 1, 0, 0]


CUTS = {
    "sharp": lambda rng, y: y > 25,
    "smeared": lambda rng, y: y * rng.normal(1, 0.15, len(y)) > 25,
}


@pytest.mark.slow
@pytest.mark.parametrize("unmatched", [False, True])
@pytest.mark.parametrize("kind", CUTS)
def test_a_forward_cut_is_not_taken_for_the_response_and_costs_no_central_jet(kind, unmatched):
    rng, jets = sample(4, 150_000)
    kept = CUTS[kind](rng, jets["reco"]) | (np.abs(jets["eta"]) < 3.3)
    x, y, eta = jets["truth"], np.where(kept, jets["reco"], np.nan), jets["eta"]
    x, y, eta = (x, y, eta) if unmatched else (x[kept], y[kept], eta[kept])
    calibration, said = with_warnings(jetcal.derive, x, y, feature={"eta": eta})
    assert re.search(
        r"threshold that depends on eta .* at (eta below -\S+ and eta|\|eta\|) above", said
    )
    assert "biases bins" not in said
    for forward in (3.35, 4, -4):
        assert_right(calibration, [20, 30, 40], eta=forward)
    assert chain_of(calibration).last.parts[0].curve.x_range[0] == 15


def test_a_few_forward_jets_show_a_smeared_cut_by_those_that_are_missing():
    """The cut follows reco so loosely that the shapes of these jets do not give it away."""
    rng = np.random.default_rng(10)
    x, eta = 15 * 100 ** rng.random(10_000), rng.uniform(-4, 4, 10_000)
    y = 0.85 * rng.normal(x, np.sqrt(9 + x))
    kept = (y * rng.normal(1, 0.3, 10_000) > 25) | (np.abs(eta) < 3)
    said = with_warnings(jetcal.derive, x[kept], y[kept], feature={"eta": eta[kept]})[1]
    assert "threshold that depends on eta" in said


@pytest.mark.slow
def test_closure_leaves_out_the_same_jets_and_says_so(cli):
    _, jets = sample(5, 200_000)
    np.savez("jets.npz", **rows_of(jets, (jets["reco"] > 25) | (jets["eta"] < 3.3)))
    study = jetcal.derive_files("jets.npz", feature="eta", holdout=0.4, tolerance=0.01)
    check = jetcal.closure_files(study.calibrations["median"], "jets.npz", tolerance=0.01)
    for each in (study, check):
        assert (each.verdict.passed, each.verdict.conclusive) == (True, False)
        assert f"Not measured: {each.cutflow['pairs'][VETOED]:,} pairs" in each.verdict.message
        assert sum(each.cutflow["pairs"].values()) == len(np.load("jets.npz")["eta"])
    cli(
        "fill", "jets.npz", "--feature", "eta", "--holdout", "0.4", "--shard", "0/1", "-o", "s.root"
    )
    from_shard = jetcal.derive_files("s.root", tolerance=0.01)
    assert (from_shard.verdict, from_shard.cutflow) == (study.verdict, study.cutflow)


def test_a_cut_on_jets_that_lack_a_flag_is_found_too():
    rng, jets = sample(6, 100_000)
    jets["tag"] = 1.0 * (rng.random(100_000) < 0.7)
    jets = rows_of(jets, (jets["reco"] > 25) | (jets["tag"] > 0))
    calibration, said = with_warnings(
        jetcal.derive, jets["truth"], jets["reco"], feature={"tag": jets["tag"]}
    )
    assert "depends on tag" in said
    assert_right(calibration, [20, 30], tag=0)


def test_a_feature_that_follows_reco_is_no_cut():
    rng, jets = sample(7, 100_000)
    tracks = rng.poisson(np.sqrt(np.abs(jets["reco"])) * 2).astype(float)
    said = with_warnings(jetcal.derive, jets["truth"], jets["reco"], feature={"tracks": tracks})[1]
    assert "threshold" not in said


@pytest.mark.parametrize(
    "cut",
    [
        "reco > 25 || abs(eta) < 3.3",
        "!(reco <= 25 && abs(eta) >= 3.3)",
        "(abs(eta) < 3.3) | (25 < reco)",
        "where(abs(eta) < 3.3, truth > 0, reco > 25)",
    ],
)
def test_a_typed_cut_on_some_of_the_jets_is_known_even_among_a_few(cut):
    study = jetcal.derive_files(sample(8, 1500)[1], cut=cut)
    assert any(
        "near 25 GeV (from the cut on reco for some of the jets)" in w for w in study.warnings
    )
    assert set(study.closure["status"][study.closure["x_low"] < 30]) == {"threshold"}


def test_and_with_the_feature_costs_only_the_jets_that_it_acts_on():
    study = jetcal.derive_files(
        sample(9, 40_000)[1], cut="reco > 25 || abs(eta) < 3.3", feature="eta"
    )
    assert_right(study.calibrations["median"], [20, 30], within=0.04, eta=4)
    assert set(study.closure["status"]) == {"ok"}


@pytest.mark.parametrize("share", [0.01, 0.3])
def test_the_sample_has_its_share_of_the_jets(share):
    count = 100_000
    truth = np.random.default_rng(0).uniform(20, 200, count)
    pairs = Pairs(truth, truth, np.ones(count), np.arange(count, dtype=np.uint64) // 3, {})
    error = np.sqrt(share * (1 - share) / count)
    assert is_sampled(pairs, share).mean() == pytest.approx(share, abs=4 * error)
