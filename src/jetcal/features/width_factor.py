"""A factor on the resolution that follows narrow structure in eta, such as a gap.

A width takes many jets to measure, so a narrow bin in eta has too few for several points in truth
and pileup. Here each jet is divided by the width that it is expected to have, and all are pooled.
"""

from dataclasses import dataclass

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.calibration.feature_axis import FeatureAxis
from jetcal.features.influence import Influence
from jetcal.features.roughness import Roughness
from jetcal.features.term import TYPICAL_WIDTH_EFFECT

# The jets are read this often, and the smoothness is adjusted this often in between.
_STEPS = 4
_UPDATES = 4


@dataclass(frozen=True)
class WidthFactor:
    """The logarithm of the factor and its variance, at each of `eta`. It averages to zero."""

    eta: Floats
    log_factor: Floats
    variance: Floats

    def __call__(self, eta: Floats) -> Floats:
        return np.asarray(np.exp(np.interp(eta, self.eta, self.log_factor)))


def fit_width_factor(
    axis: FeatureAxis, eta: Floats, pulls: Floats, weight: Floats, influence: Influence
) -> WidthFactor:
    """Scoring steps for the width's equation, Σ w score(pull / factor) = 0, in each interval.

    The prior is that of a surface along a feature, and adapts in the same way.
    """
    nodes = axis.breaks
    factor = WidthFactor(nodes, np.zeros(len(nodes)), np.zeros(len(nodes)))
    if not weight.sum() > 0:
        return factor
    node = np.searchsorted((nodes[1:] + nodes[:-1]) / 2, eta)
    effective = weight * weight.sum() / (weight @ weight)
    information = np.maximum(np.bincount(node, effective, len(nodes)), 0)
    information *= influence.width_information
    at_nodes = axis.basis(nodes)[:-1]
    roughness = Roughness.along_feature(axis)
    # The level is left to the fit of the formula, so it is taken out of every shape here.
    shares = information / information.sum()
    at_nodes = TYPICAL_WIDTH_EFFECT * (at_nodes - shares @ at_nodes)
    level = 0.0
    for _ in range(_STEPS):
        scores = influence.width_score(pulls / (factor(eta) * np.exp(level)))
        summed = np.bincount(node, effective * scores, len(nodes))
        level += summed.sum() / information.sum()
        target = summed + information * factor.log_factor
        for _ in range(_UPDATES):
            shapes, on_rows = roughness.modes()
            design = at_nodes @ shapes
            identity = np.eye(design.shape[1])
            covariance = np.linalg.inv(design.T * information @ design + identity)
            amplitudes = covariance @ (target @ design)
            learnt = ((on_rows @ (identity - covariance)) * on_rows).sum(axis=1)
            roughness.adjust(np.maximum(learnt, 0), (on_rows @ amplitudes) ** 2)
        variance = ((design @ covariance) * design).sum(axis=1)
        factor = WidthFactor(nodes, design @ amplitudes, variance)
    return factor
