"""What each axis of a user's histogram holds."""

import re

from jetcal.base.errors import JetcalError
from jetcal.config.settings import AXIS_ROLES, check_axes
from jetcal.sources.user_histograms.reading import UserHistogram

_TRUTH = r"gen|tru|ref|ptcl|particle"
# Tried in this order, since the title of a response names both jets.
_LABELS = {
    "abseta": r"abs.?eta|\|[^|]*(?<![a-z])(eta|η)[^|]*\|",
    "eta": r"(?<![hbz])eta|η",
    "response": rf"resp|rsp|ratio|(/|frac).*({_TRUTH})|^r\b",
    "truth": _TRUTH,
    "reco": r"rec|raw|det",
}
# A pT in GeV averages more than this, and a response or |eta| less.
_LEAST_PT = 5.0
_USUAL_RESPONSES = (0.2, 3.0)
# |eta| spreads by over half of its mean, and a response by less.
_WIDEST_RESPONSE = 0.5


def _by_label(label: str) -> str | None:
    return next((role for role, rule in _LABELS.items() if re.search(rule, label.lower())), None)


def _by_values(histogram: UserHistogram, roles: list[str | None], axis: int) -> str | None:
    """Of two axes in pT, the first is taken for truth, as in a plot of reco against truth."""
    mean, spread = histogram.mean_along(axis)
    if mean > _LEAST_PT:
        return "reco" if "truth" in roles else "truth"
    is_narrow = (
        _USUAL_RESPONSES[0] < mean < _USUAL_RESPONSES[1] and spread < _WIDEST_RESPONSE * mean
    )
    if is_narrow and not {"response", "reco"} & set(roles):
        return "response"
    return (
        None
        if len(roles) == 2 or is_narrow
        else "eta"
        if histogram.edges[axis][0] < 0
        else "abseta"
    )


def axis_roles(histogram: UserHistogram, given: list[str] | None) -> list[str]:
    """As given, else by their names and titles, else by their values."""
    if given is not None:
        if len(given) != len(histogram.edges):
            raise JetcalError(f"axes: the histogram has {len(histogram.edges)}, not {len(given)}")
        return given
    roles = list(map(_by_label, histogram.labels))
    for axis in sorted(range(len(roles)), key=lambda k: histogram.mean_along(k)[0] <= _LEAST_PT):
        roles[axis] = roles[axis] or _by_values(histogram, roles, axis)
    found = [role or "?" for role in roles]
    means = dict(zip(found, (histogram.mean_along(k)[0] for k in range(len(roles))), strict=True))
    try:
        check_axes(found)
        is_plausible = means.get("response", 1) > _USUAL_RESPONSES[0] and means["truth"] > _LEAST_PT
    except ValueError:
        is_plausible = False
    if not is_plausible:
        axes = "; ".join(
            f"{label or 'no title'}, {edges[0]:g} to {edges[-1]:g}"
            for label, edges in zip(histogram.labels, histogram.edges, strict=True)
        )
        raise JetcalError(
            f"cannot tell what the axes of the histogram hold ({axes}); name them in order, as in "
            f"--axes truth,response, from {', '.join(AXIS_ROLES)}"
        )
    return found
