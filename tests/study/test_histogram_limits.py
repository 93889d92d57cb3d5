"""How the axes of a user's histogram are read, and what is said about its limits."""

import hist
import numpy as np
import pytest
from scipy import stats

import jetcal
from jetcal.calibration.existing_correction import ExistingCorrection
from jetcal.config.settings import FileSettings
from jetcal.ntuple.finding import find_files
from jetcal.sources.stand_ins import UserHistogramSource, _Table
from jetcal.sources.user_histograms import UserHistogram, axis_roles

TRUTH = np.array([20.0, 22, 24, 26])
RESPONSE = np.linspace(0.5, 1.5, 101)


def even(*ranges, labels=None):
    """With the same weight in every bin."""
    edges = tuple(np.linspace(*ends, 11) for ends in ranges)
    values = np.ones((12,) * len(edges))
    return UserHistogram(edges, labels or ("",) * len(edges), values, values)


@pytest.mark.parametrize(
    ("ranges", "roles"),
    [
        ([(0.5, 1.5), (20, 100)], "response truth"),
        ([(20, 100), (20, 100)], "truth reco"),
        ([(-3, 3), (20, 100), (0.5, 1.5)], "eta truth response"),
        ([(20, 100), (0, 2.5), (0.5, 1.5)], "truth abseta response"),
        ([(20, 100), (3, 5), (0.5, 1.5)], "truth abseta response"),
        ([(20, 100), (0.15, 0.3)], "truth response"),
        ([(20, 100), (0.1, 0.2)], None),
        ([(20, 100), (-np.pi, np.pi), (0.5, 1.5)], None),
        ([(0.5, 1.5), (0.5, 1.5)], None),
    ],
)
def test_axes_without_titles_are_told_by_their_values(ranges, roles):
    if roles:
        assert axis_roles(even(*ranges)) == roles.split()
    else:
        with pytest.raises(jetcal.JetcalError, match="cannot tell what the axes"):
            axis_roles(even(*ranges))


@pytest.mark.parametrize(
    ("title", "sound", "unsound"),
    [
        ("reco / truth", (0.2, 0.3), (0.1, 0.2)),
        ("reco / truth - 1", (-0.8, -0.7), (-0.9, -0.8)),
        ("1 - reco / truth", (0.7, 0.8), (0.8, 0.9)),
    ],
)
def test_a_title_is_not_believed_if_the_response_would_be_under_a_fifth(title, sound, unsound):
    assert axis_roles(even((20, 100), sound, labels=("", title)))[0] == "truth"
    with pytest.raises(jetcal.JetcalError, match="no title, 20 to 100"):
        axis_roles(even((20, 100), unsound, labels=("", title)))


def test_the_mean_of_an_axis_leaves_out_its_flow_bins():
    values = np.outer([99, 1, -3, 99], [1, 1, 1.0])
    histogram = UserHistogram((np.array([0, 2, 8.0]), np.array([0, 1.0])), ("", ""), values, values)
    assert histogram.mean_along(0) == pytest.approx((4, np.sqrt(3)))


@pytest.mark.parametrize(
    ("quantity", "edges", "values"),
    [
        ("response", [0, 0.2, 0.4], [0, 1, 2, 3]),
        ("response-1", [1, 1.2, 1.4], [0, 1, 2, 3]),
        ("1-response", [0.6, 0.8, 1], [3, 2, 1, 0]),
        ("reco", [0, 0.0002, 0.0004], [0, 1, 2, 3]),
    ],
)
def test_any_quantity_becomes_a_rising_axis_in_gev_with_flow_bins(quantity, edges, values):
    contents = np.outer(np.arange(4.0), np.ones(4))
    axes = np.array([0, 0.2, 0.4]), np.array([-1e4, 2e4, 3e4])
    table = _Table.of(
        UserHistogram(axes, ("", ""), contents, 2 * contents), [quantity, "truth"], "MeV"
    )
    flow = np.ptp(edges) / 10
    assert table.edges == pytest.approx([edges[0] - flow, *edges, edges[-1] + flow])
    assert table.truth_edges.tolist() == [0, 20, 30]
    assert table.values.tolist() == (table.variances / 2).tolist() == [[values] * 2]
    assert table.jets.tolist() == [[3, 3]]
    assert table.off_axis.tolist() == [[0.5, 0.5]]


def test_the_bins_beside_an_empty_one_are_partly_filled():
    values = np.array([0, 1, 1, 1, 0, 1, 1.0])[None, :, None]
    table = _Table("reco", None, np.zeros(2), np.arange(1.0, 9), np.arange(2.0), values, values)
    assert np.flatnonzero(table.partly_filled()).tolist() == [1, 3, 5]


def source_of(histogram, **settings):
    settings = FileSettings.parse(settings)
    return UserHistogramSource(settings, find_files(histogram), (), ExistingCorrection())


def gaussian(jets=1e4, beyond=0.0, edges=RESPONSE):
    """A response 10% wide. The share `beyond` of the first truth bin lies in the overflow."""
    histogram = hist.Hist.new.Var(TRUTH).Var(edges, underflow=False).Double()
    counts = np.tile(np.append(np.diff(stats.norm.cdf(edges, 1, 0.1)), 0), (3, 1))
    counts[0] *= 1 - beyond
    counts[0, -1] = beyond
    histogram.view(flow=True)[1:-1] = np.rint(jets * counts)
    return histogram


@pytest.mark.parametrize(
    ("histogram", "estimator", "said"),
    [
        (gaussian(beyond=0.09), "median", None),
        (gaussian(beyond=0.11), "median", "1 truth bin(s) have over 10% of their jets beyond"),
        (gaussian(beyond=0.0009), "mean", None),
        (gaussian(beyond=0.002), "mean", "up to 0.2% of the jets lie beyond the response axis"),
        (gaussian(edges=np.linspace(0.5, 1.5, 16)), "median", None),
        (gaussian(edges=np.linspace(0.5, 1.5, 14)), "median", "widen the resolution by up to 2%"),
        (gaussian(jets=6e7), "median", None),
        (gaussian(jets=7e7), "median", "errors are those of 200,000,000 jets"),
    ],
)
def test_each_limit_is_named_once_it_is_passed(histogram, estimator, said):
    always, *others = source_of(histogram, estimator=estimator).record.warnings
    assert "read as truth, response" in always
    assert [said in note for note in others] == ([True] if said else [])


@pytest.mark.parametrize(
    ("by", "is_refused"),
    [
        ({"eta": [-9, 1, 9]}, False),
        ({"eta": [-2, 0, 2]}, True),
        ({"abseta": [0, 1, 2]}, False),
        ({"abseta": [0, 1.5, 2]}, True),
    ],
)
def test_by_takes_only_edges_of_the_axis_or_beyond_it(by, is_refused):
    histogram = hist.Hist.new.Var(TRUTH).Var(RESPONSE).Var([-2, -1, 1, 2]).Double()
    histogram[...] = np.repeat(gaussian().values()[..., None], 3, axis=2)
    if is_refused:
        with pytest.raises(jetcal.JetcalError, match="is no edge of the histogram's axis"):
            source_of(histogram, by=by)
    else:
        assert source_of(histogram, by=by).binning.regions.as_dict() == by
