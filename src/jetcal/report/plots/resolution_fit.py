"""The fitted resolution as a line."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from jetcal.base.arrays import Floats
from jetcal.calibration.chain import Chain

RESOLUTION_FIT = "N ⊕ S ⊕ C fit"

_TYPICAL_JETS = 200


def draw_resolution_fit(
    axes: Axes, chain: Chain, span: Floats, fixed: Mapping[str, float], colour: str
) -> bool:
    """Average over typical jets in the variables that are not `fixed`. False if there is no fit."""
    if chain.resolution is None:
        return False
    x = np.geomspace(span.min(), span.max(), 60)
    variables = chain.typical_variables(x, None, _TYPICAL_JETS)
    variables |= {key: np.full(len(x) * _TYPICAL_JETS, value) for key, value in fixed.items()}
    widths = chain.resolution_and_error(np.repeat(x, _TYPICAL_JETS), variables)[0]
    means = np.ma.exp(np.ma.masked_invalid(np.log(widths)).reshape(len(x), -1).mean(axis=1))
    if means.count() < len(x):
        return False
    axes.plot(x, means.data, color=colour, linewidth=4, alpha=0.3, zorder=1)
    return True
