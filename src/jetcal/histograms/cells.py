"""The closure of the mass and of eta, in cells of the truth value and one further variable."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jetcal.base.arrays import Floats, Variables, flat_floats
from jetcal.calibration.chain import Chain
from jetcal.calibration.eta_correction import shift_as_response
from jetcal.histograms.profiles import LEADING_DIGITS, wide_bins
from jetcal.kernels import profiles
from jetcal.kernels.locate import Indices
from jetcal.response.binning import Binning, Span
from jetcal.response.pairs import MASS_RATIO, TRUTH_ETA, TRUTH_MASS, TRUTH_PT
from jetcal.response.regions import Regions

RAW_STAGE, CALIBRATED_STAGE = range(2)

# Cells of the mass start at this fraction of the lowest truth value. Those of pT, in a study of the
# mass alone, lie between these values in GeV.
_LIGHTEST = 0.01
_PT_RANGE = (10, 10_000)


def _round_edges(low: float, high: float) -> list[float]:
    decades = range(int(np.floor(np.log10(low))), int(np.ceil(np.log10(high))) + 1)
    edges = [float(f"{digit}e{decade}") for decade in decades for digit in LEADING_DIGITS]
    return edges[np.searchsorted(edges, low, "right") - 1 : np.searchsorted(edges, high) + 1]


def _bins(values: Floats, edges: Sequence[float]) -> Indices:
    """Beyond the edges, a number that is no bin's."""
    return Regions.from_edges({"value": list(edges)}).locate({"value": values}, len(values))


@dataclass(frozen=True)
class Panel:
    """The closure of `quantity` in cells of the truth value and `variable`."""

    quantity: str
    variable: str
    edges: Sequence[float]

    @property
    def needs(self) -> str:
        """The true value besides truth itself, which not all pairs have."""
        return self.variable if self.variable in (TRUTH_PT, TRUTH_ETA) else TRUTH_MASS


@dataclass(frozen=True)
class CellLayout:
    """A table for each of `panels`, by stage, by the bin of its variable and by truth."""

    chain: Chain
    binning: Binning

    @cached_property
    def truth_bins(self) -> list[Span]:
        """Those that reach into the fitted range."""
        ranges = np.array([part.fit.curve.x_range for part in self.chain.last.parts])
        edges = self.binning.edges
        spans = wide_bins(self.binning)
        return [s for s in spans if edges[s[1]] > ranges.min() and edges[s[0]] < ranges.max()]

    @property
    def _truth_edges(self) -> list[float]:
        cells = [*(start for start, _ in self.truth_bins), self.truth_bins[-1][1]]
        return [self.binning.edges[cell] for cell in cells]

    def _panels(self) -> Iterator[Panel]:
        chain = self.chain
        if chain.quantity == "mass":
            yield Panel("mass", TRUTH_PT, _round_edges(*_PT_RANGE))
        if step := chain.mass_step:
            low, high = np.array([part.fit.curve.x_range for part in chain.last.parts]).T
            masses = _round_edges(max(low.min(), high.max() / 1e4) * _LIGHTEST, high.max())
            yield Panel(chain.quantity, TRUTH_MASS, masses)
            yield Panel("mass", TRUTH_MASS, masses)
            smooth_in = {n: e for each in step.features for n, e in each.closure_edges.items()}
            yield from (Panel("mass", n, e) for n, e in smooth_in.items() if n in step.variables)
        if chain.eta_correction:
            yield Panel("eta", TRUTH_ETA, chain.eta_correction.surface.closure_edges[TRUTH_ETA])

    @cached_property
    def panels(self) -> list[Panel]:
        return list(self._panels()) if self.truth_bins else []

    def key(self, panel: Panel) -> str:
        """Under which a `HistogramSet` holds the table, among its profiles."""
        return f"cells for the {self.chain.estimator.name}/{panel.quantity}/{panel.variable}"

    def _responses(
        self, quantity: str, truth: Floats, reco: Floats, calibrated: Floats, variables: Variables
    ) -> tuple[Floats, Floats]:
        """Raw and calibrated. A jet that has no mass gets NaN."""
        if quantity == self.chain.quantity:
            return reco / truth / self.binning.scale, calibrated / truth
        if quantity == "eta":
            assert self.chain.eta_correction
            corrected = self.chain.eta_correction(calibrated, variables["eta"])
            true = variables[TRUTH_ETA]
            return shift_as_response(variables["eta"], true), shift_as_response(corrected, true)
        true = variables[TRUTH_MASS]
        with np.errstate(divide="ignore", invalid="ignore"):
            raw = variables[MASS_RATIO] * reco / true
        raw[~((true > 0) & (raw >= 0) & np.isfinite(raw))] = np.nan
        return raw / self.binning.scale, raw * self.chain.mass_factor(reco, variables)

    def fill(
        self, truth: Floats, reco: Floats, calibrated: Floats, weight: Floats, variables: Variables
    ) -> dict[str, Floats]:
        """The tables of the jets inside the `by` edges, as far as their true values are known."""
        panels = [panel for panel in self.panels if panel.needs in variables]
        if not panels:
            return {}
        served = self.chain.last.served_regions
        truth_bin = _bins(truth, self._truth_edges)
        truth_bin[(served.locate(variables, len(truth)) >= served.count) | np.isnan(reco)] = -1
        responses = {
            quantity: self._responses(quantity, truth, reco, calibrated, variables)
            for quantity in {panel.quantity for panel in panels}
        }
        truth = flat_floats(truth)
        weight = flat_floats(weight)
        tables = {}
        for panel in panels:
            own_bin = _bins(variables[panel.variable], panel.edges)
            table = np.zeros((2, len(panel.edges) - 1, len(self.truth_bins), profiles.ROW))
            for stage, response in enumerate(responses[panel.quantity]):
                values = response * truth
                profiles.fill_profile(truth, values, weight, truth_bin, own_bin, table[stage])
            tables[self.key(panel)] = table
        return tables
