"""Which quantity is calibrated, as far as the names of its branches tell."""

import re

QUANTITIES = ("pt", "energy", "mass")
SYMBOLS = {"pt": "pT", "energy": "E", "mass": "mass"}

# The ends of branch names, such as Jet_mass, Jet.fM, MCJetE and refe. The first that fits counts:
# an energy that is computed with cosh may use the mass.
_NAMES = (
    ("energy", r"cosh"),
    ("mass", r"(?i:mass|msoftdrop|[._]f?m\b|\b(ref|jt|raw|jet)m\b)|[a-z]M\b"),
    ("energy", r"(?i:energy|[._]f?e\b|\b(ref|jt|raw|jet)?e\b|\be_)|[a-z]E\b"),
    ("pt", r"(?i)pt"),
)


def quantity_named(*expressions: str | None) -> str | None:
    """That of the first expression which tells."""
    for text in filter(None, expressions):
        for quantity, pattern in _NAMES:
            if re.search(pattern, text):
                return quantity
    return None
