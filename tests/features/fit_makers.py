"""Jets and terms for the tests of the parts of a fit."""

import numpy as np

from jetcal.calibration.feature_axis import FeatureAxis
from jetcal.calibration.surface import SurfaceGrid
from jetcal.features.model import FitJets
from jetcal.features.term import Term


def fit_jets(rng, size):
    """With two features that say much the same, and pulls of unit width."""
    x, a = np.exp(rng.uniform(3, 5, size)), rng.uniform(0, 1, size)
    ones = np.ones(size)
    return FitJets(
        reco=x * rng.normal(1, 0.1, size),
        argument=x,
        centre=x,
        width=0.1 * x,
        weight=ones,
        region=np.zeros(size, np.int32),
        variables={"a": a, "b": np.clip(rng.normal(a, 0.2), 0, 1)},
        floor=-np.inf * ones,
        ceiling=np.inf * ones,
        clearance=ones,
    )


def terms_in_a_and_b():
    a, b = (FeatureAxis(name, np.linspace(0, 1, 4)) for name in "ab")
    return [Term(SurfaceGrid(10, 5, *axes), regions=1) for axes in ((a,), (b,), (a, b))]
