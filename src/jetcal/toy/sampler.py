"""Toy jets drawn cell by cell, in blocks with random streams of their own."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jetcal.base.arrays import Floats, Ints
from jetcal.kernels import sample
from jetcal.kernels.axis import BINS
from jetcal.kernels.random import seed_lanes
from jetcal.response.binning import Binning
from jetcal.toy.detector import Detector
from jetcal.toy.layout import region_detectors
from jetcal.toy.model import Spec

BLOCK_JETS = 1 << 23

_QUADRATURE = np.polynomial.legendre.leggauss(5)
_KERNEL_SHAPES = {"gaussian": sample.GAUSSIAN, "lognormal": sample.LOG_NORMAL}


@dataclass(frozen=True)
class Block:
    """Block number `index` of a cell's jets."""

    region: int
    cell: int
    index: int
    entries: int


@dataclass(frozen=True)
class Sampler:
    """Draws `jets[cell]` jets in every region. Samples of different `stream` are independent."""

    spec: Spec
    binning: Binning
    jets: Ints
    seed: int
    stream: int

    @cached_property
    def detectors(self) -> Sequence[Detector]:
        return region_detectors(self.spec, self.binning.regions)

    def blocks(self) -> list[Block]:
        for detector in self.detectors:
            detector.check(np.array(self.binning.edges))
        return [
            Block(region, cell, index, min(BLOCK_JETS, jets - start))
            for region in range(len(self.detectors))
            for cell, jets in enumerate(self.jets.tolist())
            for index, start in enumerate(range(0, jets, BLOCK_JETS))
        ]

    def truth(self, cell: int, probabilities: Floats) -> Floats:
        """Quantiles of the truth spectrum inside a cell."""
        low, high = self.binning.edges[cell : cell + 2]
        return self.spec.spectrum.quantiles(low, high, probabilities)

    def draw(
        self, block: Block, limits: Floats, layout: Ints, pieces: Floats
    ) -> tuple[Ints, Floats]:
        """Counts and sums of the raw response, then of that after each tabulated calibration."""
        detector = self.detectors[block.region]
        x = self.truth(block.cell, sample.STRATA)
        counts = np.zeros((len(limits) + 1, BINS), np.int64)
        sums = np.zeros((len(limits) + 2, 2))
        sample.sample_and_fill(
            seed_lanes(self.seed, self.stream, block.region, block.cell, block.index),
            block.entries,
            x.astype(np.float32),
            (detector.location(x) / x).astype(np.float32),
            (detector.spread(x) / x).astype(np.float32),
            _KERNEL_SHAPES.get(detector.shape, sample.TABULATED),
            sample.shape_table(detector.fluctuations(float(x.mean()), sample.SHAPE_GRID)),
            -math.inf if self.spec.threshold is None else self.spec.threshold,
            limits,
            layout,
            pieces,
            sample.room_for_sampling(),
            counts,
            sums,
        )
        return counts, np.hstack([np.tile(sums[0], (len(counts), 1)), sums[1:]])

    def expected_shares(
        self, region: int, cell: int, edges: Floats, curve: Callable[[Floats], Floats]
    ) -> Floats:
        """The fraction of a cell's jets whose response after curve⁻¹ falls in each bin."""
        nodes, node_weights = _QUADRATURE
        x = self.truth(cell, (nodes + 1) / 2)[:, None]
        detector = self.detectors[region]
        lost = np.zeros_like(x)
        if self.spec.threshold is not None:
            lost = detector.probability_below(x, np.full_like(x, self.spec.threshold))
        below = np.maximum(detector.probability_below(x, curve(edges * x)), lost)
        shares = node_weights @ np.diff(below, prepend=lost, append=1)
        return np.asarray(shares / max(shares.sum(), 1e-300))
