"""What commands print."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, read_csv

from jetcal.base.progress import COMPILING
from jetcal.cli import COMMANDS

EXAMPLE = ROOT / "data/example.root"
TOY = ("toy", "--jets", "2e4", "--no-report", "-o", "out")
REGIONS = ("derive", EXAMPLE, "--by", "eta=cms", "--no-report", "-o", "out")
ONE_SCREEN = 40


@pytest.mark.slow
@pytest.mark.parametrize("words", [TOY, REGIONS], ids=["toy", "82 regions"])
def test_a_study_prints_one_screen_that_ends_with_the_verdict(cli, words):
    lines = cli(*words).out.splitlines()
    assert len(lines) <= ONE_SCREEN
    verdict = json.loads(Path("out/summary.json").read_text())["verdict"]["message"]
    assert lines[-2:] == [verdict, "Results are in out"]


def test_the_full_table_has_every_bin(cli):
    rows = [line for line in cli(*TOY, "--table").out.splitlines() if line.endswith(" ok")]
    assert len(rows) == len(read_csv("out/closure.csv")["x"])


@pytest.mark.slow
def test_json_is_the_summary_and_warnings_go_beside_it(cli):
    printed = cli(*REGIONS, "--json")
    summary = json.loads(printed.out, parse_constant=pytest.fail)
    assert summary == json.loads(Path("out/summary.json").read_text(), parse_constant=pytest.fail)
    assert summary["warnings"]
    assert all(warning in printed.err for warning in summary["warnings"])


def test_every_command_on_a_file_prints_json(cli):
    for words in (
        ("simulate", "--events", 3000, "-o", "a.root"),
        ("inspect", "a.root"),
        ("skim", "a.root", "-o", "skim.root"),
        ("fill", "a.root", "-o", "h.root"),
        ("merge", "h.root", "-o", "m.root"),
        ("derive", "m.root", "--no-report", "-o", "out"),
        ("inspect", "out/calibration_median.json"),
        ("apply", "out/calibration_median.json", "a.root", "-o", "friends"),
        ("export", "out/calibration_median.json", "-o", "jec.json"),
        ("compare", "out", "out/calibration_median.json", "--no-report", "-o", "both"),
        ("predict", "--points", 20, "--estimator", "mean"),
    ):
        assert json.loads(cli(*words, "--json").out, parse_constant=pytest.fail), words


def test_quiet_says_only_what_is_wrong(cli):
    assert tuple(cli(*TOY, "--estimator", "median", "--quiet")) == ("", "")
    failed = cli(*TOY, "--estimator", "mean", "--tolerance", "1%", "--force", "-q", status=3)
    assert (failed.out, "outside ±1%" in failed.err) == ("", True)


def test_resume_says_when_there_is_no_checkpoint(cli):
    assert "no checkpoint" in "".join(cli(*TOY, "--resume"))
    assert "no checkpoint" not in "".join(cli(*TOY))


def test_help_comes_in_groups_and_leaves_nothing_out(cli):
    overview, flags = cli("--help").out, cli("derive", "--help").out
    assert [name for name in COMMANDS if f"\n  {name} " not in overview] == []
    groups = re.split(r"\n\n(?=[A-Z][^\n]*:\n)", flags)
    assert max(group.count("\n  -") for group in groups) <= flags.count("\n  -") / 3


@pytest.mark.parametrize(
    ("typed", "wanted"), [("der", "derive"), ("derive --lepton", "--lepton-overlap")]
)
def test_a_shell_can_complete_commands_and_flags(typed, wanted):
    request = {"_JETCAL_COMPLETE": "complete_bash", "COMP_WORDS": f"jetcal {typed}"}
    environment = os.environ | request | {"COMP_CWORD": str(len(typed.split()))}
    done = subprocess.run([sys.executable, "-m", "jetcal"], env=environment, capture_output=True)
    assert done.stdout.decode().split() == [wanted]


@pytest.mark.slow
def test_only_a_first_run_says_that_it_compiles_and_forks_change_no_file(tmp_path):
    def run(threads):
        words = ["derive", EXAMPLE, "--threads", str(threads), "-o", tmp_path / str(threads)]
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-m", "jetcal", *words]
        return subprocess.run(command, env=environment, capture_output=True, check=True).stderr

    def contents(directory):
        files = [*directory.glob("*.csv"), *directory.glob("*.json"), *directory.glob("*/*.png")]
        return {file.name: file.read_bytes() for file in files if not file.name.startswith(".")}

    assert [run(threads).decode().count(COMPILING) for threads in (2, 1)] == [1, 0]
    forked, alone = contents(tmp_path / "2"), contents(tmp_path / "1")
    assert "closure.png" in forked
    assert [name for name in forked | alone if forked.get(name) != alone.get(name)] == []
