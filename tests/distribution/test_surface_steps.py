"""The classes, scores and goodness of the distribution's fit, on histograms with no noise."""

import numpy as np
import pytest
from scipy import stats

from jetcal import JetcalError
from jetcal.calibration.distribution.quantile_surface import LOG_WIDTH, QuantileSurface
from jetcal.kernels import fill
from jetcal.response.distributions import Distributions
from jetcal.response.estimators import estimator_named
from jetcal.response.estimators.quantile_grid import QUANTILE_SCORES
from jetcal.study.distribution import from_jets, surface_fit
from jetcal.study.distribution.surface_fit import Slices, _Classes

EDGES = np.linspace(-8, 8, 3201)
ROWS = surface_fit._ROWS


def slices_of(shape, jets, rows=1, floor=-np.inf, ceiling=np.inf, blur=0.0):
    counts = np.tile(jets * np.diff(shape.cdf(EDGES), prepend=0, append=1), (rows, 1))
    sums = np.zeros((rows, fill.SUMS))
    sums[:, [fill.JETS, fill.W, fill.W2]] = jets
    same = np.ones(rows)
    histograms = Distributions(EDGES, counts, counts, sums)
    return Slices(
        histograms, np.linspace(0, 1, rows), 0 * same, blur * same, floor * same, ceiling * same
    )


@pytest.mark.parametrize("limits", [{}, {"floor": -1.1, "ceiling": 2.1}])
def test_the_scores_are_the_derivatives_of_the_shares(limits):
    slices = slices_of(stats.norm, 1, **limits)
    classes = _Classes(slices, np.zeros((1, ROWS)))
    used = classes.share[0] > 0
    assert used.sum() == (12 if limits else 34)
    assert classes.weight() / classes.weight().sum() == pytest.approx(classes.share, rel=1e-4)
    for parameter, step in enumerate(1e-5 * np.eye(ROWS)):
        # Jets that move down in a fixed model look as a model does that moves up.
        moved = _Classes(slices, -step[None]).weight()[0, used]
        wanted = (
            np.log(moved / moved.sum() * classes.weight().sum() / classes.weight()[0, used]) / 1e-5
        )
        assert classes.scores()[0, parameter, used] == pytest.approx(wanted, abs=0.02)


def test_the_goodness_is_pearsons_and_the_misfit_the_shift_in_widths():
    found = surface_fit._goodness(slices_of(stats.norm(0.02), 1e8), np.zeros((1, ROWS)), 3, 300)
    cuts = np.concatenate([[-np.inf], np.arange(-4, 4.1, 0.5), [np.inf]])
    counts, expected = (1e8 * np.diff(stats.norm.cdf(cuts, shift)) for shift in (0.02, 0))
    assert found.chi2 == pytest.approx(
        ((counts - expected) ** 2 / np.maximum(counts, expected)).sum(), rel=1e-3
    )
    assert (found.ndf, found.misfit) == pytest.approx((18 - 1 - 3, 0.02), rel=0.03)


@pytest.mark.parametrize(("jets", "is_normal"), [(500, True), (5000, False)])
def test_a_width_that_is_a_tenth_off_shows_in_enough_jets(jets, is_normal):
    assert surface_fit.is_unit_normal(slices_of(stats.norm(0, 1.1), jets)) == is_normal


def test_the_fit_takes_off_the_blur_and_has_a_gaussians_error_on_its_width():
    slices = slices_of(stats.norm(0, 0.5), 1e5, rows=20, blur=0.3)
    start = QuantileSurface.gaussian((0, 1), slices.place, np.full(20, 0.45))
    found = surface_fit.fit_surface(slices, start, estimator_named("mean"))
    middle = np.array([0.5])
    assert np.exp(found.parameters(middle)[0, LOG_WIDTH]) == pytest.approx(0.4, rel=2e-3)
    # Between that of all jets together and that of one row.
    assert 1 / np.sqrt(2 * 2e6) < found.width_error(middle) < 1 / np.sqrt(2 * 1e5)


