import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from ntuple_makers import delta_r, greedy_matches

from jetcal.base.errors import JetcalError
from jetcal.kernels.jagged import fill_parents, fill_ranks
from jetcal.ntuple.matching import Directions, crowded, match_by_distance, match_by_index


def directions(events):
    jets = [jet for event in events for jet in event]
    offsets = np.cumsum([0, *map(len, events)])
    return Directions(offsets, [jet["eta"] for jet in jets], [jet["phi"] for jet in jets])


def random_events(rng, phi_shift=0.0):
    """Jets packed around the seam in phi, so that most have rivals."""
    return [
        [
            {
                "eta": rng.uniform(-0.3, 0.3) if rng.random() > 0.03 else math.nan,
                "phi": math.remainder(rng.normal(math.pi, 0.2), math.tau) + phi_shift,
            }
            for _ in range(rng.poisson(3))
        ]
        for _ in range(1000)
    ]


def assert_greedy(truth, reco, max_dr):
    truth_jets, reco_jets = directions(truth), directions(reco)
    partner, owner = np.full(len(truth_jets.eta), -1), np.full(len(reco_jets.eta), -1)
    for event, jets in enumerate(zip(truth, reco, strict=True)):
        for i, j in greedy_matches(*jets, max_dr).items():
            i, j = i + truth_jets.offsets[event], j + reco_jets.offsets[event]
            partner[i], owner[j] = j, i
    found = match_by_distance(truth_jets, reco_jets, max_dr)
    np.testing.assert_array_equal(found.reco_of_truth, partner)
    np.testing.assert_array_equal(found.truth_of_reco, owner)


@pytest.mark.parametrize(("max_dr", "phi_shift"), [(0.2, 0), (0.4, math.tau), (9, -2 * math.tau)])
def test_matches_are_those_of_sorting_by_distance(max_dr, phi_shift):
    rng = np.random.default_rng(1)
    assert_greedy(random_events(rng), random_events(rng, phi_shift), max_dr)


@pytest.mark.parametrize("turns", [0, 1, -1, 1000])
def test_single_precision_decides_as_double_does_even_at_the_limit(turns):
    rng, jets = np.random.default_rng(2), 100_000
    eta, phi, bearing = rng.uniform(-math.pi, math.pi, (3, jets))
    distance = 0.2 + rng.normal(0, 2e-7, jets)
    moved = (eta + distance * np.cos(bearing), phi + distance * np.sin(bearing) + turns * math.tau)
    truth, reco = np.float32([eta, phi]), np.float32(moved)
    offsets = np.arange(0, jets + 1, 5)
    single, double = (
        match_by_distance(Directions(offsets, *kind(truth)), Directions(offsets, *kind(reco)))
        for kind in (np.float32, np.float64)
    )
    np.testing.assert_array_equal(single, double)
    matched = single.reco_of_truth >= 0
    along, around = np.float64(truth)[:, matched] - reco[:, single.reco_of_truth[matched]]
    assert (np.hypot(along, (around + math.pi) % math.tau - math.pi) < 0.2).all()
    assert 0.4 < matched.mean() < 0.6


on_a_grid = st.lists(st.builds(lambda i: {"eta": i / 8, "phi": 0.0}, st.integers(0, 4)), max_size=6)


@given(st.lists(st.tuples(on_a_grid, on_a_grid), max_size=12))
def test_ties_go_to_the_earlier_jet_and_the_limit_is_exclusive(events):
    assert_greedy([truth for truth, _ in events], [reco for _, reco in events], 0.25)


@pytest.mark.parametrize("stored_with_truth", [False, True])
def test_stored_indices_against_a_loop(stored_with_truth):
    rng = np.random.default_rng(2)
    sources, targets = random_events(rng), random_events(rng)
    index = [rng.integers(-2, 6, len(event)) for event in sources]
    expected, first_source = [], 0
    for jets, others, pointers in zip(sources, targets, index, strict=True):
        for position, other in enumerate(others):
            claims = [(delta_r(jets[i], other), i) for i in np.flatnonzero(pointers == position)]
            close = [claim for claim in claims if claim[0] < 0.4]
            expected.append(first_source + min(close)[1] if close else -1)
        first_source += len(jets)
    sides = [directions(targets), directions(sources)][:: -1 if stored_with_truth else 1]
    found = match_by_index(*sides, np.concatenate(index), 0.4, stored_with_truth=stored_with_truth)
    source_of, target_of = found[:: -1 if stored_with_truth else 1]
    np.testing.assert_array_equal(source_of, expected)
    taken = np.flatnonzero(target_of >= 0)
    assert len(taken) == np.count_nonzero(source_of >= 0) > 100
    np.testing.assert_array_equal(source_of[target_of[taken]], taken)


def test_crowding_against_a_loop():
    events = random_events(np.random.default_rng(3))
    expected = [
        any(other is not jet and delta_r(jet, other) < 0.2 for other in event)
        for event in events
        for jet in event
    ]
    np.testing.assert_array_equal(crowded(directions(events), 0.2), expected)


@given(st.lists(st.lists(st.integers(0, 3), max_size=5), max_size=8))
def test_parents_and_ranks_against_numpy(events):
    offsets = np.cumsum([0, *map(len, events)])
    parents, ranks = np.zeros((2, offsets[-1]), np.int64)
    fill_parents(offsets, parents)
    fill_ranks(offsets, np.array([value for event in events for value in event], float), ranks)
    np.testing.assert_array_equal(parents, np.repeat(np.arange(len(events)), np.diff(offsets)))
    orders = (np.argsort(-np.array(event), kind="stable") for event in events)
    assert list(ranks) == [rank for order in orders for rank in np.argsort(order)]


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        (Directions([0, 2], [0.0], [0.0]), "offsets must rise"),
        (Directions([0, 5, 1], [0.0], [0.0]), "offsets must rise"),
        (Directions([0, 1], [0.0], [0.0, 1.0]), "flat and alike"),
        (Directions([0, 0, 1], [0.0], [0.0]), "2 events"),
    ],
)
def test_inconsistent_arrays_never_reach_the_kernel(truth, message):
    with pytest.raises(JetcalError, match=message):
        match_by_distance(truth, Directions([0, 1], [0.0], [0.0]))
