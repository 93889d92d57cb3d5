"""The label of a figure for a talk: the experiment, the energy and the jets."""

import re
from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.mathtext import MathTextParser

from jetcal.base.errors import JetcalError

_STYLES = {"CMS": "CMS", "ATLAS": "ATLAS", "ALICE": "ALICE", "LHCB": "LHCb2"}
# mplhep's sizes are for much larger figures, so only fonts and the look of the frame are taken.
_TAKEN = re.compile(r"[xy]tick\.(direction|top|right)|axes\.unicode_minus")
_MATH = r"\$[^$]*\$"
_PART = re.compile(rf"(?:{_MATH}|[^,;\n])+")
_FIRST_WORD = re.compile(rf"(?:{_MATH}|\S)*")
_ENERGY = re.compile(r"((√s\w*|\$\\sqrt.*?) ?= ?)?[\d.]+[ $\\,;]*[TG]eV")


def is_latex(text: str) -> bool:
    """Whether it has LaTeX between dollar signs, and matplotlib can set all of that."""
    if not re.search(_MATH, text):
        return False
    try:
        MathTextParser("path").parse(text)
    except ValueError:
        return False
    return True


@dataclass(frozen=True)
class ExperimentLabel:
    experiment: str
    status: str
    energy: str
    details: str

    @classmethod
    def parse(cls, text: object) -> "ExperimentLabel":
        """From ``EXPERIMENT STATUS, ENERGY, DETAILS``, of which any may be left out."""
        if not isinstance(text, str):
            raise JetcalError("label must be a text, such as 'CMS Simulation, 13.6 TeV, AK4 PUPPI'")
        parts = [part.strip() for part in _PART.findall(text) if part.strip()]
        energy = next(filter(_ENERGY.fullmatch, parts), "")
        first, *details = [part for part in parts if part != energy] or [""]
        experiment = _FIRST_WORD.findall(first)[0]
        status = first.removeprefix(experiment).strip()
        return cls(experiment, status, energy, ", ".join(details))

    def style(self) -> dict[str, Any]:
        import mplhep  # Slow to import.

        if self.experiment.upper() not in _STYLES:
            return {}
        whole = getattr(mplhep.style, _STYLES[self.experiment.upper()])
        taken = {key: value for key, value in whole.items() if _TAKEN.match(key)}
        kind = (
            "font.serif"
            if "serif" in str(whole["font.family"]).split("-")[0]
            else "font.sans-serif"
        )
        installed = set(font_manager.get_font_names())
        fonts = [name for name in np.atleast_1d(whole.get(kind, [])).tolist() if name in installed]
        # Named outright, since the figure is drawn after these settings are gone. The last font
        # supplies the symbols that an experiment's lacks.
        return taken | {"font.family": [*fonts[:1], "DejaVu Sans"], "font.size": 12}

    def draw(self, axes: Axes, title: str) -> None:
        """All above the frame, so that it covers no data."""
        import mplhep

        is_atlas = self.experiment.upper() == "ATLAS"
        energy = f"√s = {self.energy}" if is_atlas and self.energy[:1].isdigit() else self.energy
        slants = ("italic", "normal") if is_atlas else ("normal", "italic")
        has_latex = is_latex(f"{self.experiment} {self.status} {energy}")
        with mpl.rc_context({"text.parse_math": has_latex}):
            mplhep.label.exp_text(
                exp=self.experiment,
                text=f" {self.status}",
                lumi=energy,
                loc=0,
                ax=axes,
                fontsize=12,
                fontstyle=(*slants, "normal", "normal"),
            )
        above: dict[str, Any] = {"y": 1, "pad": 25, "fontsize": 10}
        axes.set_title(title, loc="left", color="#555555", **above)
        axes.set_title(self.details, loc="right", parse_math=is_latex(self.details), **above)
