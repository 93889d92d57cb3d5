"""Figures of a study. Each function takes results and returns a matplotlib figure.

`region` numbers the `by` bins from 0, the last variable running fastest. By default the region
with the most data is drawn. Every function takes `ax` and `label`.
"""

from jetcal.report.plots.calibration import correction, offset, response_against_eta, uncertainty
from jetcal.report.plots.cells import eta_closure, mass_closure
from jetcal.report.plots.curves import response
from jetcal.report.plots.features import closure_against, steps
from jetcal.report.plots.measured import closure, efficiency, resolution
from jetcal.report.plots.overview import closure_map
from jetcal.report.plots.samples import flavours, stored_correction
from jetcal.report.plots.shapes import distributions
from jetcal.report.plots.tails import tails

__all__ = [
    "closure",
    "closure_against",
    "closure_map",
    "correction",
    "distributions",
    "efficiency",
    "eta_closure",
    "flavours",
    "mass_closure",
    "offset",
    "resolution",
    "response",
    "response_against_eta",
    "steps",
    "stored_correction",
    "tails",
    "uncertainty",
]
