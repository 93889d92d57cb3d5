"""Each limit on the settings from both sides, and what a configuration file leaves to a flag."""

import pytest
from support import with_warnings

from jetcal import JetcalError
from jetcal.config.resolve_settings import override, read_settings
from jetcal.config.settings import FileSettings

FORTY_BINS = list(range(41))


@pytest.mark.parametrize(
    ("allowed", "refused", "said"),
    [
        (
            {"by": {"a": FORTY_BINS, "b": range(51)}},
            {"by": {"a": FORTY_BINS, "b": range(52)}},
            "2040 regions",
        ),
        (
            {"by": {"a": range(501), "flavour": "uds,c,b,g"}},
            {"by": {"a": range(502), "flavour": "uds,c,b,g"}},
            "2004 regions",
        ),
        ({"by": {"abseta": [0, 1]}}, {"by": {"abseta": [-0.5, 1]}}, "cannot be negative"),
        ({"bins": [0, 20]}, {"bins": [-0.5, 20]}, "cannot be negative"),
        ({"feature": list("abcdefgh")}, {"feature": list("abcdefghi")}, "9 features exceed"),
        ({"feature": "n=a+b"}, {"feature": "reco"}, "reco cannot be a feature"),
        ({"iterations": 1}, {"iterations": 2}, "needs method iterated"),
        ({"feature": "mass"}, {"feature": "mass", "mass": True}, "cannot also be a feature"),
        (
            {"axes": "abseta,ignore,truth,1-response"},
            {"axes": "truth,reco,response"},
            "needs truth, then",
        ),
    ],
)
def test_a_limit(allowed, refused, said):
    FileSettings.parse(allowed)
    with pytest.raises(JetcalError, match=said):
        FileSettings.parse(refused)


def test_the_corrected_method_takes_three_parameters_and_a_positive_last():
    FileSettings.parse({"method": "corrected", "corrected_parameters": "-1,-1,0.5"})
    for wrong in ("1,1", "1,1,0", "1,1,1,1"):
        with pytest.raises(JetcalError, match="a3 above zero"):
            FileSettings.parse({"method": "corrected", "corrected_parameters": wrong})


@pytest.mark.parametrize(
    ("stored", "given", "kept"),
    [
        ({"bins": 1, "seed": 1}, {"points": 2, "seed": None}, {"seed": 1, "points": 2}),
        ({"workers": 1}, {"scheduler": 2}, {"scheduler": 2}),
        ({"iterations": 3}, {"method": "exact"}, {"method": "exact"}),
        ({"iterations": 3}, {"method": " Iterated"}, {"iterations": 3, "method": " Iterated"}),
    ],
)
def test_a_flag_replaces_what_it_excludes(stored, given, kept):
    assert override(stored, given) == kept


@pytest.mark.parametrize(
    ("text", "given", "said"),
    [
        ("iterations = 3", {"method": "exact"}, "belongs to method iterated"),
        ("iterations = 1", {"method": "exact"}, ""),
        ("cut = ['a > 1', 'b > 1']", {"cut": "a > 1"}, "'b > 1' no longer applies"),
        ("cut = 'a > 1'", {"cut": ["a > 1", "b > 1"]}, ""),
    ],
)
def test_a_flag_that_drops_more_than_one_value_says_so(tmp_path, text, given, said):
    (tmp_path / "study.toml").write_text(text)
    _, warnings = with_warnings(read_settings, tmp_path / "study.toml", given)
    assert said in warnings
    assert bool(warnings) == bool(said)


@pytest.mark.parametrize(
    ("typed", "is_beside"),
    [
        ("a.root:t 2", True),
        ("a*.root", True),
        ("a{,b}.root", True),
        ("@a.root", True),
        ("b.root", False),
    ],
)
def test_a_name_in_a_configuration_is_beside_it_if_it_is_found_there(tmp_path, typed, is_beside):
    (tmp_path / "a.root").touch()
    (tmp_path / "study.toml").write_text(f"files = '{typed}'")
    (item,) = read_settings(tmp_path / "study.toml", {})["files"]
    assert item.address.replace(f"{tmp_path}/", "") == typed
    assert (str(tmp_path) in item.address) == is_beside
