"""Placeholders, rounding and jets that are not really paired."""

import re

import numpy as np
import pytest
from support import quietly, with_warnings

import jetcal


@pytest.fixture(scope="module")
def sample():
    rng = np.random.default_rng(1)
    x = 15 * 70 ** rng.random(30_000)
    return x, rng.normal(0.85 * x, np.sqrt(25 + x)), rng.random(len(x))


def warnings_or_error(*jets, **options):
    try:
        return with_warnings(jetcal.derive, *jets, **options)[1]
    except jetcal.JetcalError as error:
        return str(error)


@pytest.mark.parametrize("share", [0.002, 0.1])
@pytest.mark.parametrize("value", [-999, -9999.9, -99, -1, 0, 9999, 1e30])
def test_a_placeholder_is_counted_and_named(sample, value, share):
    x, y, chance = sample
    said = warnings_or_error(x, np.where(chance < share, value, y))
    count, named = re.search(r"([\d,]+) of 30,000 .* have reco = (\S+), which looks", said).groups()
    assert float(named) == value
    assert int(count.replace(",", "")) == pytest.approx((chance < share).sum(), abs=2)
    assert "threshold" not in said
    assert "upper limit" not in said


def test_two_placeholders_are_both_named(sample):
    x, y, chance = sample
    said = with_warnings(
        jetcal.derive, x, np.select([chance < 0.02, chance < 0.04], [-999, -99], y)
    )[1]
    assert re.findall(r"have reco = (\S+),", said) == ["-999", "-99"]


@pytest.mark.parametrize("jets", [500, 30_000])
def test_reco_times_minus_one_is_counted(sample, jets):
    x, y, chance = (values[:jets] for values in sample)
    reco = np.where(chance < 0.1, -y, y)
    assert f"{(reco < 0).sum():,} of {jets:,} " in with_warnings(jetcal.derive, x, reco)[1]


@pytest.mark.parametrize("step", [0, 0.1, 0.5])
def test_ordinary_negative_values_and_fine_rounding_get_no_warning(sample, step):
    x, y, _ = sample
    assert (y < 0).any()
    assert with_warnings(jetcal.derive, x, np.round(y / step) * step if step else y)[1] == ""


def test_coarse_rounding_is_named(sample):
    x, y, _ = sample
    assert "rounded to steps of 4 GeV," in with_warnings(jetcal.derive, x, np.round(y / 4) * 4)[1]


@pytest.mark.parametrize("jets", [300, 30_000])
@pytest.mark.parametrize("estimator", ["median", "mean"])
def test_a_shuffle_is_named_whether_or_not_a_curve_comes_out(sample, jets, estimator):
    x, y, _ = (values[:jets] for values in sample)
    assert "reco hardly depends on truth" in warnings_or_error(
        x, np.roll(y, 1), estimator=estimator
    )


def test_closure_names_a_shuffle_too(sample):
    x, y, _ = sample
    said = with_warnings(jetcal.closure, quietly(jetcal.derive, x, y), x, np.roll(y, 1))[1]
    assert "reco hardly depends on truth" in said
