"""What the surfaces leave: how it is found and named, and how the fit makes room for it."""

from dataclasses import replace

import numpy as np
import pytest
from fit_makers import fit_jets
from scipy.stats import chi2

from jetcal.calibration.feature_axis import FeatureAxis
from jetcal.calibration.surface import SurfaceGrid
from jetcal.execution.engine import Engine
from jetcal.features import residuals
from jetcal.features.backfitting import MOST_PAIRS, Backfit, TrueFeature
from jetcal.features.influence import Influence
from jetcal.features.residuals import Leftover
from jetcal.features.term import Term
from jetcal.features.width_factor import fit_width_factor
from jetcal.response.estimators import estimator_named
from jetcal.response.regions import Regions
from jetcal.response.response_map import MapAxis, MapLayout
from jetcal.response.windows import Miss, Scores

MEAN = estimator_named("mean")
TENTHS = np.linspace(0, 1, 11)


def map_of(*names, jets=20_000):
    """Of a response 10% wide, at truth 10 to 40, with each variable in tenths from 0 to 1."""
    rng = np.random.default_rng(1)
    layout = MapLayout(MapAxis.of_truth(10, 40), [MapAxis(n, TENTHS) for n in names], Regions())
    tables = layout.empty()
    variables = {name: rng.random(jets) for name in names}
    layout.add(
        rng.uniform(10, 40, jets), rng.normal(1, 0.1, jets), np.ones(jets), variables, tables
    )
    return layout.maps(tables)[-1]


def leftover(size, *names, jets=20_000, is_certain=True):
    """A miss where the first variable is 0.4 to 0.5, and any second one 0.7 to 0.8."""
    found = map_of(*names, jets=jets)
    box = (np.ones(2, bool), *(np.arange(13) == k for k in (5, 8)[: len(names)]))
    mean = np.zeros(found.jets.shape)
    mean[np.ix_(*box)] = size
    miss = Miss(mean, np.zeros_like(mean), [box], is_certain)
    return Leftover(found, found.scores(MEAN.equation), miss, 0.0)


def backfit(jets=1e6, regions=None, true_feature=None, sample=None):
    sample = sample or fit_jets(np.random.default_rng(2), 20_000)
    return Backfit(sample, jets, regions or Regions(), MEAN, True, Engine(), true_feature)


def test_the_strength_of_a_miss_is_the_chi_square_of_its_jets():
    found = leftover(0.02, "a")
    assert found.strength == pytest.approx(2000 * (0.02 / 0.1) ** 2, rel=0.1)
    unplaced = replace(found, miss=replace(found.miss, boxes=[]))
    assert unplaced.strength == 0
    assert replace(unplaced, smooth_excess=7).strength == 7


def test_the_median_speaks_for_another_centre_from_half_a_width_on():
    near, far = (replace(leftover(size, "a"), smooth_excess=7) for size in (-0.045, -0.055))
    assert near.beyond_half_a_width().strength == 0
    assert far.beyond_half_a_width().strength == far.strength


def test_a_certain_miss_is_named_from_one_percent_on():
    assert not leftover(0.009, "a").miss_warnings(True)
    assert not leftover(0.05, "a", is_certain=False).miss_warnings(True)
    (warning,) = leftover(-0.011, "a", "b").miss_warnings(False)
    assert warning.endswith("at a 0.4 to 0.5, b 0.7 to 0.8, so jets there are off by up to 1.1%")


def test_a_crack_of_a_tenth_needs_49_jets_of_a_tenth_wide():
    assert not leftover(0, "eta", jets=1000).blind_spot_warnings()
    assert not leftover(0, "tracks", jets=250).blind_spot_warnings()
    (warning,) = leftover(0, "eta", jets=250).blind_spot_warnings()
    assert "narrow crack of 10% at eta 0 to 1 (100% of the jets)" in warning


def test_a_narrow_miss_counts_in_full_for_the_coefficients_beside_it():
    """These stand for 0, 0.08, 0.25, 0.5, 0.75, 0.92, 1 and a missing value."""
    grid = SurfaceGrid(10, 2, FeatureAxis("a", np.array([0, 0.24, 0.49, 0.76, 1])))
    found = leftover(-0.04, "a")
    found.miss.mean[0] = 0
    found.miss.hidden[:] = 0.03
    wanted = np.full(grid.shape, 0.03)
    wanted[2:5, :, grid.positions > 20] = 0.05
    assert found.on_coefficients(grid)[0] == pytest.approx(wanted)


def test_what_depends_on_one_variable_of_a_pair_is_taken_off():
    rng = np.random.default_rng(3)
    precision = rng.uniform(1, 2, (2, 9, 9))
    apart = rng.normal(size=(2, 9, 1)) + rng.normal(size=(2, 1, 9))
    left = residuals._without_margins(Scores.of_measurements(apart * precision, precision))
    assert left.score == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("margin", [0.98, 1.02])
