"""The truth values at which toy jets are sampled, and how many at each."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from jetcal.base.arrays import Floats, Ints
from jetcal.base.errors import JetcalError
from jetcal.response.binning import Binning, given_binning
from jetcal.response.regions import Regions
from jetcal.toy.detector import LOWEST_SHARE, Detector, FormulaDetector
from jetcal.toy.fitted import FittedSpec
from jetcal.toy.model import Spec

HALF_WIDTH = 0.005
# Supporting points reach this many resolutions and this share of x beyond the outer points, which
# is further than any jet fluctuates.
_SUPPORT_SIGMAS = 6
_SUPPORT_MARGIN = 0.2
# They lie a fifth of a resolution apart, held between these shares of x.
_SHORTEST_STEP = 0.05
_LONGEST_STEP = 0.25


def region_detectors(spec: Spec, regions: Regions) -> Sequence[Detector]:
    """The model at the middle of each region."""
    if isinstance(spec, FittedSpec):
        return spec.detectors(regions)
    if regions.names not in ((), ("eta",), ("abseta",)):
        raise JetcalError(
            f"toy jets can be binned by eta or abseta, not {', '.join(regions.names)}"
        )
    edges = regions.edges[0] if regions.names else (0, 0)
    if not np.isfinite(edges).all():
        raise JetcalError("by: toy jets lie at the middle of each bin, so its edges must be finite")
    return [FormulaDetector(spec, (low + high) / 2) for low, high in itertools.pairwise(edges)]


def _walk(detector: Detector, start: float, stop: float) -> Iterator[float]:
    """Truth values from `start` towards `stop`, a fraction of a resolution apart."""
    x = start
    direction = np.sign(stop - start)
    while True:
        step = np.clip(detector.calibrated_width(x) / 5, _SHORTEST_STEP * x, _LONGEST_STEP * x)
        x += direction * step
        if direction * (stop - x) < step / 3:
            return
        yield x


def _supported(detector: Detector, points: Floats) -> list[float]:
    """`points`, with more below, between and above them, where the calibration needs f."""
    first = points[0]
    last = points[-1]
    low, high = detector.domain(points)
    # Below a fifth of σ the response is so wide that its axis no longer resolves it.
    low = max(low, float(detector.spread(first)) / 5, first * LOWEST_SHARE)
    low = max(
        low, first - _SUPPORT_SIGMAS * detector.calibrated_width(first) - _SUPPORT_MARGIN * first
    )
    high = min(
        high, (1 + _SUPPORT_MARGIN) * last + _SUPPORT_SIGMAS * detector.calibrated_width(last)
    )
    support = [*_walk(detector, first, min(low, first)), *_walk(detector, last, high)]
    for left, right in itertools.pairwise(points):
        if right > (1 + _LONGEST_STEP) * left:
            support += _walk(detector, left, right)
    return sorted([*points.tolist(), *support])


def narrow_bins(detector: Detector, points: Floats, regions: Regions) -> tuple[Binning, Ints]:
    """A narrow cell at each point and at supporting points, and which cells are sampled."""
    centres = np.array(_supported(detector, points))
    gaps = np.pad(np.diff(centres), 1, constant_values=np.inf)
    half = np.minimum(HALF_WIDTH * centres, 0.4 * np.minimum(gaps[1:], gaps[:-1]))
    edges = np.column_stack([centres - half, centres + half]).ravel()
    shown = 2 * np.searchsorted(centres, points)
    spans = tuple((int(cell), int(cell) + 1) for cell in shown)
    sampled = (np.arange(len(edges) - 1) % 2 == 0).astype(np.int64)
    return Binning(tuple(float(f"{edge:.12g}") for edge in edges), spans, regions), sampled


def plan_jets(
    spec: Spec, regions: Regions, jets: int, points: Floats, bins: Sequence[float] | None
) -> tuple[Binning, Ints]:
    """The cells, and the jets to draw in each: `jets` per narrow bin, or per bin of `bins`."""
    if bins is None:
        is_fitted = isinstance(spec, FittedSpec)
        detectors = region_detectors(spec, regions if is_fitted else Regions())
        binning, sampled = narrow_bins(detectors[len(detectors) // 2], points, regions)
        return binning, sampled * jets
    if bins[0] <= 0 or bins[-1] == np.inf:
        raise JetcalError("bins: toy jets need finite edges above zero")
    binning = given_binning(bins, regions)
    counts = []
    for start, stop in binning.bins or ():
        level = spec.spectrum.cumulative(np.array(binning.edges[start : stop + 1]))
        counts.append(np.diff(np.rint(jets * (level - level[0]) / (level[-1] - level[0]))))
    return binning, np.concatenate(counts).astype(np.int64)


def closure_jets(binning: Binning, jets: Ints, seed: int) -> Ints:
    """The number of jets in each cell for the closure pass, which fills only the shown bins.

    A bin shares its jets among its cells at random. With fixed shares, the response of a wide bin
    would scatter less than its error says.
    """
    rng = np.random.default_rng(seed)
    shown = np.zeros_like(jets)
    for start, stop in binning.bins or ():
        total = jets[start:stop].sum()
        shown[start:stop] = rng.multinomial(total, jets[start:stop] / total)
    return shown
