"""The manual's examples run, and what it names exists."""

import doctest
import inspect
import re
import shlex
from pathlib import Path

import pytest
from support import ROOT

import jetcal
from jetcal.api import keywords
from jetcal.config.input_options import InputOptions
from jetcal.config.run_options import Execution
from jetcal.config.settings import (
    FIXED_BY_CALIBRATION,
    FileSettings,
    ModelSettings,
    SampleSettings,
    ToySettings,
)
from jetcal.response.status import MEANINGS
from jetcal.study.closure_table import COLUMNS

PAGES = {path.stem: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
EXAMPLE = re.compile(r"(?<!<!-- not run -->\n)^```(console|python|toml)\n(.*?)^```", re.M | re.S)


def text_of(page):
    return PAGES[page].read_text(encoding="utf-8")


@pytest.mark.slow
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


PUBLIC = {name: getattr(jetcal, name) for name in jetcal.__all__} | {
    f"plots.{name}": getattr(jetcal.plots, name) for name in jetcal.plots.__all__
}
FUNCTIONS = [name for name, value in PUBLIC.items() if inspect.isfunction(value)]


@pytest.mark.slow
@pytest.mark.parametrize("name", [*FUNCTIONS, "Calibration", "Model", "Table"])
def test_the_docstring_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("data").symlink_to(ROOT / "data")
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(PUBLIC[name]):
        runner.run(example)
    assert (runner.failures, runner.tries > 0) == (0, True)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_help_describes_every_parameter_and_the_result(name):
    signature, text = inspect.signature(PUBLIC[name]), inspect.getdoc(PUBLIC[name])
    named = [p.name for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD]
    assert [key for key in named if not re.search(rf"^(\w+, )*{key}\b|`{key}`", text, re.M)] == []
    assert ("Returns\n" in text) == (signature.return_annotation is not None)


@pytest.mark.parametrize(
    ("function", "typed", "settings", "left_out"),
    [
        ("run_toy", keywords.ToyKeywords, [ToySettings, *keywords.STUDY_OPTIONS], []),
        (
            "derive_files",
            keywords.DeriveKeywords,
            [FileSettings, *keywords.STUDY_OPTIONS],
            ["files"],
        ),
        (
            "closure_files",
            keywords.ClosureKeywords,
            [FileSettings, *keywords.STUDY_OPTIONS],
            ["files", *FIXED_BY_CALIBRATION],
        ),
        ("predict", keywords.PredictKeywords, [ModelSettings], []),
        ("derive_model", keywords.ModelKeywords, [ModelSettings], ["estimator"]),
        ("read_pairs", keywords.InputKeywords, [InputOptions], []),
    ],
)
def test_editors_and_help_know_every_keyword(function, typed, settings, left_out):
    wanted = {name for model in settings for name in model.model_fields} - set(left_out)
    assert set(typed.__annotations__) == wanted
    assert wanted <= set(inspect.signature(PUBLIC[function]).parameters)


def test_the_citation_names_this_version():
    assert f"\nversion: {jetcal.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_the_site_has_every_page_and_every_public_name():
    navigation = re.findall(r"- (\w+)\.md", (ROOT / "mkdocs.yml").read_text())
    assert sorted(navigation) == sorted(set(PAGES) - {"README"})
    described = re.findall(r"^::: jetcal\.(\w+)", text_of("reference"), re.MULTILINE)
    assert set(described) == set(jetcal.__all__) - {"__version__"}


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
            "inputs files",
            [
                f"--{name.replace('_', '-')}"
                for name in InputOptions.model_fields
                if not name.endswith(("_eta", "_phi"))
            ],
        ),
        ("batch", [f"--{name.replace('_', '-')}" for name in Execution.model_fields]),
        ("outputs", [*COLUMNS, *MEANINGS, *jetcal.plots.__all__]),
        ("api", jetcal.__all__),
    ],
)
def test_nothing_is_left_out_of_the_manual(page, names):
    text = "".join(map(text_of, page.split()))
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []


def test_every_test_of_the_real_samples_names_a_twin_that_runs_without_them():
    source = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("tests/*/test_*.py"))
    tests = re.findall(r"^def (test_\w+)\(([^)]*)\):\n(.*)", source, re.MULTILINE)
    always_run = {name for name, fixtures, _ in tests if not re.search(r"\bsamples\b", fixtures)}
    for name, _, first_line in tests:
        assert name in always_run or first_line.removeprefix("    # Twin: ") in always_run, name
