"""The text format of CMS jet energy corrections."""

import itertools
from collections.abc import Iterator

import numpy as np

from jetcal.base.errors import JetcalError
from jetcal.base.files import write_text
from jetcal.calibration.chain import Chain
from jetcal.calibration.curve import Curve
from jetcal.calibration.steps.binned import BinnedStep
from jetcal.exports.cubic_pieces import (
    FORMULA,
    HIGHEST_RECO,
    LOWEST_RECO,
    Pieces,
    comparison_scale,
    cubic_pieces,
    to_single,
)
from jetcal.exports.target import DEFAULT_NAME, OFFICIAL_NAME, ExportTarget

TOLERANCE = 1e-5

_ALL_ETA = 99.0
_NO_CORRECTION = Pieces(np.array([LOWEST_RECO, HIGHEST_RECO]), np.array([[LOWEST_RECO, 1, 0, 0]]))


def _mirrored(edge: float) -> float:
    """|eta| on an edge belongs to the outer bin, so a jet exactly at -edge must stay outside."""
    on_a_float = edge > 0 and float(np.float32(edge)) == edge
    return float(np.nextafter(np.float32(-edge), np.float32(0))) if on_a_float else -edge + 0.0


def _eta_bins(step: BinnedStep) -> tuple[list[float], list[int | None]]:
    """Contiguous edges in signed eta, and the region that serves each bin, if one does."""
    regions = step.served_regions
    if regions.names not in ((), ("eta",), ("abseta",)):
        raise JetcalError(
            f"CMS text holds bins in eta alone, not in {', '.join(regions.names)}; "
            "export to correctionlib"
        )
    if not regions.names:
        return [-_ALL_ETA, _ALL_ETA], [0]
    edges = np.clip(regions.edges[0], -_ALL_ETA, _ALL_ETA).tolist()
    order = list(range(regions.count))
    if regions.names == ("eta",):
        return edges, [*order]
    negative = [_mirrored(edge) for edge in reversed(edges)]
    if edges[0] == 0:
        return negative[:-1] + edges, [*order[::-1], *order]
    return negative + edges, [*order[::-1], None, *order]


def _single_precision_pieces(curve: Curve) -> Pieces:
    pieces = cubic_pieces(curve, TOLERANCE / 10)
    reco = pieces.probes()
    held = np.clip(reco, pieces.knots[0], pieces.knots[-1])
    row = np.clip(np.searchsorted(pieces.knots, held) - 1, 0, len(pieces.terms) - 1)
    terms = to_single(pieces.terms)[row].T
    found = np.polynomial.polynomial.polyval(held - pieces.knots[row], terms, tensor=False)
    wanted = curve.inverse(reco)
    worst = np.max(np.abs(found * reco / held - wanted) / comparison_scale(reco, wanted))
    if not worst <= TOLERANCE:
        raise JetcalError(
            f"in the single precision of CMS text this calibration is {worst:.2g} off; "
            "export to correctionlib"
        )
    return pieces


def _number(value: float) -> str:
    return str(np.float32(value))


def _rows(eta: tuple[float, float], pieces: Pieces) -> Iterator[str]:
    """The outer bins are stretched, since beyond all bins the factor would be 1."""
    bins = itertools.pairwise([0.0, *pieces.knots[1:-1], HIGHEST_RECO])
    clamps = itertools.pairwise(pieces.knots)
    for limits, clamp, (z, *higher) in zip(bins, clamps, pieces.terms, strict=True):
        values = " ".join(map(_number, (*clamp, z, clamp[0], *higher)))
        yield f"{' '.join(map(_number, (*eta, *limits)))} 7 {values}\n"


def write(chain: Chain, target: ExportTarget) -> list[str]:
    step, path, reco = chain.last, target.path, target.reco
    if path.suffix == ".gz":
        raise JetcalError(f"CMS text is not compressed, so {path} cannot end in .gz")
    official = OFFICIAL_NAME.fullmatch(target.name)
    level = official[1] if official else "L2Relative"
    if reco not in ("JetPt", "JetE"):
        raise JetcalError("CMS text corrects pT or energy, not mass; export to correctionlib")
    edges, sources = _eta_bins(step)
    if not (np.diff(to_single(np.array(edges))) > 0).all():
        raise JetcalError("two eta edges are the same in the single precision of CMS text")
    tables = [_single_precision_pieces(part.curve) for part in step.parts]
    lines = [f"{{2 JetEta {reco} 1 {reco} {FORMULA} Correction {level}}}\n"]
    for eta, source in zip(itertools.pairwise(edges), sources, strict=True):
        lines += _rows(eta, _NO_CORRECTION if source is None else tables[source])
    write_text(path, "".join(lines))
    if OFFICIAL_NAME.fullmatch(path.name.partition(".")[0]):
        return []
    return [f"coffea reads this file only under a name like {DEFAULT_NAME}.txt"]
