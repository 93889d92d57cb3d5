"""Response histograms by region and truth cell. They add, in any order."""

import math
import mmap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from jetcal.base.arrays import Floats, Ints, flat_floats
from jetcal.kernels import fill, spectrum
from jetcal.kernels.axis import BINS
from jetcal.kernels.locate import Indices
from jetcal.response.binning import Binning
from jetcal.response.distributions import Distributions
from jetcal.response.weights import TruthWeights


def table_shapes(binning: Binning) -> dict[str, tuple[int, ...]]:
    """The arrays of sums that may go with a histogram. `ResponseHistogram` describes them."""
    regions = binning.regions.count
    return {
        "sums": (regions, binning.cells, fill.SUMS),
        "weight_slices": (binning.cells, fill.SLICES, fill.SLICE_SUMS),
        "weight_octaves": (binning.cells, fill.OCTAVES),
        "spectrum": (regions, spectrum.BINS),
        "reco_values": (2, spectrum.BINS, 2),
        "stored_spectrum": (regions, spectrum.BINS, 3),
    }


@dataclass(frozen=True)
class PackedHistogram:
    """A histogram without its empty bins, as it is stored and sent between processes.

    `contents` has Σw, Σw² and the number of jets for each bin in `index`. Tables that were never
    filled are left out.
    """

    index: Ints
    contents: Floats
    tables: Mapping[str, Floats]

    def __add__(self, other: "PackedHistogram") -> "PackedHistogram":
        index = np.concatenate([self.index, other.index])
        order = np.argsort(index, kind="stable")
        starts = np.flatnonzero(np.diff(index[order], prepend=-1))
        contents = np.concatenate([self.contents, other.contents])[order]
        added = np.add.reduceat(contents, starts) if len(starts) else contents
        tables = dict(self.tables)
        for name, values in other.tables.items():
            tables[name] = tables[name] + values if name in tables else values
        return PackedHistogram(index[order][starts], added, tables)


def _sparse_zeros(shape: tuple[int, ...], kind: type) -> NDArray[Any]:
    """Zeros that take memory only where they are written to. With many regions, most never are.

    NumPy would ask for huge pages, of which one write fills 2 MB.
    """
    size = math.prod(shape) * np.dtype(kind).itemsize
    return np.ndarray(shape, kind, mmap.mmap(-1, size, access=mmap.ACCESS_COPY))


def _added(by_region: NDArray[Any], regions: int | Ints) -> Floats:
    """The sum over some regions, without the copy of them all that indexing would make."""
    total = np.zeros(by_region.shape[1:])
    for region in np.atleast_1d(regions):
        total += by_region[region]
    return total


