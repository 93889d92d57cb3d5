import pickle

import awkward as ak
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jetcal
from jetcal.calibration.jet_arrays import flatten_jets

RECO, ETA = np.array([30.0, 45, 80, 200, 12, 900]), np.array([0.1, 0.1, -2, 1.5, 1.5, 1.5])


@pytest.fixture(scope="module")
def wanted(calibration):
    return np.array([calibration.apply(y, eta=eta) for y, eta in zip(RECO, ETA, strict=True)])


@pytest.fixture(scope="module")
def inclusive():
    return jetcal.derive_model()


@pytest.mark.parametrize("eta", [-2.5, -1, 0, 2.49])
def test_apply_undoes_the_response_inside_and_beyond_the_range(calibration, eta):
    x = np.geomspace(0.01, 1e5, 100_001)
    assert (
        np.abs(calibration.apply(x * calibration.response(x, eta=eta), eta=eta) / x - 1).max()
        < 1e-7
    )


@pytest.mark.parametrize("model", ["paper", "linear", "cuberoot", "calorimeter", "tabulated"])
def test_it_does_so_for_every_model_with_linear_extrapolation(model):
    x = np.geomspace(1, 1e4, 20_001)
    x = np.append(x, -x)
    toy = jetcal.run_toy(model=model, jets=10_000, estimator="median").calibrations["median"]
    for found in (toy, jetcal.derive_model(model=model)):
        assert np.abs(found.apply(x * found.response(x)) / x - 1).max() < 1e-7


def test_the_factor_is_frozen_outside_the_range_and_1_outside_the_regions(calibration):
    for outside in ([-5, 1e-3, 1], [2e3, 1e6]):
        assert np.ptp(calibration.apply(np.array(outside), eta=0.5) / outside) < 1e-15
    assert calibration.apply(0, eta=0.5) == 0
    assert list(calibration.apply(50.0, eta=np.array([-2.51, 2.5, np.inf]))) == [50, 50, 50]
    assert calibration.response(50.0, eta=3) == 1


def test_nan_and_infinity_stay(calibration, inclusive):
    special = np.tile([np.nan, np.inf, -np.inf, 30], 300)
    for found in (
        calibration.apply(special, eta=1),
        calibration.apply(special, eta=9),
        inclusive.apply(special),
    ):
        np.testing.assert_array_equal(found.reshape(-1, 4)[:, :3], special.reshape(-1, 4)[:, :3])
    assert np.isnan(calibration.apply(special, eta=np.nan)).all()


@given(st.lists(st.floats() | st.floats(1, 5000), min_size=1, max_size=7), st.integers(0, 600))
def test_a_jet_gets_the_same_value_alone_as_among_any_number_of_others(inclusive, values, jets):
    """A jet alone takes the plain path, and one in a long array the vector instructions."""
    alone = [inclusive.apply(value) for value in values]
    np.testing.assert_array_equal(inclusive.apply(np.resize(values, jets)), np.resize(alone, jets))


def test_numpy_arrays_of_any_layout(calibration, wanted):
    assert isinstance(calibration.apply(30, eta=0), float)
    frozen = RECO.copy()
    frozen.flags.writeable = False
    forms = (
        np.asarray,
        list,
        lambda v: v.reshape(2, 3),
        lambda v: v.reshape(2, 3).T,
        lambda v: v[::-2],
        lambda v: v[:0],
        lambda v: v.astype(">f8"),
    )
    for form in forms:
        assert np.array_equal(calibration.apply(form(frozen), eta=form(ETA)), form(wanted))
    single = calibration.apply(RECO.astype("f4"), eta=ETA.astype("f4"))
    assert single.dtype == np.float32
    assert single == pytest.approx(wanted, rel=2e-7)
    assert np.array_equal(calibration.apply(RECO.astype(int), eta=ETA), wanted)
    masked = calibration.apply(np.ma.masked_less(RECO, 40), eta=ETA)
    assert np.array_equal(masked.compressed(), wanted[RECO >= 40])


def test_one_value_per_event_serves_all_its_jets(calibration):
    square, eta = np.full((2, 2), 50.0), np.array([0.1, -2])
    by_event = np.repeat(calibration.apply(square[0], eta=eta), 2).reshape(2, 2)
    assert np.array_equal(calibration.apply(square, eta=eta), by_event)
    assert calibration.apply(ak.from_iter(square), eta=eta).tolist() == by_event.tolist()


def test_awkward_arrays_of_any_layout(calibration, wanted):
    reco, eta, result = (ak.unflatten(values, [2, 0, 1, 3]) for values in (RECO, ETA, wanted))
    forms = (
        lambda v: v,
        lambda v: v[1:],
        lambda v: v[:, 1:],
        lambda v: v[[3, 0]],
        lambda v: v[:0],
        lambda v: ak.mask(v, reco > 40),
        lambda v: ak.mask(v, [True, True, False, True]),
        lambda v: ak.unflatten(v, [1, 3]),
        lambda v: ak.pad_none(v, 2, clip=True),
        ak.firsts,
    )
    for form in forms:
        found = calibration.apply(form(reco), eta=form(eta))
        assert (found.tolist(), found.type) == (form(result).tolist(), form(result).type)
    assert calibration.apply(ak.Array([[], []]), eta=1.0).tolist() == [[], []]
    assert ak.flatten(reco).tolist() == RECO.tolist()


@pytest.mark.parametrize(
    ("reco", "variables", "message"),
    [
        (RECO, {}, "depends on eta"),
        (RECO, {"eta": ETA[:3]}, "unequal lengths"),
        (ak.Array([[1.0, 2], [3]]), {"eta": ak.Array([[1.0], [1, 2]])}, "unequal lengths"),
        (ak.Array([[1.0, 2], [3]]), {"eta": np.ones(3)}, "unequal lengths"),
        (ak.Array([{"pt": 1.0}]), {"eta": 0}, "records"),
        (["30"], {"eta": 0}, "real numbers"),
        ([[1, 2], [3]], {"eta": 0}, "ragged"),
    ],
)
def test_bad_arguments_are_named(calibration, reco, variables, message):
    with pytest.raises(jetcal.JetcalError, match=message):
        calibration.apply(reco, **variables)


@given(st.lists(st.floats(-1e6, 1e6), min_size=2, max_size=50), st.floats(-3, 3))
def test_order_is_kept(calibration, reco, eta):
    assert (np.diff(calibration.apply(np.sort(reco), eta=eta)) >= -1e-12).all()


def test_a_calibration_pickles(calibration, wanted):
    assert np.array_equal(pickle.loads(pickle.dumps(calibration)).apply(RECO, eta=ETA), wanted)


def test_the_error_on_a_calibrated_value_is_the_band_carried_through(calibration):
    x, step = 60.0, 1e-4
    y, shift = (
        x * method(x, eta=1) for method in (calibration.response, calibration.response_error)
    )
    slope = (calibration.apply(y + step, eta=1) - x) / step
    assert calibration.error(y, eta=1) == pytest.approx(shift * slope, rel=1e-2)


def test_masked_jets_are_left_out_of_a_fit_and_the_rest_keep_their_events():
    values = np.ma.masked_less([[1, -1, 2], [-1, 3, 4.0]], 0)
    flat, event = flatten_jets({"reco": values, "rho": np.array([10, 20.0])})
    assert [each.tolist() for each in (*flat, event)] == [
        [1, 2, 3, 4],
        [10, 10, 20, 20],
        [0, 0, 1, 1],
    ]
