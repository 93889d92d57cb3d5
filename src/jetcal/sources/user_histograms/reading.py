"""TH2, TH3 and hist objects as arrays of one form."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.errors import JetcalError, suggest
from jetcal.config.file_names import InMemory, is_histogram
from jetcal.ntuple.files.input_file import InputFile
from jetcal.ntuple.formats.bad_file import errors_name_file
from jetcal.ntuple.formats.opener import open_tree_file
from jetcal.ntuple.formats.tree import TreeFile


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


def _with_flow(histogram: Any, contents: Any) -> Floats:
    """hist leaves out the flow bins that an axis does not have."""
    array = np.asarray(contents, np.float64)
    missing = [
        (1 - getattr(axis.traits, "underflow", 1), 1 - getattr(axis.traits, "overflow", 1))
        if size != len(axis) + 2
        else (0, 0)
        for axis, size in zip(histogram.axes, array.shape, strict=True)
    ]
    return np.pad(array, missing)


def _label(axis: Any) -> str:
    if hasattr(axis, "member"):
        name = axis.member("fName")
        return f"{'' if name in ('xaxis', 'yaxis', 'zaxis') else name} {axis.member('fTitle')}"
    texts = (getattr(axis, key, None) for key in ("name", "label", "metadata"))
    return " ".join(text for text in texts if isinstance(text, str))


def _as_arrays(histogram: Any) -> UserHistogram:
    axes = list(histogram.axes)
    if len(axes) not in (2, 3) or str(getattr(histogram, "kind", "COUNT")).endswith("MEAN"):
        raise JetcalError(
            "a histogram needs to count jets by truth and by response or reco, and may have eta "
            "as a third axis; a profile has lost the distribution"
        )
    try:
        edges = [np.array(a.edges() if callable(a.edges) else a.edges, np.float64) for a in axes]
        is_binned = not any(axis.traits.discrete for axis in axes)
    except (AttributeError, TypeError, ValueError):
        is_binned = False
    if not (is_binned and all(np.isfinite(own).all() for own in edges)):
        raise JetcalError("each axis needs finite edges; pick one category of any other axis first")
    values, variances = (
        _with_flow(histogram, histogram.values(flow=True)),
        histogram.variances(flow=True),
    )
    variances = values if variances is None else _with_flow(histogram, variances)
    if not (np.isfinite(values).all() and np.isfinite(variances).all()):
        raise JetcalError("the histogram holds NaN or infinity")
    is_counted = histogram.variances() is not None and (values == np.abs(np.rint(values))).all()
    if np.array_equal(values, variances) and not is_counted:
        raise JetcalError(
            "the histogram is weighted or scaled but has no sums of squared weights, so its errors "
            "are unknown; fill it after Sumw2(), or with the storage Weight"
        )
    return UserHistogram(tuple(edges), tuple(_label(a).strip() for a in axes), values, variances)


def names_histogram(file: TreeFile, name: str | None) -> bool:
    """Whether a histogram is meant: one is named, or the file has nothing else."""
    if name and name.partition(";")[0].strip("/") in file.tree_names:
        return False
    return bool(file.histogram_names) and (
        not file.tree_names or (name or "").strip("/").partition(";")[0] in file.histogram_names
    )


def _read(item: InputFile, name: str | None) -> UserHistogram:
    if isinstance(item.address, InMemory):
        if not is_histogram(item.address.value):
            raise JetcalError("histograms and single jets cannot be used together")
        return _as_arrays(item.address.value)
    with closing(open_tree_file(item)) as file:
        held = file.histogram_names
        name = (name or (held[0] if len(held) == 1 else "")).strip("/")
        if name.partition(";")[0] not in held:
            listed = ", ".join(held[:20]) or "none"
            asked = (
                f"no TH2 or TH3 {name!r}{suggest(name, held)}" if name else "choose with FILE:NAME"
            )
            raise JetcalError(f"{asked}; its histograms: {listed}")
        return _as_arrays(file.histogram(name))


def read_sum(inputs: Sequence[InputFile], name: str | None) -> UserHistogram:
    """The sum of the histograms, each times its factor."""
    total = None
    for item in inputs:
        with errors_name_file(item.path):
            if item.normalisation or item.entries:
                raise JetcalError("a histogram takes a factor, but no xsec or entries")
            one = _read(item, item.tree or name)
            values, variances = item.factor * one.values, item.factor**2 * one.variances
            if total is not None:
                pairs = zip(total.edges, one.edges, strict=False)
                if values.shape != total.values.shape or not all(np.allclose(*p) for p in pairs):
                    raise JetcalError(f"its bins differ from those of {inputs[0].path}")
                values, variances = values + total.values, variances + total.variances
            total = replace(total or one, values=values, variances=variances)
    assert total is not None
    return total
