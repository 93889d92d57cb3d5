"""Response histograms by region and truth cell. They add, in any order."""

from dataclasses import dataclass
from typing import Any, Self

import boost_histogram as bh
import numpy as np

from jetcal.base.arrays import Floats, Ints, flat_floats
from jetcal.base.errors import JetcalError
from jetcal.kernels import fill
from jetcal.kernels.axis import BINS, response_edges
from jetcal.kernels.locate import Indices
from jetcal.response.binning import Binning
from jetcal.response.distributions import Distributions


@dataclass(frozen=True)
class PackedHistogram:
    """A histogram without its empty bins, as it is stored and sent between processes."""

    index: Ints
    contents: Floats
    sums: Floats
    spectrum: Floats

    def __add__(self, other: "PackedHistogram") -> "PackedHistogram":
        index = np.concatenate([self.index, other.index])
        order = np.argsort(index, kind="stable")
        starts = np.flatnonzero(np.diff(index[order], prepend=-1))
        contents = np.concatenate([self.contents, other.contents])[order]
        added = np.add.reduceat(contents, starts) if len(starts) else contents
        sums, spectrum = self.sums + other.sums, self.spectrum + other.spectrum
        return PackedHistogram(index[order][starts], added, sums, spectrum)


class ResponseHistogram:
    """The response reco / truth of weighted jets.

    Attributes
    ----------
    histogram
        A `boost_histogram.Histogram` with weighted storage over response, truth and region.
    sums
        Exact sums for each region and cell, from which means are taken.
    spectrum
        For each region, the number of jets by reco value, in which thresholds show.
    """

    def __init__(self, binning: Binning) -> None:
        self.binning = binning
        regions = binning.regions.count
        self.histogram = bh.Histogram(
            bh.axis.Variable(response_edges() * binning.scale),
            bh.axis.Variable(binning.edges, underflow=False, overflow=False),
            bh.axis.Integer(0, regions, underflow=False, overflow=False),
            storage=bh.storage.Weight(),
        )
        self.sums = np.zeros((regions, binning.cells, fill.SUMS))
        self.spectrum = np.zeros((regions, fill.SPECTRUM_BINS))
        self._edges = np.array(binning.edges)
        self._guesses = fill.cell_guesses(self._edges)

    @property
    def contents(self) -> Floats:
        """The histogram's own memory, indexed by region, cell, response bin, and w or w²."""
        view: Any = np.asarray(self.histogram.view(flow=True)).T
        shape = (self.binning.regions.count, self.binning.cells, BINS, 2)
        return np.asarray(view.view(np.float64).reshape(shape))

    def fill(self, truth: Floats, reco: Floats, weight: Floats, region: Indices) -> Ints:
        """Add jets, of which a NaN `reco` has no match, and count what became of them."""
        fates = np.zeros(fill.FATES, np.int64)
        jets = (flat_floats(truth), flat_floats(reco), flat_floats(weight), region)
        cells = (self._edges, self._guesses, self.binning.scale)
        fill.fill(*jets, *cells, self.contents, self.sums, self.spectrum, fates)
        return fates

    def fill_counted(
        self, region: int, cell: int, counts: Ints, moments: Floats, drawn: int
    ) -> None:
        """Add `drawn` jets of weight 1, of which `counts` survived with Σx, Σx², Σr and Σr²."""
        jets, (x, x2, r, r2) = counts.sum(), moments
        self.contents[region, cell] += counts[:, None]
        sums = self.sums[region, cell]
        sums[[fill.JETS, fill.W, fill.W2, fill.W4]] += jets
        sums[[fill.WX, fill.WX2, fill.WR, fill.W2R, fill.WR2, fill.W2R2]] += x, x2, r, r, r2, r2
        sums[[fill.LOST_JETS, fill.LOST_W, fill.LOST_W2]] += drawn - jets

    def cells(self, region: int) -> Distributions:
        """The distribution in each truth cell of one region."""
        contents = self.contents[region]
        return Distributions.on_response_axis(
            contents[..., 0], contents[..., 1], self.sums[region], self.binning.scale
        )

    def all_regions(self) -> Distributions:
        """The distribution in each truth cell, whatever the region."""
        contents = self.contents.sum(axis=0)
        return Distributions.on_response_axis(
            contents[..., 0], contents[..., 1], self.sums.sum(axis=0), self.binning.scale
        )

    def pack(self) -> PackedHistogram:
        contents = self.contents.reshape(-1, 2)
        index = np.flatnonzero(contents[:, 1] > 0)
        return PackedHistogram(index, contents[index], self.sums.copy(), self.spectrum.copy())

    def __iadd__(self, other: "ResponseHistogram | PackedHistogram") -> Self:
        if isinstance(other, PackedHistogram):
            self.contents.reshape(-1, 2)[other.index] += other.contents
        elif other.binning == self.binning:
            self.histogram += other.histogram
        else:
            raise JetcalError("histograms with different binnings cannot be added")
        self.sums += other.sums
        self.spectrum += other.spectrum
        return self
