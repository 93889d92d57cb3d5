"""The source NonClosure, from closures whose miss is known."""

import numpy as np
import pytest

from jetcal.base.table import Table
from jetcal.calibration.non_closure import NonClosure, NonClosureCurve
from jetcal.config.settings import ModelSettings
from jetcal.study.non_closure import _largest, _of_rows, _source
from jetcal.study.predictions import calibrate_model

X = np.array([20, 40, 80, 160.0])
INF = np.inf


def test_opposite_misses_of_two_flavours_do_not_cancel_and_noise_is_no_miss():
    x, eta, sign = (grid.ravel() for grid in np.meshgrid(X, [0, 2.0], [-1, 1]))
    closure = 1 + 0.03 * sign * (eta == 2) * (x < 50) + 1e-4 * (-1) ** np.arange(len(x))
    columns = {
        "x": x,
        "closure": closure,
        "closure_error": 1e-4,
        "flavour": np.where(sign > 0, "g", "b"),
    }
    rows = Table(columns | {"abseta_low": eta, "abseta_high": eta + 2})
    found = _of_rows(rows, eta, eta + 2, is_absolute=True)
    assert found(-3, X) == pytest.approx([0.03, 0.03, 0, 0], abs=4e-4)
    assert found(1, X) == pytest.approx(0, abs=1e-4)


def test_misses_are_averaged_in_quadrature_and_an_empty_bin_takes_that_of_the_rest():
    miss = np.array([[[0.01, 0.03], [0.05, 9], [9, 9]]])
    jets = np.array([[[3, 1], [4, 0], [0, 0.0]]])
    found = _source(X[:1], [0, 1, 2, 3], False, miss, jets)
    assert [curve.size[0] for curve in found.curves] == pytest.approx(np.sqrt([3e-4, 25e-4, 14e-4]))


def test_of_two_views_the_larger_counts_and_equal_bins_are_joined():
    def source(edges, sizes, is_absolute):
        curves = [NonClosureCurve(x=X.tolist(), size=size) for size in sizes]
        return NonClosure(eta_edges=edges, is_absolute=is_absolute, curves=curves)

    forward = source([0, 2, 5], [[0] * 4, [0.03, 0.01, 0, 0]], True)
    found = _largest([forward, source([-5, 1, 5], [[0.02] * 4] * 2, False)])
    assert list(found.eta_edges) == [-INF, -2, 2, INF]
    assert [curve.x for curve in found.curves] == [[20, 40, 160], [20, 160], [20, 40, 160]]
    assert found(-3, X) == pytest.approx([0.03, 0.02, 0.02, 0.02])


@pytest.mark.parametrize(("name", "mirror"), [("abseta", -2), ("eta", 2)])
def test_a_models_non_closure_is_that_of_its_own_bin_in_eta(name, mirror):
    settings = ModelSettings(model="calorimeter", by={name: [0, 1, 3]})
    left = calibrate_model(settings, "mean").non_closure
    x = np.array([20.0])
    assert left(mirror, x) == left(2, x) != left(0.5, x)
    assert left.is_absolute == (name == "abseta")
