"""Histograms of format 1, which had no unweighted counts and no tables of weights and values."""

import numpy as np

from jetcal.base.arrays import Floats, Ints
from jetcal.kernels import fill, spectrum
from jetcal.kernels.axis import BINS
from jetcal.response.binning import Binning
from jetcal.response.distributions import ratio
from jetcal.response.histogram import PackedHistogram, table_shapes

_OLD_SUMS, _OLD_W4 = 13, 3


def from_format_1(
    binning: Binning, index: Ints, contents: Floats, old_sums: Floats, old_spectrum: Floats
) -> PackedHistogram:
    """The weighted contents stay as they are.

    Each cell's effective jets stand in for its unweighted ones, which is exact if the weights in
    it are equal.
    """
    tables = {name: np.zeros(shape) for name, shape in table_shapes(binning).items()}
    del tables["stored_spectrum"], tables["weight_octaves"]
    sums = tables["sums"].reshape(-1, fill.SUMS)
    sums[:, : fill.X] = np.delete(old_sums.reshape(-1, _OLD_SUMS), _OLD_W4, axis=1)
    if not old_spectrum.any():  # Toy jets, which still have none of the rest.
        packed = np.column_stack([contents, np.zeros(len(index))])
        return PackedHistogram(index, packed, {"sums": tables["sums"]})

    cell, sizes = index // BINS, np.abs(contents[:, 0])
    total_size = np.bincount(cell, sizes, len(sums)).astype(np.float64)
    per_weight = np.nan_to_num(ratio(total_size, sums[:, fill.W2]))
    # Rounding the running total keeps the quantiles, where rounding each bin would not.
    jets = np.diff(np.rint(np.cumsum(sizes * per_weight[cell])), prepend=0)
    means = np.nan_to_num(ratio(sums[:, [fill.WX, fill.WX2, fill.WR, fill.WR2]], sums[:, [fill.W]]))
    sums[:, fill.X :] = means * np.bincount(cell, jets, len(sums))[:, None]

    lost_size = np.abs(sums[:, fill.LOST_W])
    by_cell = {
        fill.SLICE_JETS: sums[:, fill.JETS] + sums[:, fill.LOST_JETS],
        fill.SLICE_W: sums[:, fill.W] + sums[:, fill.LOST_W],
        fill.SLICE_ABS_W: total_size + lost_size,
        fill.SLICE_W2: sums[:, fill.W2] + sums[:, fill.LOST_W2],
    }
    for column, values in by_cell.items():
        tables["weight_slices"][:, 0, column] = values.reshape(-1, binning.cells).sum(axis=0)
    has_pairs = per_weight > 0
    sums[has_pairs, fill.LOST_JETS] = np.rint(lost_size * per_weight)[has_pairs]

    tables["spectrum"] = old_spectrum.reshape(-1, spectrum.BINS)
    positive = tables["spectrum"].sum(axis=0)[1:]
    tables["reco_values"][1, 1:] = np.column_stack([positive, positive * spectrum.EDGES])
    return PackedHistogram(index, np.column_stack([contents, jets]), tables)
