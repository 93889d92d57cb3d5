"""Which jets reach the fit: slices along a feature, their thresholds, and the first fit."""

from dataclasses import replace

import numpy as np
import pytest
from support import filled

from jetcal.config.settings import SampleSettings
from jetcal.features import selection, thresholds
from jetcal.features.first_fit import FirstFit
from jetcal.features.selection import JetSelection
from jetcal.response.binning import Binning, given_binning
from jetcal.response.pairs import Pairs
from jetcal.response.regions import Regions
from jetcal.response.response_map import REGION

HALVES = Regions.from_edges({"eta": [-1, 0, 1]})
OCTAVES = Binning((10.0, 20.0, 40.0, 80.0), regions=HALVES)


def pairs(truth, reco=None, weight=1.0, **variables):
    def column(values):
        return np.broadcast_to(values, len(truth)).astype(float)

    event = np.arange(len(truth), dtype=np.uint64)
    reco = truth if reco is None else reco
    variables = {name: column(values) for name, values in variables.items()}
    return Pairs(column(truth), column(reco), column(weight), event, variables)


def selection_of_all(binning):
    regions = binning.regions.count
    return JetSelection(
        binning=binning,
        holdout=0.0,
        seed=0,
        weight_factor=np.ones(binning.cells),
        is_unweighted=np.zeros(binning.cells, bool),
        is_unbiased=np.ones((regions, binning.cells), bool),
        floor=np.full(regions, -np.inf),
        ceiling=np.full(regions, np.inf),
        clearance=np.full(regions, 2.5),
    )


def histogram_of(jets, binning):
    region = binning.regions.locate(jets.variables, len(jets.truth))
    return filled(binning, jets.truth, jets.reco, jets.weight, region)


def test_a_jet_is_selected_in_a_sound_cell_with_a_partner_and_a_weight():
    chooser = replace(
        selection_of_all(OCTAVES),
        is_unbiased=np.array([[1, 1, 1], [0, 1, 1]], bool),
        weight_factor=np.array([2.0, 3, 4]),
        is_unweighted=np.array([0, 0, 1], bool),
    )
    truth = [15, 30, 50, 9, 90, 15, 30, 30, 30]
    eta = [-0.5, 0.5, 0.5, 0.5, -0.5, 0.5, 2, 0.5, 0.5]
    chosen = chooser.select(pairs(truth, [1] * 7 + [np.nan, 1], [5] * 8 + [0], eta=eta))
    assert chosen.truth.tolist() == [15, 30, 50]
    assert chosen.weight.tolist() == [10, 15, 1]
    assert chosen.variables[REGION].tolist() == [0, 1, 1]


@pytest.mark.parametrize(
    ("room", "taken"), [(2000, [1000, 100, 10]), (510, [400, 100, 10]), (110, [50, 50, 10])]
)
def test_only_the_fullest_cells_are_thinned(monkeypatch, room, taken):
    monkeypatch.setattr(selection, "SAMPLE_JETS", room)
    jets = np.array([1000, 100, 10])
    histogram = histogram_of(pairs(np.repeat([15, 30, 50], jets), eta=0.5), OCTAVES)
    assert selection_of_all(OCTAVES).sample_shares(histogram) * jets == pytest.approx(taken)


@pytest.mark.parametrize(("room", "share"), [(50, 0.25), (500, 1)])
def test_an_even_sample_counts_lost_jets_too(monkeypatch, room, share):
    monkeypatch.setattr(selection, "SAMPLE_JETS", room)
    histogram = histogram_of(pairs([15] * 200, [15, np.nan] * 100, eta=0.5), OCTAVES)
    assert thresholds.EvenSampleTaker.of(histogram, SampleSettings()).share == share


def test_jets_are_repeated_if_under_half_of_them_differ():
    assert not selection.repetition_warnings(pairs([1, 2, 3] * 2))
    assert not selection.repetition_warnings(pairs([1] * 6, rho=range(6)))
    (warning,) = selection.repetition_warnings(pairs([1, 2, 3] * 2 + [1]))
    assert warning.startswith("only 3 of 7 jets differ")


@pytest.mark.parametrize(
    ("jets", "regions", "slices"),
    [(1999, Regions(), 0), (2000, Regions(), 2), (9000, HALVES, 8), (40_000, Regions(), 16)],
)
def test_a_slice_has_a_thousand_jets_or_more(jets, regions, slices):
    found = thresholds._slices("rho", np.linspace(0, 1, jets), regions)
    assert (found.count if found else 0) == slices


