"""The paper's theorems, over random monotone models."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import trapezoid

import jetcal

SPECTRUM = {"low": 30, "high": 120}
POINTS = [30, 45, 70, 120]
widths = st.floats(1, 4)
shapes = st.sampled_from(["gaussian", "crystalball"])
lines = st.fixed_dictionaries(
    {"kind": st.just("linear"), "slope": st.floats(0.4, 2), "offset": st.floats(-3, 3)}
)


@st.composite
def bent(draw):
    """An increasing f whose slope steps smoothly up or down, and the sign of its f''."""
    step = draw(st.sampled_from([-1, 1])) * draw(st.floats(0.1, 0.5))
    middle, reach = draw(st.floats(40, 90)), draw(st.floats(15, 40))

    def f(x):
        return x + step * reach * (
            np.logaddexp(0, (x - middle) / reach) - np.logaddexp(0, -middle / reach)
        )

    return f, np.sign(step)


def model(response, sigma, shape="gaussian"):
    return jetcal.Model(response=response, resolution=sigma, shape=shape, spectrum=SPECTRUM)


@given(lines, widths, shapes)
def test_a_linear_response_closes_for_every_estimator(line, sigma, shape):
    table = jetcal.predict(model=model(line, sigma, shape), points=POINTS)
    assert len(table) == 4 * len(POINTS)
    assert table["closure_exact"] == pytest.approx(1, abs=1e-7)


@given(bent(), widths, st.sampled_from(["gaussian", "crystalball", "lognormal"]))
def test_the_median_always_closes(curve, sigma, shape):
    toy = model(curve[0], sigma, shape)
    assert jetcal.predict(model=toy, estimator="median", points=POINTS)[
        "closure_exact"
    ] == pytest.approx(1, abs=1e-7)
    # The same from the density, which does not know that quantiles commute with f.
    z = np.linspace(45, 445, 40_001)
    density = jetcal.calibrated_density(jetcal.derive_model(model=toy), 45, z)
    assert trapezoid(density, z) == pytest.approx(0.5, abs=1e-4)


@given(bent(), widths)
def test_the_peak_misses_with_the_sign_of_the_curvature_and_the_mean_against_it(curve, sigma):
    table = jetcal.predict(model=model(curve[0], sigma), estimator=["peak", "mean"], points=POINTS)
    assert (np.sign(table.where(estimator="peak")["closure_exact"] - 1) == curve[1]).all()
    assert (np.sign(table.where(estimator="mean")["closure_exact"] - 1) == -curve[1]).all()


def distance_from_gaussian(toy):
    z = np.linspace(-40, 160, 20_001)
    density = jetcal.calibrated_density(jetcal.derive_model(model=toy), 60, z)
    mean = trapezoid(z * density, z)
    width = np.sqrt(trapezoid((z - mean) ** 2 * density, z))
    return trapezoid(np.abs(density - stats.norm.pdf(z, mean, width)), z)


@given(lines, bent(), widths)
def test_a_gaussian_stays_gaussian_only_under_a_linear_response(line, curve, sigma):
    assert distance_from_gaussian(model(line, sigma)) < 1e-8
    assert distance_from_gaussian(model(curve[0], sigma)) > 1e-4
