"""Figures of a study. Each function takes results and returns a matplotlib figure.

`region` numbers the `by` bins from 0, the last variable running fastest. By default the region
with the most data is drawn.
"""

from jetcal.report.plots.curves import response
from jetcal.report.plots.features import closure_against, steps
from jetcal.report.plots.measured import closure, efficiency, resolution
from jetcal.report.plots.overview import closure_map
from jetcal.report.plots.shapes import distributions

__all__ = [
    "closure",
    "closure_against",
    "closure_map",
    "distributions",
    "efficiency",
    "resolution",
    "response",
    "steps",
]