def test_a_smooth_pattern_counts_once_it_is_unlikely_among_all_orders(margin):
    """The lowest order has two terms, and a quarter of the chance."""
    wave = np.cos(np.pi * (np.arange(8) + 0.5) / 8)
    pattern = np.ones((4, 1, 1)) * np.outer(wave, wave)
    needed = chi2.isf(0.01 / 4, 2)
    pulls = pattern * np.sqrt(margin * needed / (pattern**2).sum())
    scores = Scores.of_measurements(3 * pulls, np.full(pulls.shape, 9.0))
    excess = residuals._smooth_excess(scores, 0.01)
    assert excess == pytest.approx(margin * needed - 2 if margin > 1 else 0)


@pytest.mark.parametrize("gain", [0.2, 5])
def test_the_surfaces_just_span_the_centres_and_their_arguments(gain):
    sample = fit_jets(np.random.default_rng(2), 2000)
    sample = replace(sample, centre=gain * sample.argument)
    both = np.append(sample.centre, sample.argument)
    grid = backfit(sample=sample).term().grid
    assert grid.start == pytest.approx(both.min() / 1.2)
    assert grid.stop / 2 < 1.2 * both.max() <= grid.stop


def test_regions_share_the_jets_and_a_limited_number_of_intervals():
    def intervals(jets, regions):
        fit = backfit(jets, Regions.from_edges({"eta": list(range(regions + 1))}))
        return fit.axis("a").intervals, fit.coarse_axis("a", 5).intervals

    assert intervals(10 * 8100, 10) == (20, 4)
    assert intervals(1e9, 100) == (40, 8)
    assert intervals(100, 1) == (4, 2)


def test_what_adds_to_a_jet_is_undone_first_and_a_true_feature_last():
    fit = backfit(true_feature=TrueFeature("true"))
    for name, power in (("true", -2), ("scale", 0), ("offset", -1), ("growing", 0.5)):
        term = fit.term(FeatureAxis(name, TENTHS))
        term.effect += term.grid.positions**power
        term.information += 1
        fit.terms.append(term)
    fit.put_offsets_first()
    assert [term.grid.first.name for term in fit.terms] == ["offset", "scale", "growing", "true"]


def test_a_pair_gets_a_surface_while_there_is_room():
    for pairs, is_added in ((MOST_PAIRS - 1, True), (MOST_PAIRS, False)):
        fit = backfit()
        other_pair = (FeatureAxis(name, TENTHS) for name in "cd")
        fit.terms = [fit.term(fit.axis("a")), *[fit.term(*other_pair)] * pairs]
        assert fit.make_room_for([leftover(0.05, "a", "b")]) == is_added
        assert (fit.terms[-1].grid.names == ("a", "b")) == is_added
        assert fit.terms[-1].with_width != is_added


def test_a_miss_gets_knots_along_each_of_its_variables_once():
    fit = backfit()
    found = leftover(0.05, "a", "b")
    coarse = fit.term(*(FeatureAxis(name, np.array([0, 1.0])) for name in "ab"))
    finer = fit._finer(coarse, found)
    for axis, middle in zip(finer.grid.axes, (0.45, 0.75), strict=True):
        assert axis.breaks[1:-1].mean() == pytest.approx(middle, abs=0.005)
    assert fit._finer(finer, found) is finer


def test_the_flat_share_counts_information_where_the_slope_is_least():
    term = Term(SurfaceGrid(10, 2, FeatureAxis("a", np.array([0, 1.0]))), regions=1)
    term.information += 1
    term.effect[0, 0] = -0.8
    term.effect[0, 1] = -0.795
    assert term.flat_share == pytest.approx(1 / 5)


def test_the_factor_on_the_width_follows_a_bump_within_its_errors():
    rng = np.random.default_rng(4)
    eta = rng.uniform(0, 1, 100_000)
    axis = FeatureAxis("eta", np.linspace(0, 1, 41))

    def log_factor(at):
        return 0.3 * np.exp(-(((at - 0.5) / 0.1) ** 2))

    pulls = rng.normal(0, 1.2 * np.exp(log_factor(eta)))
    found, rescaled = (
        fit_width_factor(axis, eta, pulls, np.full(len(eta), weight), Influence.of(MEAN))
        for weight in (1.0, 50.0)
    )
    miss = found.log_factor - (log_factor(axis.breaks) - log_factor(eta).mean())
    assert 0.3 < np.mean(miss**2 / found.variance) < 2
    # Smoothing makes a node better known than from its own 2,500 jets, but not than from all.
    assert 1 / (2 * len(eta)) < np.median(found.variance) < 1 / (2 * 2500)
    assert rescaled.variance == pytest.approx(found.variance)
