"""Where toy jets are sampled."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from jetcal.base.arrays import Floats, Ints
from jetcal.base.errors import JetcalError
from jetcal.response.binning import Binning, given_binning
from jetcal.response.regions import Regions
from jetcal.toy.detector import Detector
from jetcal.toy.spec import ModelSpec

HALF_WIDTH = 0.005
_SUPPORT_SIGMAS = 6


def region_detectors(spec: ModelSpec, regions: Regions) -> list[Detector]:
    """The model at the middle of each eta bin."""
    if regions.names not in ((), ("eta",), ("abseta",)):
        raise JetcalError(
            f"toy jets can be binned by eta or abseta, not {', '.join(regions.names)}"
        )
    edges = regions.edges[0] if regions.names else (0, 0)
    return [Detector(spec, (low + high) / 2) for low, high in itertools.pairwise(edges)]


def _walk(detector: Detector, start: float, stop: float) -> Iterator[float]:
    """Steps towards `stop`, short enough to follow f on the scale of the resolution."""
    x, direction = start, np.sign(stop - start)
    while True:
        step = np.clip(detector.calibrated_width(x) / 5, 0.05 * x, 0.25 * x)
        x += direction * step
        if direction * (stop - x) < step / 3:
            return
        yield x


def _supported(detector: Detector, points: Floats) -> list[float]:
    """`points`, with more below, between and above them, where the calibration needs f."""
    first, last = points[0], points[-1]
    low, high = detector.domain(points)
    # Below a fifth of σ the response is so wide that its axis no longer resolves it.
    low = max(low, float(detector.spread(first)) / 5, first / 50)
    low = max(low, first - _SUPPORT_SIGMAS * detector.calibrated_width(first) - 0.2 * first)
    high = min(high, 1.2 * last + _SUPPORT_SIGMAS * detector.calibrated_width(last))
    support = [*_walk(detector, first, min(low, first)), *_walk(detector, last, high)]
    for left, right in itertools.pairwise(points):
        if right > 1.25 * left:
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
    spec: ModelSpec, regions: Regions, jets: int, points: Floats, bins: Sequence[float] | None
) -> tuple[Binning, Ints]:
    """The cells, and the jets to draw in each: `jets` per narrow bin, or per bin of `bins`."""
    if bins is None:
        binning, sampled = narrow_bins(Detector(spec), points, regions)
        return binning, sampled * jets
    if bins[0] <= 0:
        raise JetcalError("bins: toy jets need edges above zero")
    binning = given_binning(bins, regions)
    counts = []
    for start, stop in binning.bins or ():
        level = spec.spectrum.cumulative(np.array(binning.edges[start : stop + 1]))
        counts.append(np.diff(np.rint(jets * (level - level[0]) / (level[-1] - level[0]))))
    return binning, np.concatenate(counts).astype(np.int64)
