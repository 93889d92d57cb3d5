"""Pairing truth jets with reconstructed ones by their distance in eta and phi.

Jets are flat arrays with offsets by event. A jet with a non-finite direction fails every
comparison, so it is near nothing.
"""

from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from jetcal.base.arrays import Bools, Floats, Ints
from jetcal.kernels.jit import inline, kernel
from jetcal.kernels.vectors import LANES, near_lanes

_TURN = 2 * np.pi
# Ten times what single precision can make of a distance, or of an angle of one turn.
_ROUNDING = 1e-5
_UNDECIDED = -2
_trailing_zeros: Any = trailing_zeros

Angles = NDArray[np.floating[Any]]


@inline
def _distance2(delta_eta: Any, delta_phi: Any) -> Any:
    # Removing whole turns serves every convention for phi, also a different one on each side.
    delta_phi -= _TURN * np.rint(delta_phi * (1 / _TURN))
    return delta_eta * delta_eta + delta_phi * delta_phi


@inline
def _between(truth: Any, jet: Any, reco: Any, other: Any) -> Any:
    """dR² in double precision. `truth` and `reco` are each a pair of arrays, eta and phi."""
    delta_eta = np.float64(truth[0][jet]) - reco[0][other]
    return _distance2(delta_eta, np.float64(truth[1][jet]) - reco[1][other])


@inline
def _choose(
    seeker: Any, truth: Any, reco: Any, others: Any, limit: Any, partner: Ints, owner: Ints
) -> None:
    """Give a truth jet the nearest of `others` that no closer one holds, and so on for that one."""
    while seeker >= 0:
        least = limit
        choice = -1
        for other in range(others[0], others[1]):
            distance = _between(truth, seeker, reco, other)
            rival = owner[other]
            if not distance < least:
                continue
            if rival >= 0:
                held = _between(truth, rival, reco, other)
                if held < distance or (held == distance and rival < seeker):
                    continue
            least = distance
            choice = other
        partner[seeker] = choice
        if choice < 0:
            return
        owner[choice], seeker = seeker, owner[choice]


@kernel
def match_nearest(
    truth_offsets: Ints,
    truth_eta: Angles,
    truth_phi: Angles,
    reco_offsets: Ints,
    reco_eta: Angles,
    reco_phi: Angles,
    max_dr: float,
    partner: Ints,
    owner: Ints,
) -> None:
    """Fill `partner` (by truth jet) and `owner` (by reco jet), which come in as -1.

    A truth jet takes the nearest reco jet that no closer truth jet holds, and a jet that it
    displaces chooses again. That gives the pairs of sorting by dR, with nothing to sort.
    """
    truth = (truth_eta, truth_phi)
    reco = (reco_eta, reco_phi)
    margin = _ROUNDING * (1 + max_dr)
    inner = max(max_dr - margin, 0.0) ** 2
    limit = max_dr**2
    outer = (max_dr + margin) ** 2
    if not len(reco_eta):
        return
    # Nearly always at most one reco jet is near, clearly so, and it is free. Whether there is one
    # cannot be predicted, so neither loop branches on that.
    for event in range(len(truth_offsets) - 1):
        first = reco_offsets[event]
        last = reco_offsets[event + 1]
        jets = range(np.uint64(truth_offsets[event]), np.uint64(truth_offsets[event + 1]))
        if last - first > LANES or first + LANES > len(reco_eta):
            for jet in jets:
                partner[jet] = _UNDECIDED
            continue
        # The vector reads on into the next events, whose bits are dropped.
        own_lanes = (1 << (last - first)) - 1
        for jet in jets:
            eta = truth_eta[jet]
            phi = truth_phi[jet]
            surely, near = near_lanes(eta, phi, reco_eta, reco_phi, first, inner, outer)
            near &= own_lanes
            only = first + _trailing_zeros(near) if near else -1
            partner[jet] = _UNDECIDED if near & ((near - 1) | ~surely) else only

    event = 0
    for index in range(len(partner)):
        candidate = partner[index]
        if_matched = ~(candidate >> 63)  # All bits, or none.
        place = np.uint64(candidate & if_matched)
        if (candidate == _UNDECIDED) | (if_matched & (owner[place] + 1)):
            while truth_offsets[event + 1] <= index:
                event += 1
            others = (reco_offsets[event], reco_offsets[event + 1])
            _choose(index, truth, reco, others, limit, partner, owner)
        else:
            owner[place] += (index + 1) & if_matched


@kernel
def match_stored(
    index: Floats,
    offsets: Ints,
    eta: Floats,
    phi: Floats,
    target_offsets: Ints,
    target_eta: Floats,
    target_phi: Floats,
    held: Floats,
    target_of: Ints,
    source_of: Ints,
) -> None:
    """Follow each jet's `index` into its event's targets; of two claims, the closer wins.

    `held` is the dR² that a claim on each target must beat, and comes in as the limit.
    """
    for event in range(len(offsets) - 1):
        first = target_offsets[event]
        for jet in range(offsets[event], offsets[event + 1]):
            if not 0 <= index[jet] < target_offsets[event + 1] - first:
                continue
            target = first + int(index[jet])
            distance = _distance2(eta[jet] - target_eta[target], phi[jet] - target_phi[target])
            if distance < held[target]:
                if source_of[target] >= 0:
                    target_of[source_of[target]] = -1
                held[target] = distance
                source_of[target] = jet
                target_of[jet] = target


@kernel
def flag_crowded(offsets: Ints, eta: Floats, phi: Floats, min_dr: float, crowded: Bools) -> None:
    """Set `crowded` for jets with another of their event closer than `min_dr`."""
    for event in range(len(offsets) - 1):
        for jet in range(offsets[event], offsets[event + 1]):
            for other in range(jet + 1, offsets[event + 1]):
                if _distance2(eta[jet] - eta[other], phi[jet] - phi[other]) < min_dr * min_dr:
                    crowded[jet] = crowded[other] = True


@kernel
def fill_nearest_distances(
    offsets: Ints,
    eta: Floats,
    phi: Floats,
    other_offsets: Ints,
    other_eta: Floats,
    other_phi: Floats,
    distances: Floats,
) -> None:
    for event in range(len(offsets) - 1):
        for jet in range(offsets[event], offsets[event + 1]):
            least = np.inf
            for other in range(other_offsets[event], other_offsets[event + 1]):
                distance = _distance2(eta[jet] - other_eta[other], phi[jet] - other_phi[other])
                least = distance if distance < least else least
            distances[jet] = np.sqrt(least)
