"""Where a calibration holds: inside its fitted range and its `by` bins."""

from collections.abc import Mapping

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.calibration.data import CalibrationData
from jetcal.kernels.locate import Indices
from jetcal.response.regions import Regions

INSIDE = "inside the fitted range"
BELOW = "below the fitted range"
ABOVE = "above the fitted range"
OUTSIDE_BY = "outside the by bins"


def count_raw_values(
    calibration: CalibrationData, reco: Floats, variables: dict[str, Floats]
) -> dict[str, int]:
    """Jets by where their raw value and their variables lie. Those with a NaN are not counted."""
    region: Indices = calibration.regions.locate(variables, len(reco))
    served = region < calibration.regions.count
    low, high = np.array([part.curve.y_range for part in calibration.parts])[region[served]].T
    return {
        INSIDE: int(((reco[served] >= low) & (reco[served] <= high)).sum()),
        BELOW: int((reco[served] < low).sum()),
        ABOVE: int((reco[served] > high).sum()),
        OUTSIDE_BY: int(((region == calibration.regions.count) & ~np.isnan(reco)).sum()),
    }


def count_outside_unexpectedly(
    calibration: CalibrationData, variables: Mapping[str, Floats], region: Indices
) -> int:
    """The jets that are left raw for a reason other than eta. `region` is where they are served."""
    by = calibration.served_regions.as_dict()
    others = Regions.from_edges({name: by[name] for name in by if name not in ("eta", "abseta")})
    if not others.names or not (region == calibration.regions.count).any():
        return 0
    return int(np.count_nonzero(others.locate(variables, len(region)) == others.count))


def describe_counts(calibration: CalibrationData, counts: dict[str, int], objects: str) -> str:
    """One sentence on how many `objects` lie beyond each edge."""
    places = (BELOW, ABOVE, OUTSIDE_BY) if calibration.regions.names else (BELOW, ABOVE)
    listed = ", ".join(f"{counts[place]:,} {place}" for place in places)
    return f"Of {sum(counts.values()):,} {objects}: {listed}."


def outside_by_warning(calibration: CalibrationData, outside: int, jets: int) -> str:
    by = calibration.regions.as_dict()
    edges = ", ".join(f"{name} {edges[0]:g} to {edges[-1]:g}" for name, edges in by.items())
    return (
        f"{outside:,} of {jets:,} jets ({100 * outside / jets:.3g}%) lie outside the by bins "
        f"({edges}), where the calibration leaves them raw; outside = nearest gives them the "
        "nearest bin's curve, and an edge of inf makes a bin open-ended"
    )
