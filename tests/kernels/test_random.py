import numpy as np
import pytest
from scipy import stats

from jetcal.kernels import random
from jetcal.kernels.axis import response_edges
from jetcal.kernels.sample import STRATA
from jetcal.response.binning import given_binning
from jetcal.response.regions import Regions
from jetcal.toy.model import resolve_model
from jetcal.toy.sampler import BLOCK_JETS, Block, Sampler

NO_CALIBRATION = (np.zeros((0, 3)), np.zeros((0, 3), np.int64), np.zeros(0))


def normals(blocks, *key):
    state, words = random.seed_lanes(*key), np.empty(random.PAIRS, np.uint64)
    out = np.empty((random.WARM_UP_BLOCKS + blocks, random.BLOCK), np.float32)
    for block, row in enumerate(out):
        random.draw_normals(state, block, words, words.view(np.int32), row)
    return out[random.WARM_UP_BLOCKS :].astype(np.float64)


def sampler(**model):
    spec = resolve_model({"response": "linear", "resolution": {"constant": 0.1}, **model})
    return Sampler(spec, given_binning([50, 55], Regions()), np.array([1]), seed=3, stream=0)


def test_the_lanes_are_numpys_sfc64_through_box_muller():
    blocks, generator, lanes = 500, np.random.SFC64(), []
    for words in random.seed_lanes(5, 1).reshape(3, random.LANES).T:
        generator.state = {**generator.state, "state": {"state": np.append(words, np.uint64(1))}}
        lanes.append(generator.random_raw(12 + blocks * random.STEPS)[12:])
    halves = np.column_stack(lanes).view(np.int32).reshape(blocks, 2, random.PAIRS)
    coarse, rest = halves[:, 0] & 0x7FFFFFFF, halves[:, 1]
    radius = np.sqrt(-2 * np.log((coarse * 512.0 + (rest & 511) + 0.5) / 2**40))
    angle = ((rest >> 10) + 0.5) * np.pi / 2**22
    wanted = np.hstack(
        [radius * np.sin(angle), radius * np.cos(angle) * np.where(rest & 512, -1, 1)]
    )
    # A small radius comes from a uniform number near 1, which single precision rounds.
    assert (np.abs(normals(blocks, 5, 1) - wanted) < np.tile(2e-6 + 2e-7 / radius, 2)).all()


def test_moments_are_normal():
    values = normals(20_000, 1).ravel()
    for power in range(1, 7):
        wanted = stats.norm.moment(power)
        error = np.sqrt((stats.norm.moment(2 * power) - wanted**2) / len(values))
        assert abs((values**power).mean() - wanted) < 4 * error


def test_streams_and_lanes_are_independent():
    keys = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (2**32, 0, 0)]
    streams = [normals(2000, *key) for key in keys]
    first = streams[0]
    streams += [
        np.roll(first, 1, 0),
        np.roll(first, 1, 1),
        np.roll(first, random.PAIRS, 1),
        np.roll(first, 2 * random.LANES, 1),
    ]
    for transform in (np.asarray, np.square):
        correlations = np.corrcoef([transform(stream).ravel() for stream in streams])
        assert np.abs(correlations[0, 1:]).max() < 4 * np.sqrt(2 / first.size)


@pytest.mark.parametrize("blocks", [12, pytest.param(240, marks=pytest.mark.slow)])
def test_the_whole_shape_and_both_tails_to_five_sigma(blocks):
    draws = (sampler().draw(Block(0, 0, k, BLOCK_JETS), *NO_CALIBRATION) for k in range(blocks))
    counts = sum(counts[0] for counts, _ in draws)
    scores = (response_edges() - 1) / 0.1
    expected = np.diff(stats.norm.cdf(scores), prepend=0, append=1) * counts.sum()
    filled = expected > 20
    assert (
        stats.chi2.sf(((counts - expected)[filled] ** 2 / expected[filled]).sum(), filled.sum())
        > 1e-4
    )
    for sigmas in (3, 4, 4.5, 5):
        for tail in (np.append(scores, np.inf) < -sigmas, np.append(-np.inf, scores) > sigmas):
            low, high = stats.poisson.interval(0.9999, expected[tail].sum())
            assert low <= counts[tail].sum() <= high


@pytest.mark.parametrize("shape", ["gaussian", "lognormal", "crystalball"])
@pytest.mark.parametrize("threshold", [None, 48.0])
def test_sample_and_fill_equals_numpy_on_the_same_normals(shape, threshold):
    toy, jets = sampler(shape=shape, threshold=threshold, spectrum={"power": 5}), 20_123
    counts, sums = toy.draw(Block(0, 0, 7, jets), *NO_CALIBRATION)
    x = np.tile(toy.truth(0, STRATA), 40)[:jets]
    y = toy.detectors[0].reco(x, normals(40, 3, 0, 0, 0, 7).ravel()[:jets])
    x, r = x[y >= (threshold or -np.inf)], (y / x)[y >= (threshold or -np.inf)]
    wanted = np.bincount(np.searchsorted(response_edges(), r, "right"), minlength=counts.shape[1])
    assert counts.sum() == len(r)
    # Single precision may move a jet that sits on an edge.
    assert np.abs(np.cumsum(counts[0] - wanted)).max() <= 2
    assert sums[0] == pytest.approx([x.sum(), x @ x, r.sum(), r @ r], rel=1e-6)


@pytest.mark.parametrize("fine", [0, 1, 300])
def test_the_rarest_bits_give_the_far_tail(fine):
    """The halves are given here, and are not those of the words that were drawn."""
    halves = np.repeat(np.array([0, fine], np.int32), random.PAIRS)
    out = np.empty(random.BLOCK, np.float32)
    random.draw_normals(random.seed_lanes(1), 0, np.empty(random.PAIRS, np.uint64), halves, out)
    radius = np.hypot(*out.reshape(2, -1))
    assert radius == pytest.approx(np.sqrt(-2 * np.log((fine + 0.5) / 2**40)), rel=1e-6)
