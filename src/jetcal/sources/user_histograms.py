"""Histograms that users have already, from ROOT or from hist, as arrays of one form."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.errors import JetcalError, suggest
from jetcal.config.input_files import InputFile, is_histogram
from jetcal.config.settings import AXIS_ROLES, check_axes
from jetcal.ntuple.formats import errors_name_file, open_tree_file
from jetcal.ntuple.formats.tree import TreeFile
from jetcal.sources.axis_titles import UNCLEAR, role_in_title

MOST_BINS = 50_000_000

# A pT in GeV averages more than this, and a response or |eta| less.
_LEAST_PT = 5.0
_USUAL_RESPONSES = (0.2, 3.0)
# |eta| spreads by over half of its mean, and a response by less.
_WIDEST_RESPONSE = 0.5


@dataclass(frozen=True)
class UserHistogram:
    """Σw and Σw² in each bin, with an underflow and an overflow bin on every axis."""

    edges: tuple[Floats, ...]
    labels: tuple[str, ...]
    values: Floats
    variances: Floats

    def mean_along(self, axis: int) -> tuple[float, float]:
        """The mean and the standard deviation of an axis, without its flow bins."""
        others = tuple(k for k in range(len(self.edges)) if k != axis)
        weights = np.abs(self.values).sum(axis=others)[1:-1]
        if not weights.any():
            raise JetcalError("the histogram is empty within its axes")
        centres = np.convolve(self.edges[axis], [0.5, 0.5], "valid")
        mean = np.average(centres, weights=weights)
        return float(mean), float(np.sqrt(np.average((centres - mean) ** 2, weights=weights)))


def axes_of(histogram: Any) -> list[Any]:
    return list(histogram.axes if hasattr(histogram, "axes") else histogram.member("fAxes"))


def _with_flow(axes: Sequence[Any], contents: Floats) -> Floats:
    """hist leaves out the flow bins that an axis does not have."""
    missing = [
        (1 - getattr(axis.traits, "underflow", 1), 1 - getattr(axis.traits, "overflow", 1))
        if size != len(axis) + 2
        else (0, 0)
        for axis, size in zip(axes, contents.shape, strict=True)
    ]
    return np.pad(contents, missing)


def _label(axis: Any) -> str:
    """Its title, or else its name."""
    if hasattr(axis, "member"):
        texts = [axis.member("fTitle"), axis.member("fName")]
    else:
        texts = [getattr(axis, key, None) for key in ("label", "name", "metadata")]
    texts = [text.strip() for text in texts if isinstance(text, str) and text.strip()]
    return next((text for text in texts if role_in_title(text)), next(iter(texts), ""))


def _sparse_contents(histogram: Any, kept: Sequence[int]) -> tuple[Floats, Floats | None]:
    """A THnSparse packs the numbers of a bin on all axes into bits, the first axis lowest."""
    sizes = [len(axis) + 2 for axis in histogram.member("fAxes")]
    first_bits = np.cumsum([0, *(size.bit_length() for size in sizes)])
    values = np.zeros([sizes[axis] for axis in kept])
    variances = np.zeros_like(values)
    has_variances = True
    for chunk in histogram.member("fBinContent"):
        packed = np.asarray(chunk.member("fCoordinates")).view(np.uint8)
        rows = packed.reshape(-1, chunk.member("fSingleCoordinateSize"))
        bits = np.unpackbits(rows, axis=1, bitorder="little")
        fields = (bits[:, first_bits[axis] : first_bits[axis + 1]] for axis in kept)
        bins = tuple(own @ 2 ** np.arange(own.shape[1]) for own in fields)
        np.add.at(values, bins, np.asarray(chunk.member("fContent"))[: len(rows)])
        has_variances &= chunk.member("fSumw2") is not None
        if has_variances:
            np.add.at(variances, bins, np.asarray(chunk.member("fSumw2"))[: len(rows)])
    return values, variances if has_variances else None


def _contents(
    histogram: Any, axes: Sequence[Any], kept: Sequence[int]
) -> tuple[Floats, Floats | None]:
    """Σw, and Σw² if it was stored, summed over the axes that are not `kept`."""
    kind = getattr(histogram, "classname", "")
    if kind.startswith("THnSparse"):
        return _sparse_contents(histogram, kept)
    if kind.startswith("THn"):
        shape = [len(axis) + 2 for axis in axes]
        stored = [histogram.member(name).member("fData") for name in ("fArray", "fSumw2")]
        arrays = [np.reshape(np.array(data), shape) if len(data) else None for data in stored]
    else:
        arrays = [histogram.values(flow=True), histogram.variances(flow=True)]
    others = tuple(axis for axis in range(len(axes)) if axis not in kept)
    values, variances = (
        None
        if array is None
        else _with_flow([axes[k] for k in kept], array.sum(others, np.float64))
        for array in arrays
    )
    if values is None:
        raise JetcalError("the histogram is empty")
    return values, variances


def _as_arrays(histogram: Any, roles: Sequence[str] | None) -> UserHistogram:
    """`roles` are those that the user gave."""
    is_thn = getattr(histogram, "classname", "").startswith("THn")
    axes = axes_of(histogram)
    if roles and len(roles) != len(axes):
        raise JetcalError(f"axes: the histogram has {len(axes)}, not {len(roles)}")
    kept = [axis for axis in range(len(axes)) if not roles or roles[axis] != "ignore"]
    labels = tuple(_label(axes[axis]) for axis in kept)
    if len(kept) > 3:
        raise JetcalError(
            f"the histogram has {len(kept)} axes ({'; '.join(labels)}); name them in order with "
            "--axes, and all but truth, the response and eta as ignore"
        )
    if len(kept) < 2 or str(getattr(histogram, "kind", "COUNT")).endswith("MEAN"):
        raise JetcalError(
            "a histogram needs to count jets by truth and by response or reco, and may have eta "
            "as a third axis; a profile has lost the distribution"
        )
    if math.prod(len(axes[axis]) + 2 for axis in kept) > MOST_BINS:
        raise JetcalError(f"the histogram has more bins than the limit of {MOST_BINS:,}; rebin it")
    try:
        stored = (axes[axis].edges for axis in kept)
        edges = [np.array(own() if callable(own) else own, np.float64) for own in stored]
        is_binned = not any(axes[axis].traits.discrete for axis in kept)
    except (AttributeError, TypeError, ValueError):
        is_binned = False
    if not (is_binned and all(np.isfinite(own).all() for own in edges)):
        raise JetcalError("each axis needs finite edges; pick one category of any other axis first")
    values, variances = _contents(histogram, axes, kept)
    # ROOT cannot tell whether it was filled with weights, and hist can.
    is_counted = (is_thn or variances is not None) and (values == np.abs(np.rint(values))).all()
    variances = values if variances is None else variances
    if not (np.isfinite(values).all() and np.isfinite(variances).all()):
        raise JetcalError("the histogram holds NaN or infinity")
    if np.array_equal(values, variances) and not is_counted:
        raise JetcalError(
            "the histogram is weighted or scaled but has no sums of squared weights, so its errors "
            "are unknown; fill it after Sumw2(), or with the storage Weight"
        )
    return UserHistogram(tuple(edges), labels, values, variances)


def names_histogram(file: TreeFile, name: str | None) -> bool:
    """Whether a histogram is meant: one is named, or the file has nothing else."""
    if name and name.partition(";")[0].strip("/") in file.tree_names:
        return False
    return bool(file.histogram_names) and (
        not file.tree_names or (name or "").strip("/").partition(";")[0] in file.histogram_names
    )


def _load(item: InputFile, name: str | None) -> Any:
    if item.in_memory:
        if not is_histogram(item.in_memory.value):
            raise JetcalError("histograms and single jets cannot be used together")
        return item.in_memory.value
    file = open_tree_file(item)
    held = file.histogram_names
    name = (name or (held[0] if len(held) == 1 else "")).strip("/")
    if name.partition(";")[0] not in held:
        asked = (
            f"no TH2, TH3 or THn {name!r}{suggest(name, held)}" if name else "choose with FILE:NAME"
        )
        raise JetcalError(f"{asked}; its histograms: {', '.join(held[:20]) or 'none'}")
    return file.histogram(name)


def _sum(total: UserHistogram, other: UserHistogram, first: str, has_roles: bool) -> UserHistogram:
    edges = zip(total.edges, other.edges, strict=False)
    if other.values.shape != total.values.shape or not all(np.allclose(*both) for both in edges):
        raise JetcalError(f"its bins differ from those of {first}")
    for ours, theirs in zip(total.labels, other.labels, strict=True):
        meanings = {role_in_title(ours), role_in_title(theirs)} - {None}
        if len(meanings) > 1 and not has_roles:
            raise JetcalError(f"it has the axis {theirs}, where {first} has {ours}")
    values = total.values + other.values
    return replace(total, values=values, variances=total.variances + other.variances)


def read_sum(
    inputs: Sequence[InputFile], name: str | None, roles: Sequence[str] | None
) -> UserHistogram:
    """The sum of the histograms, each times its factor."""
    total = None
    for item in inputs:
        with errors_name_file(item.path):
            if item.normalisation or item.entries:
                raise JetcalError("a histogram takes a factor, but no xsec or entries")
            one = _as_arrays(_load(item, item.tree or name), roles)
            one = replace(
                one, values=item.factor * one.values, variances=item.factor**2 * one.variances
            )
            total = one if total is None else _sum(total, one, inputs[0].path, bool(roles))
    assert total is not None
    return total


def _role_by_values(histogram: UserHistogram, roles: list[str | None], axis: int) -> str:
    """Of two axes in pT, the first is taken for truth, as in a plot of reco against truth."""
    mean, spread = histogram.mean_along(axis)
    if mean > _LEAST_PT:
        return "reco" if "truth" in roles else "truth"
    if _USUAL_RESPONSES[0] < mean < _USUAL_RESPONSES[1] and spread < _WIDEST_RESPONSE * mean:
        return "response"
    edges = histogram.edges[axis]
    if np.isclose(edges[-1] - edges[0], 2 * np.pi, atol=0.01):
        return UNCLEAR  # That is the range of phi.
    return "eta" if edges[0] < 0 else "abseta"


def _are_plausible(histogram: UserHistogram, roles: list[str]) -> bool:
    try:
        check_axes(roles)
    except ValueError:
        return False
    means = {role: histogram.mean_along(axis)[0] for axis, role in enumerate(roles)}
    responses = (
        means.get("response", 1),
        1 + means.get("response-1", 0),
        1 - means.get("1-response", 0),
    )
    return min(responses) > _USUAL_RESPONSES[0] and means["truth"] > _LEAST_PT


def axis_roles(histogram: UserHistogram) -> list[str]:
    """By their titles, and where those leave it open by their values."""
    open_roles = list(map(role_in_title, histogram.labels))
    axes = range(len(open_roles))
    for axis in sorted(axes, key=lambda axis: histogram.mean_along(axis)[0] <= _LEAST_PT):
        open_roles[axis] = open_roles[axis] or _role_by_values(histogram, open_roles, axis)
    roles = list(map(str, open_roles))
    if _are_plausible(histogram, roles):
        return roles
    described = [
        f"{label or 'no title'}, {edges[0]:g} to {edges[-1]:g}"
        for label, edges in zip(histogram.labels, histogram.edges, strict=True)
    ]
    unclear = [text for text, role in zip(described, roles, strict=True) if role == UNCLEAR]
    raise JetcalError(
        f"cannot tell what the axes of the histogram hold, or cannot use one "
        f"({'; '.join(unclear or described)}); name them in order, as in --axes truth,response, "
        f"from {', '.join(AXIS_ROLES)}"
    )
