"""Results shown the same way in a terminal and in a notebook."""

import html
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from rich import box
from rich.console import Console, ConsoleOptions, JustifyMethod, RenderResult
from rich.table import Table as RichTable
from rich.text import Text

from jetcal.base.errors import printable

MOST_ROWS = 130


def with_error(value: float, error: float) -> str:
    """``0.9645 ± 0.0016``: the digits follow the error. Empty if there is no value."""
    if not math.isfinite(value):
        return ""
    if not (math.isfinite(error) and error > 0):
        return f"{value:.4f}"
    digits = min(max(1 - math.floor(math.log10(error)), 0), 7)
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def plain(value: object) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.6g}"
    return str(value)


def _as_text(text: str, style: str = "") -> Text:
    """Neither brackets nor escape codes in users' names are then taken for markup."""
    return Text(printable(text), style)


@dataclass(frozen=True)
class Printout:
    """A titled table of text. Rows whose numbers are in `troubled` stand out."""

    title: str
    columns: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    troubled: frozenset[int] = frozenset()
    notes: Sequence[str] = field(default_factory=tuple)
    justify_left: bool = False
    optional: Sequence[str] = ()

    def _shown(self) -> tuple[list[int], list[str]]:
        """The rows to show, with troubled ones preferred if there are too many, and the notes."""
        order = sorted(range(len(self.rows)), key=lambda row: row not in self.troubled)
        hidden = len(order) - MOST_ROWS
        more = [f"{hidden} more rows are not shown."] if hidden > 0 else []
        return sorted(order[:MOST_ROWS]), [*more, *self.notes]

    def _fitting(self, shown: list[int], width: int) -> list[int]:
        """The columns to print: optional ones are given up, in order, until the rest fit."""
        cells = [self.columns, *(self.rows[row] for row in shown)]
        widths = {k: max(len(line[k]) for line in cells) + 2 for k in range(len(self.columns))}
        for name in self.optional:
            if name in self.columns and sum(widths.values()) - 2 > width:
                del widths[self.columns.index(name)]
        return list(widths)

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        shown, notes = self._shown()
        columns = self._fitting(shown, options.max_width)
        table = RichTable(
            box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True
        )
        side: JustifyMethod = "left" if self.justify_left else "right"
        for column in columns:
            table.add_column(_as_text(self.columns[column]), justify=side, overflow="fold")
        for row in shown:
            style = "yellow" if row in self.troubled else None
            table.add_row(*(_as_text(self.rows[row][column]) for column in columns), style=style)
        yield _as_text(self.title, "bold")
        if shown:
            yield table
        yield from map(_as_text, notes)

    def as_dict(self) -> dict[str, object]:
        rows = [dict(zip(self.columns, row, strict=True)) for row in self.rows]
        return {"title": self.title, "rows": rows, "notes": list(self.notes)}

    def text(self) -> str:
        buffer = io.StringIO()
        Console(file=buffer, width=400, color_system=None, force_jupyter=False).print(self)
        return "\n".join(line.rstrip() for line in buffer.getvalue().splitlines())

    def html(self) -> str:
        def line(tag: str, cells: Sequence[str], troubled: bool = False) -> str:
            start = '<tr style="background:#fff3cd;color:#000">' if troubled else "<tr>"
            return start + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        shown, notes = self._shown()
        body = "".join(line("td", self.rows[row], row in self.troubled) for row in shown)
        table = f"<table><thead>{line('th', self.columns)}</thead><tbody>{body}</tbody></table>"
        paragraphs = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
        return f"<p><b>{html.escape(self.title)}</b></p>{table if shown else ''}{paragraphs}"


class Displayed:
    """A result that prints in a terminal and shows in a notebook, from its `_printout`."""

    def _printout(self) -> Printout:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._printout().text()

    def __rich__(self) -> Printout:
        return self._printout()

    def _repr_html_(self) -> str:
        return self._printout().html()


def cutflow_printout(cutflow: dict[str, dict[str, int]]) -> Printout:
    rows = [
        (kind, fate, f"{n:,}") for kind, fates in cutflow.items() for fate, n in fates.items() if n
    ]
    return Printout("Cut flow", ("of", "fate", "count"), rows, justify_left=True)
