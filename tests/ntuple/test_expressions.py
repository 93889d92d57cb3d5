import json
import subprocess
import sys
import tomllib

import numpy as np
import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

from jetcal.base.errors import JetcalError
from jetcal.config.input_options import InputOptions
from jetcal.ntuple.collection import Collection
from jetcal.ntuple.expressions import Branch, parse
from jetcal.ntuple.formats.tree import Column

STORED = {
    "a": np.array([1, 2, 200], np.uint8),
    "b": np.array([4.0, np.nan, -1.0], np.float32),
    "Info/n": np.array([3, 6, 7]),
    "Aux:.pt": np.array([1.0, 2.0, 3.0]),
    "jet pt": np.array([5.0, 6.0, 7.0]),
    "lambda": np.array([True, False, True]),
}


def evaluate(text):
    columns = {Branch(name): Column(values) for name, values in STORED.items()}
    return Collection(columns, 3).values(parse(text, STORED.__contains__))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a - 3", [-2, -1, 197]),
        ("a * a", [1, 4, 40000]),
        ("-a ** 2", [-1, -4, -40000]),
        ("a/b", [0.25, np.nan, -200]),
        ("Info/n + Aux:.pt", [4, 8, 10]),
        ("jet pt", [5, 6, 7]),
        ("`jet pt` % 2", [1, 0, 1]),
        ("1 < a <= 2", [0, 1, 0]),
        ("a > 1 && !(b < 0) || a == 1", [1, 1, 0]),
        ("(a > 1) & ~lambda", [0, 1, 0]),
        ("not a > 1 and b", [1, 0, 0]),
        ("(Info/n & 0x2) == 2 and (Info/n & 4) != 0", [0, 1, 1]),
        ("lambda + lambda", [2, 0, 2]),
        ("where(isfinite(b), max(b, 0), 1e1)", [4, 10, 0]),
        ("sqrt(b) * cos(pi)", [-2, np.nan, np.nan]),
        ("1", [1, 1, 1]),
    ],
)
def test_values(text, expected):
    np.testing.assert_array_equal(evaluate(text), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a > 1 & b < 2", "needs brackets"),
        ("(a & 2 == 2)", "needs brackets"),
        ("(b > 1) & a", "condition and a number"),
        ("a ^ 2", r"\*\*"),
        ("a = 2", "=="),
        ("sqr(a)", "did you mean 'sqrt'"),
        ("min(a, a, a)", "takes 2"),
        ("a[-1]", "whole number"),
        ("open('x')", "not allowed"),
        ("a if b else a", "not a valid"),
        ("[a, b]", "only arithmetic"),
        ("0 < (0 < a < 2) < 2", "middle of a chain"),
        ("9" * 400, "too large"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(JetcalError, match=message):
        evaluate(text)


arithmetic = st.recursive(
    st.sampled_from([("a", STORED["a"].astype(float)), ("2.5", np.full(3, 2.5))]),
    lambda inner: st.builds(
        lambda left, right, op: (f"({left[0]}{op[0]}{right[0]})", op[1](left[1], right[1])),
        inner,
        inner,
        st.sampled_from([("+", np.add), ("-", np.subtract), ("*", np.multiply)]),
    ),
    max_leaves=12,
)


@given(arithmetic)
def test_arithmetic_is_numpys_in_double_precision(case):
    np.testing.assert_array_equal(evaluate(case[0]), case[1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cut": "a" * 1001}, "limit is 1000"),
        ({"truth": "(" * 21 + "a" + ")" * 21}, "limit of 20"),
        ({"reco": "-" * 101 + "a"}, "limit is 100"),
        ({"cut": ["a"] * 101}, "at most 100"),
        ({"weight": " "}, "empty"),
        ({"variable": {"truth": "a"}}, "taken"),
        ({"variable": ["rho"]}, "NAME=EXPRESSION"),
        ({"preset": "nanoad"}, "did you mean 'nanoaod'"),
    ],
)
def test_options_are_refused_before_any_file_is_opened(options, message):
    with pytest.raises(JetcalError, match=message):
        InputOptions.parse(options)


def test_options_survive_toml_and_json():
    options = InputOptions.parse(
        {"cut": "max(a, b) > 1", "unit": "mev", "weight": 1, "variable": ["big = a >= 2"]}
    )
    assert (options.cut, options.unit) == (["max(a, b) > 1"], "MeV")
    assert options.variable == {"big": "a >= 2"}
    dumped = options.model_dump(exclude_none=True)
    assert InputOptions.parse(tomllib.loads(tomli_w.dumps(dumped))) == options
    assert InputOptions.parse(json.loads(json.dumps(dumped))) == options


def test_options_load_no_heavy_library():
    script = (
        "import sys, jetcal.config.settings, jetcal.ntuple.finding;"
        "print([name for name in ('numba', 'uproot', 'awkward') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
