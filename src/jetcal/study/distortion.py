"""Bins whose closure or resolution the frozen factor distorts.

Beyond the fitted range the default calibration keeps z / y, so its slope jumps at the ends unless
the response is flat there. Jets of the outer bins fluctuate across that kink.
"""

from collections.abc import Sequence

import numpy as np

from jetcal.base.arrays import Bools
from jetcal.calibration.curve import Curve
from jetcal.response.binning import Span
from jetcal.response.estimators.estimator import Estimates
from jetcal.response.region_response import RegionResponse
from jetcal.theory.transform_histograms import transform_histograms

# Changes below the usual aims for closure and for resolution, or below two errors, are not marked.
_NOTABLE_CLOSURE = 0.01
_NOTABLE_RESOLUTION = 0.1
_ERRORS = 2


def distorted_bins(
    response: RegionResponse, spans: Sequence[Span], curve: Curve, frozen: Estimates
) -> Bools:
    """Where the same jets come out differently if the curve is continued with its last slope.

    `frozen` is what `spans` measure once the cells are carried through `curve`.
    """
    if curve.extrapolation == "linear":
        return np.zeros(len(spans), dtype=bool)
    linear = curve.continued()
    continued = response.measure(
        spans, transform_histograms(response.cells, response.binning, linear), linear.inverse
    )
    in_closure = np.maximum(_NOTABLE_CLOSURE, _ERRORS * frozen.centre_error)
    in_resolution = np.maximum(_NOTABLE_RESOLUTION * continued.width, _ERRORS * frozen.width_error)
    changed = (np.abs(frozen.centre - continued.centre) > in_closure) | (
        np.abs(frozen.width - continued.width) > in_resolution
    )
    return np.asarray(changed & frozen.usable)
