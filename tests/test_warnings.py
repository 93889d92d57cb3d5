"""Every warning has a code that programs can rely on."""

import json
import pickle
import re
import typing
import warnings
from pathlib import Path

import numpy as np
import pytest
from support import ROOT

import jetcal
from jetcal.base.findings import Code, Finding, read_findings, stored_findings

CODES = typing.get_args(Code)


def test_the_manual_explains_exactly_the_codes_that_exist():
    """A code that users have seen in the manual can then not vanish unnoticed."""
    text = (ROOT / "docs/warnings.md").read_text(encoding="utf-8").partition("## What was read")[2]
    assert sorted(re.findall(r"^\| `(\w+)` \|", text, re.MULTILINE)) == sorted(CODES)


def test_every_code_is_given_somewhere():
    paths = [path for path in (ROOT / "src").rglob("*.py") if path.name != "findings.py"]
    source = "".join(path.read_text(encoding="utf-8") for path in paths)
    assert {code for code in CODES if f'"{code}"' not in source} == {"skipped_input"}


def test_a_study_its_summary_and_its_terminal_carry_the_same_codes(cli, jets):
    truth, reco, _ = jets
    np.savez("jets.npz", truth=truth[reco > 15], reco=reco[reco > 15])
    study = jetcal.derive_files("jets.npz")
    printed = cli("derive", "jets.npz", "--no-report", "-o", "out").out
    summary = json.loads(Path("out/summary.json").read_text())
    assert "threshold" in summary["warning_codes"]
    assert summary["warning_codes"] == [text.code for text in study.warnings]
    assert summary["warnings"] == list(study.warnings)
    assert all(isinstance(text, str) and f"[{text.code}]" in printed for text in study.warnings)


def test_a_filter_picks_one_kind(jets):
    truth, reco, _ = jets
    reco = np.where(np.arange(len(reco)) % 1000, reco, -999)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jetcal.JetcalWarning)
        warnings.filterwarnings("error", r".*\[few_jets]", jetcal.JetcalWarning)
        jetcal.derive(truth, reco)
        warnings.filterwarnings("error", r".*\[placeholder]", jetcal.JetcalWarning)
        with pytest.raises(jetcal.JetcalWarning, match="-999") as raised:
            jetcal.derive(truth, reco)
    assert raised.value.code == "placeholder"
    assert pickle.loads(pickle.dumps(raised.value)).code == "placeholder"


def test_the_code_survives_a_worker_and_a_file():
    finding = Finding("units", "in MeV").about("median")
    stored = json.loads(json.dumps(stored_findings([finding])))
    for again in (pickle.loads(pickle.dumps(finding)), *read_findings(stored)):
        assert (again, again.code) == ("median: in MeV", "units")
    assert [old.code for old in read_findings({"warnings": ["of format 2"]})] == ["uncoded"]
