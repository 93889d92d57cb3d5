"""A calibration as curves in the truth value and eta, for a jet that is average in all else."""

from collections.abc import Mapping, Sequence

import numpy as np

from jetcal.base.arrays import Bools, Floats
from jetcal.calibration.chain import Chain
from jetcal.exports.eta_bins import ALL_ETA, binned_eta_edges, smooth_eta_knots

_ETA_POINTS = 240
_USUAL_ETAS = (0.4, 1.0, 1.9, 2.7, 3.6)
_ROUND_VALUES = np.outer(10.0 ** np.arange(-3, 8), [1, 2, 3, 5]).ravel()


def fitted_range(chain: Chain) -> tuple[float, float]:
    """In the truth value, for the regions that reach furthest."""
    ranges = np.array([p.fit.points.x[[0, -1]] for p in chain.last.parts if len(p.fit.points)])
    return float(np.median(ranges[:, 0])), float(ranges[:, 1].max())


def round_values(low: float, high: float, count: int = 4) -> Floats:
    """A few round ones, spread over the range but for its top, which few regions reach."""
    inside = _ROUND_VALUES[(low <= _ROUND_VALUES) & (high >= _ROUND_VALUES)]
    if len(inside) <= count:
        return inside if len(inside) else np.array([float(f"{np.sqrt(low * high):.2g}")])
    picked = np.linspace(0, len(inside) - 1, count + 1)[:-1].round().astype(int)
    return np.unique(inside[picked])


def eta_points(chain: Chain) -> Floats:
    """Over the range in which the calibration depends on eta; empty if it does not."""
    edges = [e for e in (*binned_eta_edges(chain), *smooth_eta_knots(chain)) if abs(e) < ALL_ETA]
    if not edges:
        return np.empty(0)
    is_open = ALL_ETA in np.abs(binned_eta_edges(chain))
    low = min(edges) - is_open
    high = max(edges) + is_open
    return np.linspace(low, high, 2 * _ETA_POINTS + 1)[1::2]


def usual_etas(chain: Chain) -> list[float | None]:
    """In the barrel, the endcap and further forward, as far as the calibration goes."""
    if not len(points := eta_points(chain)):
        return [None]
    return [eta for eta in _USUAL_ETAS if points[0] < eta < points[-1]] or [
        round(float(np.median(points)), 2)
    ]


def can_occur(chain: Chain, x: Floats, eta: Floats | float | None) -> Bools:
    """Whether the fit had jets with as much energy as these, or with as little pT.

    The beam limits E = pT cosh(eta), so a forward jet cannot have the pT of a central one. A smooth
    step has a value there all the same. Bins of eta need no test, since each has its own range.
    """
    jets = chain.typical_jets
    own_eta = jets.columns.get("eta", jets.columns.get("abseta")) if jets else None
    if eta is None or jets is None or own_eta is None or chain.quantity == "mass":
        return np.ones(len(x), np.bool_)
    if chain.quantity == "energy":
        return np.asarray(x / np.cosh(eta) >= np.nanmin(jets.truth / np.cosh(own_eta)))
    return np.asarray(x * np.cosh(eta) <= np.nanmax(jets.truth * np.cosh(own_eta)))


def average_response(chain: Chain, x: Floats, eta: float | None) -> tuple[Floats, Floats]:
    """The response of an average jet, and its error. NaN where the fit had no jets."""
    variables = chain.average_variables(x, eta)
    is_known = chain.is_fitted(x, variables) & can_occur(chain, x, eta)
    response = np.where(is_known, chain.response(x, variables), np.nan)
    return response, chain.response_error(x, variables)


def describe_variables(variables: Mapping[str, Floats]) -> str:
    """Such as "ρ 14 GeV, area 0.5, tracks 3 to 19"."""
    parts = []
    for name, values in variables.items():
        known = values[np.isfinite(values)]
        if len(known):
            ends = dict.fromkeys(f"{float(f'{end:.2g}'):g}" for end in (known.min(), known.max()))
            span = " to ".join(ends)
            parts.append(f"ρ {span} GeV" if name == "rho" else f"{name} {span}")
    # A long text is then wrapped only between variables.
    return ", ".join(part.replace(" ", "\N{NO-BREAK SPACE}") for part in parts)


def describe_average_jet(chain: Chain, x: Floats, etas: Sequence[float | None]) -> str:
    """What the curves at these truth values and etas take for the other variables, if any."""
    jets = [chain.average_variables(x[can_occur(chain, x, eta)], eta) for eta in etas]
    others = [name for name in chain.variables if chain.meaning_of(name) not in ("eta", "abseta")]
    text = describe_variables({name: np.hstack([own[name] for own in jets]) for name in others})
    return text and f"Average jet: {text}"