def test_a_known_distribution_is_stored_with_its_median_width_and_skew():
    place = np.linspace(3, 5, 30)

    def quantile(at, score):
        return 0.01 * at + 0.5 / at * np.expm1(0.2 * score)

    found = surface_fit.surface_through(place, quantile(place[:, None], QUANTILE_SCORES))
    for score in (-2.5, 0, 1):
        wanted = quantile(place, score)
        assert found.quantile(place, np.full(30, score)) == pytest.approx(wanted, abs=3e-4)


@pytest.mark.parametrize("name", ["mean", "median"])
def test_the_centre_of_the_estimator_is_put_at_zero(name):
    skewed = stats.skewnorm(3, -0.5)
    slices = slices_of(skewed, 1e5, rows=5)
    start = QuantileSurface.gaussian((0, 1), slices.place, np.full(5, 0.6))
    found = surface_fit.fit_surface(slices, start, estimator_named(name))
    wanted = skewed.ppf(stats.norm.cdf([-2, 0, 2])) - getattr(skewed, name)()
    assert found.quantile(np.full(3, 0.5), np.array([-2, 0, 2.0])) == pytest.approx(
        wanted, abs=0.003
    )


def test_a_negative_weight_is_set_off_against_both_neighbours():
    slices = slices_of(stats.norm, 0)
    in_classes = np.searchsorted(EDGES, [0.1, 0.35, 0.6])
    slices.rows.counts[0, in_classes] = [6, -2, 4]
    slices.rows.sums[0, fill.W] = 8
    weight = _Classes(slices, np.zeros((1, ROWS))).weight()[0]
    assert weight[17:20] == pytest.approx([5, 0, 3])


def test_the_limits_of_a_cell_are_those_of_all_but_a_fiftieth_of_its_jets():
    ramp = np.arange(101.0)
    jets = from_jets._Jets(ramp, np.ones(101, int), ramp, ramp, floor=ramp, ceiling=200 + ramp)
    floor, ceiling = jets.as_pulls(centre=2, unit=4).limits(cells=2)
    assert floor.tolist() == [-np.inf, 24]
    assert ceiling.tolist() == [np.inf, 50]


def test_scores_are_made_normal_along_the_feature_that_they_follow():
    rng = np.random.default_rng(1)
    a, b = rng.uniform(2, 3, (2, 50_000))
    normal = rng.normal(size=len(a))
    scores = normal * (a - 1.5)
    features = [from_jets._Feature.of(name, v, scores) for name, v in (("b", b), ("a", a))]
    assert np.bincount(features[1].number)[1:39] == pytest.approx(len(a) / 39.5, rel=0.12)
    assert len(np.unique(features[1].number)) == 40
    maps = from_jets._fit_score_maps(features, scores, np.ones(len(a)))
    with_errors = [each.variable for each in maps if each.surface.errors]
    assert with_errors == ["b", "a"]
    assert np.std(scores - normal) < 0.05
    assert from_jets._fit_score_maps(features, normal, np.ones(len(a))) == []
    assert from_jets._Feature.of("a", 0 * a, scores) is None


@pytest.mark.parametrize(
    ("changed", "said"),
    [
        ({"ends": (1, 1)}, "ends must ascend"),
        ({"coefficients": [[0]] * 3}, "one length, of two or more"),
        ({"coefficients": [[0, 0], [0, 0], [0, 0, 0]]}, "one length, of two or more"),
        ({"errors": [[0] * 6] * 9}, "wrong size"),
        ({"width_errors": []}, "wrong size"),
    ],
)
def test_a_stored_surface_of_the_wrong_shape_is_refused(changed, said):
    sound = {"ends": (0, 1), "coefficients": [[0, 0]] * 3}
    sound |= {"errors": [[0] * 7] * 9, "width_errors": [0] * 9}
    QuantileSurface.parse(sound)
    with pytest.raises(JetcalError, match=said):
        QuantileSurface.parse(sound | changed)


def test_a_gaussian_through_one_width_is_level_and_goes_on_beyond_the_table():
    found = QuantileSurface.gaussian((3, 5), np.array([3.2]), np.array([0.1]))
    place, score = np.array([2.0, 4, 5]), np.array([-11.0, 1, 20])
    assert found.quantile(place, score) == pytest.approx(0.1 * score)
    assert not found.error(place, score).any()
