import contextlib

import awkward as ak
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ESTIMATORS, paper_f, quietly, with_warnings

import jetcal
from jetcal import JetcalError, JetcalWarning

COLUMNS = "estimator method eta_low eta_high x x_low x_high jets status response response_error closure closure_error closure_exact closure_first_order resolution resolution_error resolution_exact resolution_first_order resolution_divide_by_r resolution_uncalibrated"  # noqa: E501


@pytest.fixture(scope="module")
def line():
    rng = np.random.default_rng(1)
    truth = rng.uniform(20, 200, 50_000)
    return truth, rng.normal(0.8 * truth, 3)


def test_the_closure_table_has_the_documented_columns_and_the_jets_own_numbers(calibration, jets):
    truth, reco, eta = jets
    table = quietly(jetcal.closure, calibration, truth, reco, by={"eta": eta}, bins=[30, 60, 200])
    assert table.keys()[:21] == COLUMNS.split()
    row = table.where(eta_low=1.3, x_low=30)
    chosen = (eta >= 1.3) & (eta < 2.5) & (truth >= 30) & (truth < 60)
    calibrated = calibration.apply(reco[chosen], eta=eta[chosen]) / truth[chosen]
    assert (row["jets"], row["x"]) == (chosen.sum(), pytest.approx(truth[chosen].mean()))
    assert row["closure"] == pytest.approx(np.median(calibrated), abs=row["closure_error"][0] / 3)
    assert (np.abs(table["closure"] - table["closure_exact"]) < table["closure_error"]).all()
    assert "<td>30-60</td>" in table._repr_html_()
    assert "eta 1.3 to 2.5" in repr(table)


def test_closure_in_other_regions_predicts_only_where_one_curve_applies(calibration, jets):
    truth, reco, eta = jets
    by = {"eta": (eta, [-2, 0, 1])}
    table = quietly(jetcal.closure, calibration, truth, reco, by=by, bins=[30, 200])
    assert list(np.isnan(table["closure_exact"])) == [True, False]
    assert table["closure"] == pytest.approx(1, abs=0.01)


def test_several_variables_and_abseta(jets):
    truth, reco, eta = jets
    pileup = np.random.default_rng(2).integers(0, 60, len(eta))
    reco = reco * np.where(pileup < 30, 1, 1.2)
    found = jetcal.derive(
        truth, reco, by={"abseta": (eta, [0, 1, 3]), "pileup": (pileup, [0, 30, 60])}
    )
    low, high = found.response(100, eta=-2, pileup=np.array([29, 30]))
    assert high / low == pytest.approx(1.2, abs=0.01)
    assert low == pytest.approx(paper_f(100) / 100 * 0.9, abs=0.01)
    assert found.apply(50, eta=-0.5, pileup=3) == found.apply(50, abseta=0.5, pileup=3)


def test_jagged_jets_with_event_weights_equal_flat_ones(line):
    weight = np.random.default_rng(3).uniform(1, 2, 10_000)
    jagged = jetcal.derive(*(ak.unflatten(values, 5) for values in line), weight)
    assert jagged.apply(50) == jetcal.derive(*line, np.repeat(weight, 5)).apply(50)


def test_threads_change_no_bit():
    truth = np.random.default_rng(4).uniform(20, 200, 1_500_000)
    arrays = truth, np.random.default_rng(5).normal(truth, 5), np.sin(truth) + 2
    assert jetcal.derive(*arrays, threads=1).apply(50) == jetcal.derive(*arrays, threads=2).apply(
        50
    )


@pytest.mark.parametrize("estimator", ["mean", "median", "mode"])
@pytest.mark.parametrize(("unit", "gain"), [(1e-3, 1), (1, 1e-4), (1, 12), (1, 1)])
def test_any_unit_and_any_gain(line, estimator, unit, gain):
    truth, reco = line[0] * unit, line[1] * unit * gain
    found = jetcal.derive(truth, reco, estimator=estimator)
    assert found.apply(80 * unit * gain) == pytest.approx(
        100 * unit, abs=5 * found.error(80 * unit * gain)
    )
    table = jetcal.closure(found, truth, reco)
    assert (np.abs(table["closure"] - 1) < 5 * table["closure_error"]).all()
    assert (np.abs(table["closure_exact"] - 1) < 5 * table["closure_error"]).all()


def test_jets_with_no_noise_or_at_a_few_values(line):
    assert jetcal.derive(line[0], 0.7 * line[0]).apply(70) == pytest.approx(100, rel=1e-9)
    x = np.repeat([20.0, 30, 50, 100, 200], 200_000)
    found = quietly(jetcal.derive, x, np.random.default_rng(6).normal(paper_f(x), 2))
    x = np.unique(x)
    assert (np.abs(found.response(x) - paper_f(x) / x) < 4 * found.response_error(x)).all()


def test_a_few_jets_give_a_simple_curve_and_say_so(line):
    found, said = with_warnings(jetcal.derive, line[0][:25], line[1][:25])
    assert "a constant response is fitted" in said
    assert found.response(70) == pytest.approx(0.8, abs=0.04)


def test_a_region_with_no_jets_takes_its_neighbours_curve(line):
    eta = np.where(line[0] % 2 < 1, 0.5, 1.5)
    with pytest.warns(
        JetcalWarning, match=r"nearest region's is used in 1 of 3 regions \(eta 2 to 3"
    ):
        found = jetcal.derive(line[0], line[1] * eta, by={"eta": (eta, [0, 1, 2, 3])})
    assert found.apply(50, eta=2.5) == found.apply(50, eta=1.5) != found.apply(50, eta=0.5)
    assert "from eta 1 to 2" in repr(found)


