"""One-to-one matching of jets given as flat arrays with offsets by event."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from jetcal.base.arrays import Bools, Floats, Ints
from jetcal.base.errors import JetcalError
from jetcal.kernels import match

MAX_JETS_PER_EVENT = 10_000
# Numba compiles anew for arrays that are strided, unaligned or read-only.
_PLAIN: Any = ["C", "A", "W", "E"]


class Directions(NamedTuple):
    """The jets of event i are those from ``offsets[i]`` up to ``offsets[i + 1]``."""

    offsets: ArrayLike
    eta: ArrayLike
    phi: ArrayLike


class Matches(NamedTuple):
    """Positions in the other side's flat arrays, or -1 for a jet with no match."""

    reco_of_truth: Ints
    truth_of_reco: Ints


def kernel_floats(values: ArrayLike) -> Floats:
    """The one array type that the kernels are compiled for."""
    return np.require(values, np.float64, _PLAIN)


def check_multiplicity(offsets: Ints) -> None:
    """Matching and ranking take quadratic time."""
    if offsets[-1] > MAX_JETS_PER_EVENT and (most := np.diff(offsets).max()) > MAX_JETS_PER_EVENT:
        raise JetcalError(
            f"an event has {most:,} jets, above the limit of {MAX_JETS_PER_EVENT:,}; if these are "
            "the jets of many events, store one event or one jet in each entry"
        )


class _Checked(NamedTuple):
    """`Directions` as the three arrays that the kernels take for each side."""

    offsets: Ints
    eta: Floats
    phi: Floats

    @property
    def events(self) -> int:
        return len(self.offsets) - 1

    @property
    def jets(self) -> int:
        return len(self.eta)


def _checked(jets: Directions, precision: DTypeLike = np.float64) -> _Checked:
    offsets = np.require(jets.offsets, np.int64, _PLAIN)
    eta, phi = (np.require(angles, precision, _PLAIN) for angles in (jets.eta, jets.phi))
    if eta.ndim != 1 or eta.shape != phi.shape:
        raise JetcalError(f"eta and phi must be flat and alike, got {eta.shape} and {phi.shape}")
    spans = offsets.ndim == 1 and len(offsets) and offsets[0] == 0 and offsets[-1] == len(eta)
    if not spans or (offsets[1:] < offsets[:-1]).any():
        raise JetcalError(f"offsets must rise from 0 to the number of jets, {len(eta)}")
    check_multiplicity(offsets)
    return _Checked(offsets, eta, phi)


def _unmatched(truth: _Checked, reco: _Checked, max_dr: float) -> Matches:
    if truth.events != reco.events:
        raise JetcalError(f"truth jets come in {truth.events} events, reco jets in {reco.events}")
    if not max_dr > 0:
        raise JetcalError(f"max_dr must be positive, got {max_dr}")
    return Matches(np.full(truth.jets, -1, np.int64), np.full(reco.jets, -1, np.int64))


def match_by_distance(truth: Directions, reco: Directions, max_dr: float = 0.2) -> Matches:
    """Pair jets one to one in order of rising dR, below `max_dr`; ties go to the earlier jet."""
    # Most ntuples store single precision, which the kernel reads as it is.
    angles = (truth.eta, truth.phi, reco.eta, reco.phi)
    precision = np.float32 if all(np.asarray(a).dtype == np.float32 for a in angles) else np.float64
    truth_arrays = _checked(truth, precision)
    reco_arrays = _checked(reco, precision)
    matches = _unmatched(truth_arrays, reco_arrays, max_dr)
    match.match_nearest(*truth_arrays, *reco_arrays, float(max_dr), *matches)
    return matches


def match_by_index(
    truth: Directions,
    reco: Directions,
    index: ArrayLike,
    max_dr: float = 0.2,
    *,
    stored_with_truth: bool = False,
) -> Matches:
    """Pair jets by the position, within the event, that each reco jet stores of its truth jet.

    With `stored_with_truth` the index runs the other way. An index that is negative, out of range
    or points further than `max_dr` means no match; of two jets with one index, the closer wins.
    """
    source = _checked(truth)
    target = _checked(reco)
    matches = _unmatched(source, target, max_dr)
    target_of, source_of = matches
    if not stored_with_truth:
        source, target = target, source
        target_of, source_of = source_of, target_of
    positions = kernel_floats(index)
    if positions.shape != target_of.shape:
        raise JetcalError(f"got {positions.size} match indices for {len(target_of)} jets")
    if (np.floor(positions) < positions).any():
        raise JetcalError("the match index holds values that are not whole numbers")
    held = np.full(len(source_of), float(max_dr) ** 2)
    match.match_stored(positions, *source, *target, held, target_of, source_of)
    return matches


def crowded(jets: Directions, min_dr: float) -> Bools:
    """Whether each jet has another of its event closer than `min_dr`."""
    offsets, eta, phi = _checked(jets)
    flags = np.zeros(len(eta), np.bool_)
    match.flag_crowded(offsets, eta, phi, float(min_dr), flags)
    return flags


def nearest_distances(jets: Directions, others: Directions) -> Floats:
    """dR from each jet to the nearest of the `others` in its event, or infinity."""
    own = _checked(jets)
    distances = np.empty(own.jets)
    match.fill_nearest_distances(*own, *_checked(others), distances)
    return distances