class ResponseHistogram:
    """The response reco / truth of weighted jets.

    Attributes
    ----------
    contents
        Indexed by region, cell and response bin, and then by Σw or Σw².
    jets
        The same without weights. Toy jets leave it empty.
    """

    def __init__(self, binning: Binning) -> None:
        self.binning = binning
        shape = (binning.regions.count, binning.cells, BINS)
        self.contents: Floats = _sparse_zeros((*shape, 2), np.float64)
        self.jets = _sparse_zeros(shape, np.uint32)
        self._tables: dict[str, Floats] = {}
        self._edges = np.array(binning.edges)
        self._guesses = fill.cell_guesses(self._edges)
        self.sums = self._table("sums")

    def _table(self, name: str) -> Floats:
        if name not in self._tables:
            self._tables[name] = np.zeros(table_shapes(self.binning)[name])
        return self._tables[name]

    @property
    def spectrum(self) -> Floats:
        """For each region, the number of jets by reco value. A threshold shows as an edge in it."""
        return self._table("spectrum")

    @property
    def reco_values(self) -> Floats:
        """The number and the sum of reco values by sign and size, in which placeholders show."""
        return self._table("reco_values")

    @property
    def stored_spectrum(self) -> Floats | None:
        """The spectrum of the value that the ntuple's jets were cut on, if that is known."""
        return self._tables.get("stored_spectrum")

    @property
    def is_toy(self) -> bool:
        """Whether the jets were sampled from a toy model, which fills no weights and no spectra."""
        return not self._table("weight_slices").any()

    def truth_weights(self) -> TruthWeights:
        """How the weights depend on truth. Valid until more jets are added."""
        return TruthWeights(self._table("weight_slices"), self._table("weight_octaves"))

    def fill(self, truth: Floats, reco: Floats, weight: Floats, region: Indices) -> Ints:
        """Add jets, of which those with a NaN `reco` are unmatched. Returns the cut flow."""
        fates = np.zeros(fill.FATES, np.int64)
        slices_per_unit = fill.SLICES / np.diff(self._edges)
        fill.fill(
            flat_floats(truth),
            flat_floats(reco),
            flat_floats(weight),
            region,
            self._edges,
            self._guesses,
            slices_per_unit,
            self.binning.scale,
            self.contents,
            self.jets,
            self.sums,
            self._table("weight_slices"),
            self._table("weight_octaves"),
            fates,
        )
        return fates

    def fill_spectra(
        self, reco: Floats, stored: Floats | None, weight: Floats, region: Indices
    ) -> None:
        """Add raw jets, whatever their truth value, to the spectra."""
        reco = flat_floats(reco)
        weight = flat_floats(weight)
        spectrum.count_reco(reco, weight, region, self.spectrum, self.reco_values)
        if stored is not None:
            table = self._table("stored_spectrum")
            spectrum.count_stored(flat_floats(stored), reco, weight, region, table)

    def fill_counted(
        self, region: int, cell: int, counts: Ints, moments: Floats, drawn: int
    ) -> None:
        """Add toy jets that the sampler has already histogrammed.

        Of `drawn` jets of weight 1, those in `counts` passed the threshold. `moments` are their Σx,
        Σx², Σr and Σr².
        """
        jets = counts.sum()
        x, x2, r, r2 = moments
        self.contents[region, cell] += counts[:, None]
        sums = self.sums[region, cell]
        sums[[fill.JETS, fill.W, fill.W2]] += jets
        sums[[fill.WX, fill.WX2, fill.WR, fill.W2R, fill.WR2, fill.W2R2]] += x, x2, r, r, r2, r2
        sums[[fill.LOST_JETS, fill.LOST_W, fill.LOST_W2]] += drawn - jets

    def cells(self, regions: int | Ints) -> Distributions:
        """The distribution in each truth cell of one region or of several, with their weights."""
        contents = _added(self.contents, regions)
        sums = _added(self.sums, regions)
        return Distributions.on_response_axis(
            contents[..., 0], contents[..., 1], sums, self.binning.scale
        )

    def unweighted_cells(self, regions: int | Ints) -> Distributions:
        """As `cells`, with every weight set to 1."""
        if self.is_toy:
            return self.cells(regions)
        counts = _added(self.jets, regions)
        sums = _added(self.sums, regions)
        sums[:, [fill.JETS, fill.W, fill.W2]] = counts.sum(axis=1, keepdims=True)
        sums[:, [fill.WX, fill.WX2, fill.WR, fill.WR2]] = sums[:, fill.X :]
        sums[:, [fill.W2R, fill.W2R2]] = sums[:, [fill.R, fill.R2]]
        sums[:, [fill.LOST_W, fill.LOST_W2]] = sums[:, [fill.LOST_JETS]]
        return Distributions.on_response_axis(counts, counts, sums, self.binning.scale)

    def flattened_cells(self, regions: int | Ints) -> Distributions:
        """As `cells`, with the truth spectrum divided out; see `response.weights`."""
        weights = self.truth_weights()
        cells = self.cells(regions).reweighted(1 / weights.mean)
        return cells.with_rows(weights.of_truth_alone, self.unweighted_cells(regions))

    def pack(self) -> PackedHistogram:
        contents = self.contents.reshape(-1, 2)
        jets = self.jets.reshape(-1)
        index = np.flatnonzero((contents[:, 1] > 0) | (jets > 0))
        tables = {name: values.copy() for name, values in self._tables.items()}
        return PackedHistogram(index, np.column_stack([contents[index], jets[index]]), tables)

    def __iadd__(self, other: PackedHistogram) -> Self:
        self.contents.reshape(-1, 2)[other.index] += other.contents[:, :2]
        self.jets.reshape(-1)[other.index] += other.contents[:, 2].astype(np.uint32)
        for name, values in other.tables.items():
            self._table(name)[...] += values
        return self