def test_a_response_below_zero_is_left_out_unless_extrapolation_is_linear(line):
    truth, reco = line[0], line[1] - 25
    found, said = with_warnings(jetcal.derive, truth, reco)
    assert "not clearly positive" in said
    assert found.apply(0.1) > 0
    assert jetcal.derive(truth, reco, extrapolation="linear").apply(-5) == pytest.approx(
        25, abs=0.3
    )


def test_a_plateau_in_the_data_still_gives_an_increasing_curve(line):
    truth = line[0]
    found = quietly(jetcal.derive, truth, np.maximum(0.8 * truth, 40) + line[1] - 0.8 * truth)
    assert (np.diff(found.apply(np.linspace(1, 300, 3000))) > 0).all()
    assert found.apply(100) == pytest.approx(125, rel=0.01)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, y, k: (x, np.where(k % 3, y, 0.5 * y), None), "multimodal"),
        (lambda x, y, k: (x, y, np.where(k == 7, 1e4, 1)), "dominant weight"),
        (lambda x, y, k: (1000 * x, 1000 * y, None), "look like MeV"),
        (
            lambda x, y, k: (x, np.where(k == 7, np.inf, y), None),
            "1 jets or events with non-finite",
        ),
    ],
)
def test_warnings(line, change, message):
    with pytest.warns(JetcalWarning) as caught:
        jetcal.derive(*change(*line, np.arange(len(line[0]))))
    assert any(message in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x, y: jetcal.derive(x, y[1:]), r"unequal lengths: truth has shape \(50000,\)"),
        (lambda x, y: jetcal.derive(x, y[:1]), "unequal lengths"),
        (lambda x, y: jetcal.derive(x, y, np.ones(3)), "unequal lengths.*weight"),
        (lambda x, y: jetcal.derive([], []), "the sample is empty"),
        (lambda x, y: jetcal.derive(x, y, bins=[500, 600]), "empty.*50000 outside the truth bins"),
        (lambda x, y: jetcal.derive(x[:4], y[:4]), "too few effective jets"),
        (lambda x, y: jetcal.derive(x, y, 0 * x), "all weights are zero"),
        (lambda x, y: jetcal.derive(x, y, -x), "do not sum to a positive number"),
        (lambda x, y: jetcal.derive(x, 200 - y), r"falls from .* between truth 2\d.* and 1\d\d"),
        (lambda x, y: jetcal.derive(x, y, bins=[30, 20]), "sorted"),
        (lambda x, y: jetcal.derive(x, y, estimator="medain"), "did you mean 'median'"),
        (lambda x, y: jetcal.derive(x, y, by={"eta": x}), "needs its edges"),
        (lambda x, y: jetcal.derive(x, y, by={"a": (x, range(999)), "b": (x, range(9))}), "limit"),
        (
            lambda x, y: jetcal.derive(x, y, corrected_parameters=[1, 2, 3]),
            "needs method corrected",
        ),
    ],
)
def test_bad_input_gets_one_clear_error(line, call, message):
    with pytest.raises(JetcalError, match=message):
        call(*line)


DAMAGE = {
    "cut": lambda rng, x, y, w: (np.where(y > 25, y, np.nan), w),
    "deep cut": lambda rng, x, y, w: (np.where(y * rng.normal(1, 0.2, len(x)) > 300, y, np.nan), w),
    "saturated": lambda rng, x, y, w: (np.minimum(y, 40), w),
    "rounded": lambda rng, x, y, w: (np.round(y, -1), w),
    "placeholders": lambda rng, x, y, w: (np.where(rng.random(len(x)) < 0.3, -999, y), w),
    "shuffled": lambda rng, x, y, w: (rng.permutation(y), w),
    "huge": lambda rng, x, y, w: (y * 1e5, w),
    "wild weights": lambda rng, x, y, w: (y, w * rng.lognormal(0, 6, len(x))),
    "signed weights": lambda rng, x, y, w: (y, w * rng.choice([-1, 0, 1, 1], len(x))),
    "steep weights": lambda rng, x, y, w: (y, w * x**-15),
}


@pytest.mark.slow
@settings(max_examples=150)
@given(
    seed=st.integers(0, 2**32),
    jets=st.sampled_from([3, 30, 300, 3000, 20_000]),
    decades=st.sampled_from([0, 0.05, 0.5, 2.5]),
    noise=st.sampled_from([0, 0.003, 0.15, 2]),
    damage=st.lists(st.sampled_from(list(DAMAGE)), max_size=3),
    estimator=st.sampled_from(ESTIMATORS),
    regions=st.sampled_from([1, 5]),
)
def test_any_sample_gives_a_rising_calibration_or_a_clear_error(
    seed, jets, decades, noise, damage, estimator, regions
):
    rng = np.random.default_rng(seed)
    x = 20 * 10 ** (decades * rng.random(jets))
    y, w = x * rng.normal(0.9, noise, jets), np.ones(jets)
    for name in damage:
        y, w = DAMAGE[name](rng, x, y, w)
    by = {"eta": (rng.exponential(1, jets), [*range(regions), np.inf])}
    with contextlib.suppress(JetcalError):
        found = quietly(jetcal.derive, x, y, w, by=by, estimator=estimator, recover=seed % 2 == 1)
        assert (np.diff(found.apply(np.geomspace(1, 1e4, 50), eta=0.5)) > 0).all()
        assert np.isfinite(found.response_error(50, eta=np.arange(regions))).all()
