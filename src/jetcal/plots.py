"""Figures of a study. Each function takes results and returns a matplotlib figure.

`region` numbers the `by` bins from 0, the last variable running fastest. By default the region
with the most data is drawn.
"""

from jetcal.output.plots.curves import response
from jetcal.output.plots.measured import closure, efficiency, resolution
from jetcal.output.plots.overview import closure_map
from jetcal.output.plots.shapes import distributions

__all__ = ["closure", "closure_map", "distributions", "efficiency", "resolution", "response"]
