"""Options as people type them, and what is said about wrong ones."""

import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, quietly, read_csv

import jetcal
from jetcal.config.run_options import Execution
from jetcal.config.settings import FileSettings, SimulationSettings, ToySettings

EXAMPLE = ROOT / "data/example.root"
MINUS = "\u2212"


@pytest.mark.parametrize(
    ("key", "typed", "wanted"),
    [
        *(
            ("bins", text, [30, 50, 80])
            for text in ("30 50 80", "[30,50,80]", "(30, 50, 80)", "30,50,80,", "30;50;80")
        ),
        ("bins", "AUTO", None),
        ("bins", "log:10:1000:2", [10, 100, 1000]),
        ("bins", "linspace(10, 40, 3)", [10, 20, 30, 40]),
        ("by", f"eta={MINUS}2.5,0,2.5", {"eta": [-2.5, 0, 2.5]}),
        ("by", "eta=lin:-0.3:0.3:6", {"eta": [-0.3, -0.2, -0.1, 0, 0.1, 0.2, 0.3]}),
        ("tolerance", "1%", 0.01),
        ("tolerance", "0.7 %", 0.007),
        ("jets", "1M", 10**6),
        ("jets", "2.5k", 2500),
        ("jets", "1,000,000", 10**6),
        ("reco_threshold", f"{MINUS}5", -5),
        ("estimator", "Mean, MODE", ["mean", "mode"]),
    ],
)
def test_a_typed_form_means_what_it_says(key, typed, wanted):
    assert getattr(ToySettings.parse({key: typed}), key) == wanted


@pytest.mark.parametrize(
    ("key", "typed"), [("bins", "20,5;30,5"), ("tolerance", "0,01"), ("jets", "1m")]
)
def test_an_ambiguous_form_is_refused(key, typed):
    with pytest.raises(jetcal.JetcalError, match=key):
        ToySettings.parse({key: typed})


@given(
    st.lists(st.floats(1e-3, 1e6), min_size=2, max_size=6, unique=True).map(sorted),
    st.sampled_from([",", ", ", " ", " , ", "\t"]),
    st.sampled_from(["{}", "[{}]", "{},", "( {} )"]),
)
def test_any_list_of_edges_is_read_back(edges, separator, frame):
    assert ToySettings.parse({"bins": frame.format(separator.join(map(repr, edges)))}).bins == edges


def test_a_list_that_the_shell_split_is_one_value_and_a_file_after_it_stays_a_file(cli):
    Path("2018").symlink_to(EXAMPLE)
    lists = ("--by", "eta=-2.5", "0", "2.5", "--bins", "30", "50", "80")
    cli("derive", *lists, "2018", "--no-report", "-o", "out")
    table = read_csv("out/closure.csv")
    assert (list(table["eta_low"]), list(table["x_low"])) == ([-2.5, -2.5, 0, 0], [30, 50] * 2)


@pytest.mark.parametrize("kind", [FileSettings, ToySettings, SimulationSettings, Execution])
@pytest.mark.parametrize("value", ["? ?", -1.5, [[]], {"": []}], ids=range(4))
def test_a_refusal_is_in_plain_words_and_shows_what_would_do(kind, value):
    messages = {}
    for key in kind.model_fields:
        try:
            kind.parse({key: value})
        except jetcal.JetcalError as error:
            messages[key] = str(error)
    assert messages
    for key, message in messages.items():
        assert not re.search(r"Input should|Value error|pydantic|valid |unable to parse", message)
        assert key in message
        assert re.search("for example|such as|as in|one of|true or false", message), message


def test_jets_stored_in_tev_give_the_calibration_in_gev(jets):
    truth, reco, _ = jets
    in_gev = jetcal.derive_files({"truth": truth, "reco": reco})
    in_tev = jetcal.derive_files({"truth": truth / 1e3, "reco": reco / 1e3}, unit="tev")
    found, wanted = (study.calibrations["median"].apply(50) for study in (in_tev, in_gev))
    assert found == pytest.approx(wanted, rel=1e-6)


def test_closure_takes_variables_as_apply_does(calibration, jets):
    truth, reco, eta = jets
    as_keyword = quietly(jetcal.closure, calibration, truth, reco, eta=eta)
    as_bins = quietly(jetcal.closure, calibration, truth, reco, by={"eta": eta})
    np.testing.assert_array_equal(as_keyword["closure"], as_bins["closure"])