def test_a_flag_has_two_slices_if_enough_jets_have_it():
    def edges(flagged, name="flag"):
        found = thresholds._slices(name, 1.0 * (np.arange(9000) < flagged), HALVES)
        return found and found.as_dict()[name]

    assert edges(250) == [-np.inf, 1, np.inf]
    assert edges(249) is edges(0) is edges(250, "eta") is None


@pytest.mark.parametrize(("deserted", "is_folded"), [(0, False), (2, False), (2, True), (1, True)])
def test_a_slice_without_its_soft_jets_is_biased_up_to_the_end_of_the_turn_on(deserted, is_folded):
    """Its first five cells are empty, and 1.5 times their top lies inside the ninth."""
    binning = Binning(tuple(10 * 1.12 ** np.arange(21.0)))
    jets = np.full((1, 4, 20), 30.0)
    jets[0, deserted, :5] = 0
    wanted = np.zeros(4)
    wanted[deserted] = 0 if is_folded and deserted < 2 else 9
    assert thresholds._deserted_cells(jets, binning, is_folded)[0] == pytest.approx(wanted)


@pytest.mark.parametrize(("kept", "is_deserted"), [(0.55, False), (0.3, True)])
def test_only_the_loss_of_over_half_is_a_desertion(kept, is_deserted):
    binning = Binning(tuple(10 * 1.12 ** np.arange(21.0)))
    jets = np.full((1, 16, 20), 1e4)
    jets[0, 0, :5] *= kept
    assert thresholds._deserted_cells(jets, binning, False).any() == is_deserted


@pytest.mark.parametrize(
    ("reach", "of_region", "own"),
    [
        ([0, 0, 0, 0, 9], 0, [0, 0, 0, 9, 9]),
        ([0, 0, 0, 9], 0, [0, 0, 9, 9]),
        ([0, 1, 0], 0, [0, 1, 0]),
        ([5, 7, 8], 0, [0, 0, 8]),
        ([5, 7, 8], 6, [0, 0, 0]),
        ([5, 7, 9], 6, [0, 0, 9]),
        ([1, 3, 4], 6, [0, 0, 0]),
        ([1, 3, 4], 0, [0, 0, 4]),
        ([5, -1, 7], 0, [0, 0, 0]),
    ],
)
def test_a_slice_has_a_cut_of_its_own_where_it_reaches_clearly_beyond_the_rest(
    reach, of_region, own
):
    """-1 stands for a slice with no jets."""
    reach = np.array([reach])
    found = thresholds._beyond_the_rest(np.maximum(reach, 0), np.array([of_region]), reach >= 0)
    assert found.tolist() == [own]


def test_the_first_fit_has_the_centre_and_the_width_of_each_region_in_all_cells_with_jets():
    rng = np.random.default_rng(1)
    truth = rng.uniform(20, 80, 200_000)
    eta = rng.uniform(-1, 1, len(truth))
    gain = np.where(eta > 0, 0.9, 0.7)
    binning = given_binning([20, 80, 200], HALVES)
    chooser = selection_of_all(binning)
    sample = chooser.select(pairs(truth, truth * rng.normal(gain, 0.1), eta=eta))
    first = FirstFit.of(sample, chooser, (), binning)
    assert (np.isfinite(first.centres) == (np.array(binning.edges) <= 80)).all()
    jets = first.jets(sample)
    # The sparsest cell has 3,500 jets: its centre is known to 0.3%, and its width to 2%.
    np.testing.assert_allclose(jets.centre, gain * truth, rtol=0.012)
    np.testing.assert_allclose(jets.width, 0.1 * truth, rtol=0.08)


def test_jets_get_the_first_fit_between_its_edges_unless_their_centre_is_near_zero():
    chooser = replace(selection_of_all(OCTAVES), floor=np.array([3.0, 4]))
    centres = np.array([[0.0, 10, 30, 50], [8, 16, 32, 64]])
    first = FirstFit(chooser, (), centres, np.full((2, 4), 10.0))
    sample = chooser.select(pairs([12.9, 13.1, 50, 50], eta=[-0.5, -0.5, -0.5, 0.5]))
    jets = first.jets(sample)
    assert jets.centre == pytest.approx([3.1, 35, 40])
    assert jets.argument == pytest.approx(jets.centre)
    assert jets.floor.tolist() == [3, 3, 4]
    assert replace(first, starts_from_truth=True).jets(sample).argument.tolist() == [13.1, 50, 50]
    with_areas = first.with_mean_areas(pairs([15, 15, 15, 50], area=[0.4, 0.6, np.nan, 0.3]))
    assert with_areas.areas == pytest.approx([0.5, np.nan, 0.3], nan_ok=True)
