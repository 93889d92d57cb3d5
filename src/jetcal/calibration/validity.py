"""Where a calibration holds: inside its fitted range, its `by` bins and its features' ranges."""

from functools import lru_cache

import numpy as np

from jetcal.base.arrays import Floats, Variables
from jetcal.base.choices import FLAVOUR
from jetcal.base.findings import Finding
from jetcal.calibration.chain import Chain
from jetcal.calibration.jet_arrays import Flat
from jetcal.calibration.steps.binned import BinnedStep
from jetcal.kernels.locate import Indices
from jetcal.response.pairs import CutFlow
from jetcal.response.regions import Regions

INSIDE = "inside the fitted range"
BELOW = "below the fitted range"
ABOVE = "above the fitted range"
OUTSIDE_BY = "outside the by bins"

_WITHIN = "within the fitted range"
_JUST_BEYOND = "just beyond it"
_FAR_BEYOND = "far beyond it"
# Any large sample has a few jets beyond the range of another. So there is a warning only if they
# are more than this share, or if one lies beyond by more than this share of the range. In a
# thin tail, where the outer bin of the closure is wide, it takes that many of those too.
_NOTABLE_SHARE = 0.01
_FAR = 0.25
_FAR_IN_A_TAIL = 3


def count_raw_values(
    step: BinnedStep, reco: Floats, variables: dict[str, Floats]
) -> dict[str, int]:
    """Jets by where their raw value and their variables lie. Those with a NaN are not counted."""
    region: Indices = step.regions.locate(variables, len(reco))
    served = region < step.regions.count
    low, high = np.array([part.curve.y_range for part in step.parts])[region[served]].T
    return {
        INSIDE: int(((reco[served] >= low) & (reco[served] <= high)).sum()),
        BELOW: int((reco[served] < low).sum()),
        ABOVE: int((reco[served] > high).sum()),
        OUTSIDE_BY: int(((region == step.regions.count) & ~np.isnan(reco)).sum()),
    }


def count_outside_unexpectedly(step: BinnedStep, variables: Variables, jets: int) -> int:
    """The number of jets that are left raw because of a variable other than eta."""
    if set(step.regions.names) <= {"eta", "abseta"}:
        return 0
    others = _regions_without_eta(step.served_regions)
    return int(np.count_nonzero(others.locate(variables, jets) == others.count))


@lru_cache(maxsize=16)
def _regions_without_eta(regions: Regions) -> Regions:
    by = regions.as_dict()
    return Regions.from_edges({name: by[name] for name in by if name not in ("eta", "abseta")})


def describe_counts(step: BinnedStep, counts: dict[str, int], objects: str) -> str:
    """One sentence on how many `objects` lie beyond each edge."""
    places = (BELOW, ABOVE, OUTSIDE_BY) if step.regions.names else (BELOW, ABOVE)
    listed = ", ".join(f"{counts[place]:,} {place}" for place in places)
    return f"Of {sum(counts.values()):,} {objects}: {listed}."


def _kind(chain: Chain, name: str) -> str:
    return f"jets by {name}, for the {chain.estimator.name} calibration"


def count_by_feature_range(chain: Chain, reco: Flat, variables: Variables) -> CutFlow:
    """For each variable that the chain is smooth in, the jets within and beyond its range."""
    counts = {}
    jets = len(reco) - int(np.count_nonzero(np.isnan(reco))) if chain.feature_ranges else 0
    for name, (low, high) in chain.feature_ranges.items():
        values = variables[name]
        outer_bins = np.diff(chain.smooth_in.get(name, (0, 0)))[[0, -1]]
        below, above = np.maximum(_FAR * (high - low), _FAR_IN_A_TAIL * outer_bins)
        beyond = np.flatnonzero((values < low) | (values > high))
        strays = values[beyond[~np.isnan(reco[beyond])]]
        far = int(np.count_nonzero((strays < low - below) | (strays > high + above)))
        counts[_kind(chain, name)] = {
            _WITHIN: jets - len(strays),
            _JUST_BEYOND: len(strays) - far,
            _FAR_BEYOND: far,
        }
    return counts


def describe_strays(chain: Chain, counts: CutFlow) -> str:
    """A further sentence on the jets beyond each feature's range; empty if there are none."""
    own = {name: counts.get(_kind(chain, name), {}) for name in chain.feature_ranges}
    strays = {name: sum(fates.values()) - fates.get(_WITHIN, 0) for name, fates in own.items()}
    listed = ", ".join(f"{jets:,} in {name}" for name, jets in strays.items() if jets)
    return f" Beyond the range of a feature: {listed}." if listed else ""


def feature_range_warnings(chain: Chain, counts: CutFlow) -> list[Finding]:
    """`counts` includes the sum of what `count_by_feature_range` gave."""
    found = []
    for name, (low, high) in chain.feature_ranges.items():
        if not (own := counts.get(_kind(chain, name))):
            continue
        beyond = own[_JUST_BEYOND] + own[_FAR_BEYOND]
        jets = sum(own.values())
        if own[_FAR_BEYOND] or beyond > _NOTABLE_SHARE * jets:
            found.append(
                Finding(
                    "outside_feature_range",
                    f"{beyond:,} of {jets:,} jets ({100 * beyond / jets:.3g}%) have {name} "
                    f"outside the fitted range of {low:.3g} to {high:.3g}, so their "
                    "calibration is extrapolated and may be far off; derive it from jets "
                    "that cover them",
                )
            )
    return found


def outside_by_warning(step: BinnedStep, outside: int, jets: int) -> Finding:
    regions = step.regions
    share = f"{outside:,} of {jets:,} jets ({100 * outside / jets:.3g}%)"
    ends = {
        name: f"{edges[0]:g} to {edges[-1]:g}"
        for name, edges in zip(regions.names, regions.edges, strict=True)
    }
    ends |= {FLAVOUR: ", ".join(regions.flavours)} if regions.flavours else {}
    listed = ", ".join(f"{name} {text}" for name, text in ends.items())
    message = f"{share} lie outside the by bins ({listed}), where the calibration leaves them raw"
    has_only_flavours = regions.flavours and len(ends) == 1
    if step.outside != "nearest" and not has_only_flavours:
        message += (
            "; --outside nearest gives them the nearest bin's curve, and an edge of inf makes a "
            "bin open-ended"
        )
    return Finding("outside_by", message)
