"""What is known about cuts on the reco value before any jet is looked at."""

from dataclasses import dataclass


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
    """

    low: float | None = None
    high: float | None = None
    stored: str = ""
    stored_low: float | None = None
    stored_high: float | None = None

    def combined_with(self, earlier: "KnownCuts") -> "KnownCuts":
        """These cuts, made on jets that had passed the `earlier` ones."""

        def tighter(name: str) -> float | None:
            limits = (getattr(cuts, name) for cuts in (self, earlier))
            choose = max if name.endswith("low") else min
            return choose((limit for limit in limits if limit is not None), default=None)

        low, high, *stored = map(tighter, ("low", "high", "stored_low", "stored_high"))
        return KnownCuts(low, high, earlier.stored or self.stored, *stored)
