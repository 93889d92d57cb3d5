"""The label of a figure for a talk: the experiment, the energy and the jets."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes

from jetcal.base.errors import JetcalError

_STYLES = {"CMS": "CMS", "ATLAS": "ATLAS", "ALICE": "ALICE", "LHCB": "LHCb2"}
# mplhep's sizes are for much larger figures, so only fonts and the look of the frame are taken.
_TAKEN = re.compile(r"[xy]tick\.(direction|top|right)|axes\.unicode_minus")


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
        parts = [part.strip() for part in re.split(r"[,;\n]", text) if part.strip()]
        energy = next((p for p in parts if re.fullmatch(r"(√s\w* ?= ?)?[\d.]+ ?[TG]eV", p)), "")
        first, *details = [part for part in parts if part != energy] or [""]
        experiment, _, status = first.partition(" ")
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
        mplhep.label.exp_text(
            exp=self.experiment,
            text=f" {self.status}",
            lumi=f"√s = {self.energy}" if is_atlas and self.energy[:1].isdigit() else self.energy,
            loc=0,
            ax=axes,
            fontsize=12,
            fontstyle=(
                "italic" if is_atlas else "normal",
                "normal" if is_atlas else "italic",
                "normal",
                "normal",
            ),
        )
        axes.set_title(title, y=1, pad=25, loc="left", fontsize=10, color="#555555")
        axes.set_title(self.details, y=1, pad=25, loc="right", fontsize=10)
