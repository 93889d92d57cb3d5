"""Where a calibration holds: inside its fitted range and its `by` bins."""

from functools import lru_cache

import numpy as np

from jetcal.base.arrays import Floats, Variables
from jetcal.base.flavours import FLAVOUR
from jetcal.calibration.steps.binned import BinnedStep
from jetcal.kernels.locate import Indices
from jetcal.response.regions import Regions

INSIDE = "inside the fitted range"
BELOW = "below the fitted range"
ABOVE = "above the fitted range"
OUTSIDE_BY = "outside the by bins"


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


def outside_by_warning(step: BinnedStep, outside: int, jets: int) -> str:
    regions, share = step.regions, f"{outside:,} of {jets:,} jets ({100 * outside / jets:.3g}%)"
    ends = {
        name: f"{edges[0]:g} to {edges[-1]:g}"
        for name, edges in zip(regions.names, regions.edges, strict=True)
    }
    ends |= {FLAVOUR: ", ".join(regions.flavours)} if regions.flavours else {}
    listed = ", ".join(f"{name} {text}" for name, text in ends.items())
    message = f"{share} lie outside the by bins ({listed}), where the calibration leaves them raw"
    if step.outside == "nearest" or (regions.flavours and len(ends) == 1):
        return message
    return (
        f"{message}; outside = nearest gives them the nearest bin's curve, and an edge of inf "
        "makes a bin open-ended"
    )
