"""What is known about cuts on the reco value before any jet is looked at."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

End = Literal["low", "high"]
"""The end of the reco values that is missing. Saturation is a threshold from the high side."""


@dataclass(frozen=True)
class PartialCut:
    """A limit that only some jets must keep, as in ``reco > 30 || abs(eta) < 2.5``."""

    side: End
    value: float
    is_on_stored: bool


@dataclass(frozen=True)
class KnownCuts:
    """From the user's own cuts and from the layout of the ntuple. Values are in GeV.

    Attributes
    ----------
    low, high
        The user's limits on the raw value.
    stored
        The name of the value that the ntuple's jets were cut on, such as ``Jet_pt``.
    stored_low, stored_high
        The user's limits on that value.
    partial
        The user's limits on either value that hold for only some of the jets.
    """

    low: float | None = None
    high: float | None = None
    stored: str = ""
    stored_low: float | None = None
    stored_high: float | None = None
    partial: tuple[PartialCut, ...] = ()

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "KnownCuts":
        """Files of format 2 list no partial cuts."""
        partial = tuple(PartialCut(**cut) for cut in stored.get("partial", ()))
        return cls(**{**stored, "partial": partial})

    def combined_with(self, earlier: "KnownCuts") -> "KnownCuts":
        """These cuts, made on jets that had passed the `earlier` ones."""

        def tighter(name: str) -> float | None:
            limits = (getattr(cuts, name) for cuts in (self, earlier))
            choose = max if name.endswith("low") else min
            return choose((limit for limit in limits if limit is not None), default=None)

        return KnownCuts(
            low=tighter("low"),
            high=tighter("high"),
            stored=earlier.stored or self.stored,
            stored_low=tighter("stored_low"),
            stored_high=tighter("stored_high"),
            partial=(*earlier.partial, *self.partial),
        )
