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
    state, out = random.seed_lanes(*key), np.empty((random.WARM_UP + blocks, random.BLOCK), "f4")
    for step, row in enumerate(out, start=1):
        random.draw_normals(state, step, np.empty(random.BLOCK, np.int32), row)
    return out[random.WARM_UP :].astype(np.float64)


def sampler(**model):
    spec = resolve_model({"response": "linear", "resolution": {"constant": 0.1}, **model})
    return Sampler(spec, given_binning([50, 55], Regions()), np.array([1]), seed=3, stream=0)


@pytest.mark.parametrize("lane", [0, 17, random.LANES - 1])
def test_a_lane_is_numpys_sfc64_through_box_muller(lane):
    generator = np.random.SFC64()
    words = np.append(random.seed_lanes(5, 1)[lane :: random.STRIDE], np.uint64(1))
    generator.state = {**generator.state, "state": {"state": words}}
    raw = generator.random_raw(random.WARM_UP + 2000)[random.WARM_UP :]
    coarse, rest = raw >> np.uint64(33), (raw >> np.uint64(1)).astype(np.uint32).view(np.int32)
    radius = np.sqrt(-2 * np.log((coarse * 512.0 + (rest & 511) + 0.5) / 2**40))
    angle = ((rest >> 10) + 0.5) * np.pi / 2**22
    wanted = radius * np.array([np.sin(angle), np.cos(angle) * np.where(rest & 512, -1, 1)])
    found = normals(2000, 5, 1)[:, [lane, random.LANES + lane]].T
    assert found == pytest.approx(wanted, abs=1e-5)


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
    streams += [np.roll(first, 1, 0), np.roll(first, 1, 1), np.roll(first, random.LANES, 1)]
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
