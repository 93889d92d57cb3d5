"""The lines of a CMS text file."""

from collections.abc import Sequence

import numpy as np

from jetcal.base.errors import JetcalError
from jetcal.calibration.chain import Chain
from jetcal.exports.cubic_pieces import to_single


def number(value: float) -> str:
    """Both readers take single precision, so more digits would only mislead."""
    return str(np.float32(value))


def row(bins: Sequence[float], values: Sequence[float]) -> str:
    """The edges of the row's bins, the count of the values that follow, and those."""
    return f"{' '.join(map(number, bins))} {len(values)} {' '.join(map(number, values))}\n"


def check_distinct(edges: Sequence[float], variable: str) -> None:
    if not (np.diff(to_single(np.array(edges))) > 0).all():
        raise JetcalError(
            f"two {variable} edges are the same in the single precision of CMS text; "
            "export to correctionlib"
        )


def refuse_other_variables(
    chain: Chain, variables: Sequence[str], allowed: Sequence[str], level: str
) -> None:
    if others := [name for name in variables if chain.meaning_of(name) not in allowed]:
        held = " and ".join(name for name in allowed if name != "abseta")
        raise JetcalError(
            f"the {level} of CMS text holds {held} alone, not {', '.join(others)}; export to "
            "correctionlib"
        )
