"""From the surface that is fitted in pileup to the step that takes pileup off.

The fit knows how jets change within the sample's own range of pileup and of truth. The step has to
reach zero pileup, and softer jets. It gets there in straight lines.
"""

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.errors import JetcalError
from jetcal.base.findings import Finding
from jetcal.calibration.feature_axis import FeatureAxis
from jetcal.calibration.steps.offset import PILEUP_IN_JET
from jetcal.calibration.surface import SurfaceGrid
from jetcal.features.term import make_invertible

# The range of pileup leaves out this share of the jets at each end. The offset is nearly linear in
# it, so it needs few knots.
_TAIL_SHARE = 0.005
_FITTED_INTERVALS = 3
# The knots of the step, as shares of that range. The first three are close, so that the line to
# zero joins at the very end of it: a sample with quiet events shows that the offset bends there.
_STORED_KNOTS = np.array([0, 0.02, 0.04, 0.15, 0.3, 0.5, 0.75, 1])
# The line goes on to this many times the top of the range, and the offset is held from there.
_REACH = 3.0
# Beyond the range its slope is taken to be uncertain by this much, in GeV for each GeV of
# rho × area. The slope itself is between 0 and 1.
_SLOPE_DOUBT = 0.2
# A jet stays its offset above zero down to this many halvings below the fitted range. Only the
# softer ones, which pileup alone could make, get a frozen factor.
_OCTAVES_BELOW = 3
# There is a warning if zero lies this many standard deviations below the mean of rho.
_LONG_REACH = 3.0


def check_range_of_rho(rho: Floats) -> None:
    rho = rho[np.isfinite(rho)]
    if not len(rho) or not np.ptp(np.quantile(rho, [_TAIL_SHARE, 1 - _TAIL_SHARE])) > 0:
        raise JetcalError(
            "offset: rho is the same for all jets, or nearly all, so the offset cannot be fitted; "
            "use a sample with a range of pileup, or leave out offset"
        )


def pileup_axis(pileup: Floats) -> FeatureAxis:
    """The knots of the fit, over the sample's own range of rho × area."""
    pileup = pileup[np.isfinite(pileup)]
    low, high = np.quantile(pileup if len(pileup) else 0.0, [_TAIL_SHARE, 1 - _TAIL_SHARE])
    if not high > max(low, 0):
        raise JetcalError(
            "offset: rho × area is not above zero, so the offset cannot be fitted; "
            "check the branches of rho and area, or leave out offset"
        )
    return FeatureAxis(PILEUP_IN_JET, np.linspace(max(low, 0), high, _FITTED_INTERVALS + 1))


def reach_warnings(rho: Floats, axis: FeatureAxis) -> list[Finding]:
    rho = rho[np.isfinite(rho)]
    if rho.mean() < _LONG_REACH * rho.std():
        return []
    low, high = np.quantile(rho, [_TAIL_SHARE, 1 - _TAIL_SHARE])
    return [
        Finding(
            "no_quiet_events",
            f"the sample has no quiet events: the offset is fitted at rho {low:.3g} to "
            f"{high:.3g} GeV and extrapolated to zero, so L1FastJet is uncertain by "
            f"{_SLOPE_DOUBT * axis.breaks[0]:.2g} GeV or more. The whole calibration holds "
            "within that range of rho; for others, add events with less pileup",
        )
    ]


def _along_pileup(fitted: FeatureAxis, coefficients: Floats, pileup: Floats) -> Floats:
    """The coefficients in eta and x at these values of rho × area, held within the range."""
    basis = fitted.basis(np.clip(pileup, fitted.breaks[0], fitted.breaks[-1]))[:-1]
    return np.tensordot(basis, coefficients, 1)


def _continued_in_pileup(
    fitted: FeatureAxis, values: Floats, errors: Floats
) -> tuple[FeatureAxis, Floats, Floats]:
    """The axis from zero to the reach, with the `values` of f and their `errors` on it.

    Both straight lines have the mean slope of the range, which is known far better than the slope
    at its ends.
    """
    low, high = fitted.breaks[[0, -1]]
    inner = low + (high - low) * _STORED_KNOTS
    # A first knot very near zero would only make a sliver of an interval.
    inner = inner[1:] if low < inner[1] - low else inner
    axis = FeatureAxis(PILEUP_IN_JET, np.concatenate([[0], inner, [_REACH * high]]))
    pileup = axis.positions
    # The outer intervals are straight if their four coefficients lie on a line.
    joins = pileup[[3, -4]]
    slope = np.diff(_along_pileup(fitted, values, joins), axis=0) / np.diff(joins)
    held = np.clip(pileup, *joins)
    continued = _along_pileup(fitted, values, held) + slope * (pileup - held)[:, None, None]

    lever = np.maximum(np.abs(2 * pileup - low - high) / (high - low), 1)[:, None, None]
    beyond = np.abs(pileup - np.clip(pileup, low, high))[:, None, None]
    doubts = np.hypot(_along_pileup(fitted, errors, pileup) * lever, _SLOPE_DOUBT * beyond)
    return axis, np.vstack([continued, values[-1:]]), np.vstack([doubts, errors[-1:]])


def offset_surface(
    grid: SurfaceGrid, coefficients: Floats, errors: Floats, positive: bool
) -> tuple[SurfaceGrid, Floats, Floats]:
    """The grid, the coefficients and the errors of the step, from those of the fit.

    In the fit, x is the value of a jet at average pileup. In the step it is that with none, and
    f = x + offset. Beyond the fitted range of x the offset stays what it is at the end.
    """
    axis, values, doubts = _continued_in_pileup(
        grid.first, coefficients[0], errors[0] * grid.positions
    )
    start = grid.start / 2**_OCTAVES_BELOW
    own = SurfaceGrid(start, grid.octaves + _OCTAVES_BELOW, axis, grid.second)
    offsets, own_errors = np.empty((2, 1, *own.shape))
    for j, k in np.ndindex(values.shape[:2]):
        without_pileup = np.maximum.accumulate(values[0, k])
        # The second coefficient stands for the softest jets of the fit, and the first for none.
        held = np.maximum(own.positions, without_pileup[1])
        offsets[0, j, k] = np.interp(held, without_pileup, values[j, k] - values[0, k])
        own_errors[0, j, k] = np.interp(own.positions, without_pileup, doubts[j, k])
    # Where a negative offset would take f below zero, the softest jets are the ones to give way.
    importance = np.broadcast_to(own.positions**4, offsets.shape)
    rising = make_invertible(own.positions + offsets, own, importance, positive)
    return own, rising, own_errors / own.positions
