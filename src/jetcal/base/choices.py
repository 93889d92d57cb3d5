"""The named choices of a study. Nothing heavy is imported, so that `--help` can list them."""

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
