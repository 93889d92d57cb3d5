"""``python -m jetcal.kernels.precompile`` fills the cache with the kernels of every fit.

A first run starts this beside itself, and meanwhile compiles those that read or sample the jets.
"""

from typing import Any

from numba import types

from jetcal.kernels import binned, core_fit, piecewise

if __name__ == "__main__":
    row = types.float64[::1]
    rows = types.float64[:, ::1]
    number = types.float64
    frozen_row = row.copy(readonly=True)
    # In the reverse of the order in which a study needs them, so that the two meet in the middle.
    signatures: list[tuple[Any, tuple[Any, ...]]] = [
        (core_fit.fit_cores, (row, rows, rows, number, row, rows, rows)),
        (piecewise.invert, (row, row, row, rows, frozen_row, row)),
        (piecewise.evaluate, (row, row, rows, frozen_row, row)),
        (binned.cumulative, (row, rows, rows, rows)),
        (binned.quantiles, (row, rows, rows, row, rows)),
    ]
    for kernel, signature in signatures:
        kernel.compile(signature)
