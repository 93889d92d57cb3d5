"""The tables and the figures of a scan, from rows whose averages are known."""

import numpy as np
import pytest

from jetcal.base.table import Table, stack
from jetcal.report.plots.scans import scan_figures
from jetcal.scans.tables import over_seeds

MISSES = np.array([-0.03, 0.005, 0.015, 0.05])


def scan(sigmas=(5,), methods=("plain",)):
    """At 20 GeV the closure is off by sigma percent, and the seeds add `MISSES`."""
    x = np.array([40.0, 20])
    rows = [
        Table(
            {"sigma": sigma, "method": method, "seed": seed, "estimator": "mean", "status": "ok"}
            | {"x_low": x - 1, "x_high": x + 1, "x": x, "closure_error": 0.01}
            | {"closure_exact": 1 - sigma / 100 * (x == 20)}
            | {"closure": 1 - sigma / 100 * (x == 20) + miss}
            | {"response_true": 0.8, "response_fitted": 0.8 - miss, "response_fitted_error": 0.02}
        )
        for sigma in sigmas
        for method in methods
        for seed, miss in enumerate(MISSES)
    ]
    return Table(stack(rows))


def test_seeds_give_the_bias_its_error_the_pulls_and_the_coverage():
    found = over_seeds(scan(), ["sigma", "seed"])
    spread = MISSES.std(ddof=1)
    wanted = {
        "seeds": 4,
        "closure_bias": [0.01, -0.04],
        "closure_bias_error": spread / 2,
        "closure_pull_width": spread / 0.01,
        "closure_coverage": 0.25,
        "response_bias": -0.01,
        "response_pull_width": spread / 0.02,
        "response_coverage": 0.5,
    }
    for name, values in wanted.items():
        assert found[name] == pytest.approx(values), name
    assert over_seeds(scan(), ["sigma"]) is None


@pytest.mark.parametrize(("seeds", "has_error"), [(1, False), (2, True)])
def test_an_error_takes_two_seeds(seeds, has_error):
    table = scan()
    found = over_seeds(table.where(table["seed"] < seeds), ["seed"])
    for name in ("closure_bias_error", "closure_pull_width"):
        assert np.isfinite(found[name]).tolist() == [has_error] * 2


@pytest.mark.parametrize(("sigmas", "scale"), [((3, 140), "linear"), ((3, 160), "log")])
def test_the_figures_average_over_seeds(sigmas, scale):
    table = scan(sigmas, ("plain", "exact"))
    figures = dict(scan_figures(table, None, ["sigma", "method", "seed"]))
    (worst,) = figures["non_closure_mean"].axes
    assert worst.get_xscale() == scale
    assert worst.lines[0].get_ydata() == pytest.approx(np.array(sigmas) - 1)
    (closure,) = figures["closure_mean"].axes
    np.testing.assert_allclose(
        closure.lines[1].get_xydata(), [[20, 1.01 - sigmas[1] / 100], [40, 1.01]]
    )


@pytest.mark.parametrize(
    ("series", "columns", "title"), [(8, 1, ""), (9, 2, ""), (19, 2, "the first 18 of 19")]
)
def test_a_long_legend_has_two_columns_and_says_what_it_leaves_out(series, columns, title):
    _, figure = next(scan_figures(scan(methods=map(str, range(series))), None, ["sigma", "method"]))
    legend = figure.axes[0].get_legend()
    assert (legend._ncols, legend.get_title().get_text()) == (columns, title)
