"""No number, message or plotted point changes unnoticed.

The stored results are what jetcal gave, so they prove nothing right: the other tests do that. If a
change is meant, run `scripts/test tests/reference -m "" --accept` and read the diff.
"""

from itertools import zip_longest
from pathlib import Path

import digest
import pytest
from matplotlib.figure import Figure
from studies import QUICK, SLOW, scan_and_paper, toy

import jetcal
from jetcal.report.plots import saving

STUDIES = [*QUICK, *(pytest.param(study, marks=pytest.mark.slow) for study in SLOW)]
RESULTS = Path(__file__).parent / "results"
# Inputs again, or what the tables are made from.
LEFT_OUT = ("config.toml", "histograms.root", "points/*", "*.png", ".*")


@pytest.fixture
def figures_as_text(monkeypatch):
    """Pixels depend on the fonts at hand, and take most of the time."""

    def describe(figure, path, **_):
        if path.suffix == ".png":  # Each figure is saved as a PDF too.
            path.touch()
            path.with_suffix(".drawn").write_text("\n".join(digest.of_figure(figure)), "utf-8")

    monkeypatch.setattr(Figure, "savefig", describe)
    monkeypatch.setattr(saving, "_join_minor_ticks", lambda figure: None)


def results_of(commands, cli):
    for command in commands.strip().splitlines():
        before = set(Path().rglob("*"))
        printed = cli(*command.split())
        yield f"$ jetcal {command.strip()}"
        # The widths of a table may follow the length of a path in it.
        lines = (" ".join(line.strip("─").split()) for line in printed.out.splitlines())
        yield from filter(None, lines)
        # The accuracy of an export is that of its worst box, which rounding decides.
        warnings = (line for line in printed.err.splitlines() if line.startswith("Warning"))
        yield from (line for line in warnings if " agrees with apply" not in line)
        for path in sorted(set(Path().rglob("*")) - before):
            if path.is_file() and not any(map(path.match, LEFT_OUT)):
                yield f"# {path}"
                yield from digest.of_file(path)


@pytest.mark.parametrize("study", STUDIES)
def test_a_study_gives_what_it_gave(study, cli, figures_as_text, pytestconfig):
    text = "\n".join(results_of(study(), cli)) + "\n"
    text = text.replace(f"{Path.cwd()}/", "").replace(jetcal.__version__, "VERSION")
    stored = RESULTS / f"{study.__name__}.txt"
    if pytestconfig.getoption("accept"):
        stored.write_text(text, encoding="utf-8")
    # Another processor rounds differently, which moves a few toy jets into the next bin.
    slack = 30 if study in (toy, scan_and_paper) else 1
    lines = zip_longest(stored.read_text("utf-8").splitlines(), text.splitlines(), fillvalue="")
    changes = [
        f"line {number}\n  was {was}\n  now {now}"
        for number, (was, now) in enumerate(lines, start=1)
        if not digest.is_same_line(was, now, slack)
    ]
    if changes:
        pytest.fail("\n".join([f"{len(changes)} lines differ from {stored.name}", *changes[:20]]))
