"""The manual's examples run, and what it names exists."""

import doctest
import importlib
import re
import shlex
from pathlib import Path

import pytest
from support import ROOT

import jetcal
from jetcal.ntuple.options import InputOptions
from jetcal.response.status import MEANINGS
from jetcal.study.closure_table import COLUMNS
from jetcal.study.settings import Execution, SampleSettings, ToySettings

PAGES = {path.stem: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
EXAMPLE = re.compile(r"(?<!<!-- not run -->\n)^```(console|python|toml)\n(.*?)^```", re.M | re.S)


def text_of(page):
    return PAGES[page].read_text(encoding="utf-8")


@pytest.mark.parametrize("page", [page for page in PAGES if EXAMPLE.search(text_of(page))])
def test_the_examples_run(cli, page):
    """A command must exit with 0, and Python examples carry their own assertions."""
    Path("data").symlink_to(ROOT / "data")
    namespace = {}
    for language, code in EXAMPLE.findall(text_of(page)):
        if language == "toml":
            Path(code.split()[1]).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(code, namespace)
        else:
            for line in code.splitlines():
                cli(*shlex.split(line.removeprefix("$ jetcal ")))


@pytest.mark.parametrize("module", ["api.arrays", "api.models", "api.studies", "toy.model"])
def test_the_docstring_examples_run(module):
    failed, attempted = doctest.testmod(importlib.import_module(f"jetcal.{module}"))
    assert attempted > 0
    assert failed == 0


@pytest.mark.parametrize("page", PAGES)
def test_links_and_test_names_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https)([^)#]+)", text_of(page)):
        assert (PAGES[page].parent / target).exists()
    tests = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("tests/*/test_*.py"))
    for name in re.findall(r"`(test_\w+)`", text_of(page)):
        assert f"def {name}(" in tests


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("configuration", [*SampleSettings.model_fields, *ToySettings.model_fields]),
        (
            "inputs",
            [
                f"--{name.replace('_', '-')}"
                for name in InputOptions.model_fields
                if not name.endswith(("_eta", "_phi"))
            ],
        ),
        ("batch", [f"--{name.replace('_', '-')}" for name in Execution.model_fields]),
        ("outputs", [*COLUMNS, *MEANINGS]),
        ("api", jetcal.__all__),
    ],
)
def test_nothing_is_left_out_of_the_manual(page, names):
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text_of(page))] == []
