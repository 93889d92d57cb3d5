"""What can be said of a measurement in one bin."""

OK = "ok"
RECOVERED = "recovered"
EMPTY = "empty"
TOO_FEW_JETS = "too_few_jets"
NEGATIVE_WEIGHT = "negative_weight"
OFF_AXIS = "off_axis"
FIT_FAILED = "fit_failed"
THRESHOLD = "threshold"
SATURATED = "saturated"
NOISE = "noise"

USABLE = (OK, RECOVERED)

MEANINGS = {
    OK: "measured",
    RECOVERED: "cut by the reco threshold, and measured in a way that allows for it",
    EMPTY: "no jets",
    TOO_FEW_JETS: "too few effective jets for this estimator",
    NEGATIVE_WEIGHT: "the weights do not sum to a positive number",
    OFF_AXIS: "the response is too far from 1 for its axis; check the units, or response_scale",
    FIT_FAILED: "the distribution has no core or peak that could be fitted",
    THRESHOLD: "biased by the reco threshold, and left out of the fit",
    SATURATED: "biased by saturation or an upper cut on reco, and left out of the fit",
    NOISE: "the calibrated mass is mostly noise, so its closure is given but not judged",
}
