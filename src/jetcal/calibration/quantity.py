"""Which quantity a calibration is of, as far as the names of its branches tell."""

import re

from jetcal.calibration.chain import Chain
from jetcal.config.settings import FileSettings

# The ends of branch names, such as Jet_mass, Jet.fM, MCJetE and refe.
_QUANTITIES = {
    "mass": r"(?i:mass|msoftdrop|[._]f?m\b|\b(ref|jt|raw|jet)m\b)|[a-z]M\b",
    "energy": r"(?i:energy|cosh|[._]f?e\b|\b(ref|jt|raw|jet)?e\b|\be_)|[a-z]E\b",
}
SYMBOLS = {"pt": "pT", "energy": "E", "mass": "mass"}


def calibrated_quantity(chain: Chain) -> str:
    """pt, energy or mass."""
    settings, inputs = chain.provenance.settings, chain.provenance.inputs
    if not isinstance(settings, FileSettings):
        return "pt"
    truth = next((item.truth for item in inputs if item.truth), settings.truth or "")
    for text in (truth, *chain.provenance.raw_values):
        if found := [name for name, pattern in _QUANTITIES.items() if re.search(pattern, text)]:
            return found[0]
        if re.search(r"(?i)pt", text):
            break
    return "pt"
