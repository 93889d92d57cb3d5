"""Numbers and lists as people type them, and the words of a refusal."""

from typing import Annotated

import pytest
from pydantic import Field

from jetcal import JetcalError
from jetcal.base.options import Options, as_list, as_number, one_of


@pytest.mark.parametrize(
    ("typed", "meant"),
    [("7 %", 0.07), ("−2.5k", -2500), ("1E3", 1000), ("1,000,000", "1000000"), ("1,000", "1,000")],
)
def test_a_number(typed, meant):
    assert as_number(typed) == meant


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("lin:1:2:4", [1, 1.25, 1.5, 1.75, 2]),
        ("linspace(-0.3, 0.3, 2)", [-0.3, 0, 0.3]),
        ("lin:0:1:3", [0, 0.3333333333, 0.6666666667, 1]),
        ("LOG:0.5:50:2", [0.5, 5, 50]),
        ("log:1:2:1", [1, 2]),
        ("['a'; 'b']", ["a", "b"]),
    ],
)
def test_a_list(typed, meant):
    assert as_list(typed) == meant


@pytest.mark.parametrize("typed", ["lin:0:1:0", "lin:0:1:1001", "log:0:1:2", "log:2:1:2", "1,5;2"])
def test_a_list_that_means_nothing(typed):
    with pytest.raises(ValueError, match=r"needs 1 to 1000 bins|write decimals"):
        as_list(typed)


class Example(Options):
    seed: int = Field(default=0, ge=0, lt=9)
    few: list[int] = Field(default=[1, 2], min_length=2, max_length=3)
    unit: Annotated[str, one_of("GeV", "plain")] = "GeV"


@pytest.mark.parametrize(
    ("values", "said"),
    [
        ({"seed": -1}, "seed: must be at least 0, not -1 (for example: 1)"),
        ({"seed": 10**31}, "seed: must be below 9, not a huge number (for example: 1)"),
        ({"seed": -(10**31)}, "seed: must be at least 0, not a huge number (for example: 1)"),
        ({"few": [1]}, "few: needs at least 2 value(s)"),
        ({"few": [1] * 4}, "few: needs at most 3 value(s)"),
        ({"few": ["a", "b"]}, "few: must be a whole number, not 'a'"),
        ({"unit": "TeV"}, "unit: 'TeV' is not one of GeV, plain"),
        ({"unit": "plan"}, "unit: 'plan' is not one of GeV, plain (did you mean 'plain'?)"),
        (dict.fromkeys("123456", 1), "; ".join(f"unknown key '{k}'" for k in "12345")),
    ],
)
def test_a_refusal(values, said):
    with pytest.raises(JetcalError) as refusal:
        Example.parse(values)
    assert str(refusal.value) == said
