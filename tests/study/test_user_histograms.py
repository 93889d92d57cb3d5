"""Histograms that users have already, held against the jets that they were filled from."""

import boost_histogram as bh
import hist
import numpy as np
import pytest
import uproot
from support import assert_unit_pulls, quietly

import jetcal

EDGES = np.geomspace(20, 1000, 30)
X = np.geomspace(25, 800, 12)


def response(x, eta=0.0):
    return (0.95 - 1.2 / np.sqrt(x)) * (1 - 0.1 * (np.abs(eta) > 1.3))


def jets(seed, size, power=2.0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(1200 ** (1 - power), 15 ** (1 - power), size) ** (1 / (1 - power))
    eta = rng.uniform(-2.6, 2.6, size)
    return x, x * response(x, eta) * rng.normal(1, np.hypot(0.6 / np.sqrt(x), 0.04)), eta


def derived(histogram, **options):
    study = jetcal.derive_files(histogram, extrapolation="linear", **options)
    return study.calibrations[options.get("estimator", "median")], "\n".join(study.warnings)


def central(seed, size):
    x, y, eta = jets(seed, size)
    return x[np.abs(eta) < 1.3], y[np.abs(eta) < 1.3]


def of_response(x, y, weight=None):
    return hist.Hist.new.Var(EDGES).Reg(100, 0, 2).Weight().fill(x, y / x, weight=weight)


@pytest.mark.parametrize("estimator", ["median", "mean", "mode"])
def test_a_weighted_histogram_gives_the_calibration_of_its_jets(estimator):
    x, y = central(1, 600_000)
    weight = x**-2 * np.random.default_rng(1).choice([1, 2, -0.3], len(x))
    found, said = derived(of_response(x, y, weight), estimator=estimator)
    wanted = quietly(jetcal.derive, x, y, weight, estimator=estimator)
    assert (np.abs(found.response(X) - response(X)) < 4 * found.response_error(X)).all()
    assert found.response_error(X) == pytest.approx(wanted.response_error(X), rel=0.4)
    assert (
        np.abs(found.resolution(X) - wanted.resolution(X)) < 4 * wanted.resolution_error(X)
    ).all()
    assert said.startswith("the axes of the histogram were read as truth, response")
    assert "reco threshold" not in said


@pytest.mark.slow
def test_the_band_from_a_histogram_has_unit_pulls():
    found = [derived(of_response(*central(seed, 100_000)))[0] for seed in range(60)]
    x = np.array([30.0, 300.0])
    assert_unit_pulls([(c.response(x) - response(x)) / c.response_error(x) for c in found])


def test_reco_against_truth_says_what_it_costs(tmp_path):
    x, y = central(2, 600_000)
    filled = bh.Histogram(bh.axis.Variable(EDGES), bh.axis.Variable(np.geomspace(2, 1500, 300)))
    with uproot.recreate(tmp_path / "h.root") as file:
        file["dir/h"] = filled.fill(x, y)
    found, said = derived(tmp_path / "h.root")
    shift = float(said.partition("shift the scale by ")[2].partition("%")[0]) / 100
    miss = np.abs(found.response(X) - response(X))
    assert (miss < 4 * found.response_error(X) + shift).all()
    assert shift < 0.01
    assert "so none is fitted" in said


def test_an_axis_in_eta_gives_the_regions_in_any_order_of_the_axes(tmp_path, cli):
    x, y, eta = jets(3, 400_000)
    filled = hist.Hist.new.Reg(100, 0, 2).Reg(4, -2.6, 2.6).Var(EDGES).Double().fill(y / x, eta, x)
    with uproot.recreate("h.root") as file:
        file["a"], file["b"] = filled, filled
    assert "h.root:a -o out" in cli("inspect", "h.root").out
    found, _ = derived("h.root:a")
    assert found.by == {"eta": [-2.6, -1.3, 0, 1.3, 2.6]}
    folded, _ = derived(["h.root:a", "h.root:b"], by={"abseta": [0, 1.3, 2.6]})
    for calibration in (found, folded):
        miss = calibration.response(X, eta=-2) - response(X, 2)
        assert (np.abs(miss) < 4 * found.response_error(X, eta=-2)).all()
    closure = jetcal.closure_files(found, filled).closure
    assert np.nanmax(np.abs(closure["closure"] - 1) / closure["closure_error"]) < 4
    for options, cause in [
        ({"by": {"eta": [0, 1, 2.6]}}, "1 is no edge"),
        ({"cut": "truth > 30"}, "cut needs single jets"),
        ({"feature": "rho"}, "no axis for rho"),
    ]:
        with pytest.raises(jetcal.JetcalError, match=cause):
            jetcal.derive_files(filled, **options)
    with pytest.raises(jetcal.JetcalError, match="choose with FILE:NAME; its histograms: a, b"):
        jetcal.derive_files("h.root")


def test_titles_decide_which_axis_is_truth():
    x, y = central(4, 100_000)
    axes = hist.Hist.new.Reg(500, 0, 1000, label="p_{T}^{reco}").Var(EDGES, label="p_{T}^{gen}")
    assert derived(axes.Double().fill(y, x))[0].response(100) == pytest.approx(
        response(100), rel=0.01
    )


def test_a_threshold_in_a_histogram_is_found():
    x, y = central(5, 600_000)
    found, said = derived(of_response(x[y > 20], y[y > 20]))
    assert "threshold" in said.partition("\n")[2]
    assert found.response(45) == pytest.approx(response(45), abs=0.004)


def test_what_cannot_be_known_is_refused():
    x, y = central(6, 20_000)
    unweighted = hist.Hist.new.Var(EDGES).Reg(100, 0, 2).Double()
    residual = hist.Hist.new.Var(EDGES).Reg(100, -1, 1).Double().fill(x, y / x - 1)
    for histogram, cause in [
        (unweighted.copy().fill(x, y / x, weight=1 / x), "no sums of squared weights"),
        (unweighted, "empty"),
        (hist.Hist.new.Var(EDGES).Mean().fill(x, sample=y / x), "a profile has lost"),
        (residual, "cannot tell what the axes"),
    ]:
        with pytest.raises(jetcal.JetcalError, match=cause):
            jetcal.derive_files(histogram)
    found, _ = derived(residual, axes="truth,response-1")
    assert found.response(50) == pytest.approx(response(50), rel=0.01)


@pytest.mark.parametrize("field", ["value", "variance"])
def test_a_histogram_with_an_infinite_sum_is_refused(field):
    filled = of_response(*central(7, 2000))
    filled.view()[field][3, 40] = np.inf
    with pytest.raises(jetcal.JetcalError, match="holds NaN or infinity"):
        jetcal.derive_files(filled)


def test_histograms_add_with_their_factors_and_only_on_the_same_bins(cli):
    x, y = central(8, 20_000)
    with uproot.recreate("h.root") as file:
        file["a"], file["b"] = of_response(x, y), of_response(x, 1.1 * y)
        file["c"] = hist.Hist.new.Var(EDGES).Reg(100, 0, 3).Weight().fill(x, y / x)
    weight = np.repeat([1, 3], len(x))
    wanted, _ = derived(of_response(np.tile(x, 2), np.append(y, 1.1 * y), weight))
    found, _ = derived(["h.root:a", "h.root:b 3"])
    assert found.response(X) == pytest.approx(wanted.response(X))
    assert found.response_error(X) == pytest.approx(wanted.response_error(X))
    for second, cause in [
        ("c", "bins differ"),
        ("b xsec=2", "no xsec"),
        ("b entries=0:5", "or entries"),
    ]:
        with pytest.raises(jetcal.JetcalError, match=cause):
            jetcal.derive_files(["h.root:a", f"h.root:{second}"])
