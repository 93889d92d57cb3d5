"""The published curves of arXiv:1609.05195, computed anew."""

import numpy as np
import pytest
from support import ROOT, assert_unit_pulls, read_csv

import jetcal

PUBLISHED = read_csv(ROOT / "data" / "paper_curves.csv")


@pytest.fixture(scope="module")
def figures(tmp_path_factory):
    from jetcal.api.paper import reproduce_paper

    directory = tmp_path_factory.mktemp("paper")
    names = reproduce_paper(directory, False, None, {"jets": 1_000_000})
    assert (
        len(names) == len(list(directory.glob("*.png"))) == len(list(directory.glob("*.pdf"))) == 6
    )
    return {k: v for name in names for k, v in read_csv(directory / f"{name}.csv").items()}


@pytest.mark.parametrize("column", list(PUBLISHED)[1:])
def test_every_published_curve(figures, column):
    printed = np.isfinite(PUBLISHED[column])
    found, wanted = (
        figures[column][np.isin(figures["x"], PUBLISHED["x"])][printed],
        PUBLISHED[column][printed],
    )
    if column == "pileup_peak_iterated":
        # The paper took its first two values from a 0.1 GeV grid.
        assert figures[column][:2] == pytest.approx([0.7426, 0.8258], abs=1e-4)
        assert found[1:] == pytest.approx(wanted[1:], abs=3e-4)
    else:
        assert found == pytest.approx(wanted, abs=2e-6)


@pytest.mark.parametrize("curve", ["mean_closure", "peak_closure", "resolution"])
def test_the_monte_carlo_points_lie_on_the_curves(figures, curve):
    pulls = (figures[f"{curve}_mc"] - figures[f"{curve}_exact"]) / figures[f"{curve}_mc_error"]
    assert_unit_pulls(pulls[figures["x"] % 5 == 0])


@pytest.mark.parametrize(
    ("window", "closure"), [(1, [1.0548, 1.0241]), (1.5, [1.0289, 1.0143]), (2, [1.0025, 1.0033])]
)
def test_the_core_fit_is_not_the_peak(window, closure):
    table = jetcal.predict(estimator="mode", core_window=window, points=[20, 30])
    assert table["closure_exact"] == pytest.approx(closure, abs=1e-4)


def test_iterating_hurts_where_the_estimate_says_that_it_helps():
    table = jetcal.predict(estimator="peak", sigma=9.8, points=[20])
    assert table["iterated_ratio_first_order"] == pytest.approx([0.62], abs=0.005)
    assert table["iterated_ratio_exact"] == pytest.approx([1.70], abs=0.005)


def test_the_peak_formula_with_the_third_derivative():
    table = jetcal.predict(estimator="peak", points=PUBLISHED["x"])
    stiffening = 1 - PUBLISHED["sigma2_third_derivative"] / PUBLISHED["slope_cubed"]
    wanted = 1 + (PUBLISHED["peak_closure_first_order"] - 1) / stiffening
    assert table["closure_next_order"] == pytest.approx(wanted, abs=2e-6)


@pytest.mark.parametrize("shape", ["gaussian", "lognormal"])
def test_the_cube_root_counterexample_and_the_skew_term(shape):
    """Its inverse is a cubic, so the series through the skew is exact."""
    model = jetcal.Model(**{**jetcal.Model.load("cuberoot").as_dict(), "shape": shape})
    table = jetcal.predict(model=model, estimator="mean")
    if shape == "gaussian":
        assert table["closure_exact"] == pytest.approx(1 + 27 / model.f(table["x"]) ** 2, abs=1e-8)
    else:
        without_skew = np.abs(table["closure_first_order"] - table["closure_exact"])
        assert (
            np.abs(table["closure_next_order"] - table["closure_exact"]) < without_skew / 10
        ).all()


def test_the_calibrated_range_is_the_raw_one_inverted():
    model, x = jetcal.Model.load("paper"), np.array([20.0, 50])
    low, high = (jetcal.derive_model().apply(model.f(x) + side * 7) for side in (-1, 1))
    assert jetcal.predict(estimator="median", points=x)["resolution_exact"] == pytest.approx(
        (high - low) / (2 * x)
    )
