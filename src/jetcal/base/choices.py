"""The names that users choose from. Nothing heavy is imported, so that `--help` can list them."""

from typing import Annotated

from jetcal.base.options import one_of

ESTIMATORS = ("mean", "median", "mode", "peak")
"""Each is a module of `jetcal.response.estimators`."""

METHODS = ("plain", "iterated", "corrected", "exact")
MODELS = ("paper", "linear", "cuberoot", "calorimeter", "pileup", "tabulated")
"""Each is a file of `data/models`."""

EXTRAPOLATIONS = ("constant", "linear")

EstimatorName = Annotated[str, one_of(*ESTIMATORS)]
MethodName = Annotated[str, one_of(*METHODS)]
Extrapolation = Annotated[str, one_of(*EXTRAPOLATIONS)]
Outside = Annotated[str, one_of("raw", "nearest")]


FLAVOUR = "flavour"
"""The variable that holds the PDG code of a jet's parton. Its sign is ignored."""

FLAVOUR_GROUPS = {"uds": (1, 2, 3), "c": (4,), "b": (5,), "g": (21,)}


UNITS_PER_GEV = {"MeV": 1000.0, "TeV": 1e-3, "GeV": 1.0}

LARGEST_MEDIAN_IN_GEV = 5000.0
"""No collider sample has half of its jets above this many GeV, so a larger median is in MeV."""
