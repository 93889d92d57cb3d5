"""Truth jets with their reconstructed partners, as arrays and ntuples supply them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jetcal.base.arrays import Bools, Floats

_VARIABLE = "variable "

# Variables that jetcal defines itself. The spaces keep them apart from any that a user can name.
TRUTH_MASS = "truth mass"
RECO_MASS = "reco mass"
TRUTH_ETA = "truth eta"
TRUTH_PT = "truth pT"
RECO_PT = "reco pT"
TRUE_MASS_RATIO = "true mass / truth"
MASS_RATIO = "mass / reco"
"""The raw mass over the raw value. Steps that scale the whole jet leave it as it is."""

CutFlow = dict[str, dict[str, int]]
"""Counts by kind of object, then by fate. Fates exclude each other, so they sum to the total."""


@dataclass(frozen=True)
class Pairs:
    """One row per selected truth jet, in flat contiguous arrays of equal length.

    Attributes
    ----------
    truth
        Finite and positive.
    reco
        The raw value of the matched jet; NaN where the truth jet has no match.
    weight
        Finite, of either sign.
    event
        A key shared by the jets of one event, however the input is split or ordered.
    variables
        Values to bin by; NaN where one is unknown, as a reco variable is without a match.
    cutflow
        What became of every event and jet that was read to make these rows.
    skipped
        Input that could not be read and was passed over on request, with the reason.
    stored
        The value that reco jets were cut on, such as their corrected pT, if that is not `reco`.
    """

    truth: Floats
    reco: Floats
    weight: Floats
    event: NDArray[np.uint64]
    variables: dict[str, Floats] = field(default_factory=dict)
    cutflow: CutFlow = field(default_factory=dict)
    skipped: tuple[str, ...] = ()
    stored: Floats | None = None

    @property
    def nbytes(self) -> int:
        return sum(column.nbytes for column in self.columns().values())

    def __sizeof__(self) -> int:
        """By this Dask decides when to move pairs to disk."""
        return self.nbytes

    def columns(self) -> dict[str, NDArray[Any]]:
        """All columns by name, which `from_columns` takes back."""
        own = {"truth": self.truth, "reco": self.reco, "weight": self.weight, "event": self.event}
        stored = {} if self.stored is None else {"stored": self.stored}
        return own | stored | {_VARIABLE + name: values for name, values in self.variables.items()}

    @classmethod
    def from_columns(cls, columns: Mapping[str, NDArray[Any]]) -> "Pairs":
        names = [name for name in columns if name.startswith(_VARIABLE)]
        variables = {name.removeprefix(_VARIABLE): columns[name] for name in names}
        truth, reco, weight, event = (columns[n] for n in ("truth", "reco", "weight", "event"))
        return cls(truth, reco, weight, event, variables, stored=columns.get("stored"))

    def map_columns(self, function: Callable[[NDArray[Any]], NDArray[Any]]) -> "Pairs":
        """The pairs with `function` applied to every column, always in the same order."""
        return replace(
            self,
            truth=function(self.truth),
            reco=function(self.reco),
            weight=function(self.weight),
            event=function(self.event),
            variables={name: function(values) for name, values in self.variables.items()},
            stored=None if self.stored is None else function(self.stored),
        )

    def rows(self, kept: Bools) -> "Pairs":
        numbers = np.flatnonzero(kept)
        return self.map_columns(lambda column: column.take(numbers))


def add_cutflow(total: CutFlow, part: CutFlow) -> None:
    """Add the counts of `part` to `total`."""
    for kind, fates in part.items():
        counts = total.setdefault(kind, {})
        for fate, count in fates.items():
            counts[fate] = counts.get(fate, 0) + count
