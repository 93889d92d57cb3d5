"""The closure that a fitted distribution predicts, and how well a sample agrees with that."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from jetcal.base.arrays import Floats
from jetcal.base.findings import Finding
from jetcal.base.table import Table
from jetcal.calibration.chain import Chain
from jetcal.calibration.distribution.quantile_surface import QuantileSurface, quantiles_of
from jetcal.calibration.region import RegionCalibration
from jetcal.calibration.steps.step import apply_steps
from jetcal.kernels import fill
from jetcal.kernels.axis import response_edges
from jetcal.response import status
from jetcal.response.binning import Span
from jetcal.response.distributions import Distributions
from jetcal.response.estimators.estimator import Estimator
from jetcal.response.estimators.quantile_grid import QUANTILE_SCORES, log_density_at, shares_below
from jetcal.response.region_response import RegionResponse
from jetcal.response.regions import Region

QUANTITIES = ("closure", "resolution")

# A disagreement is named if it is this unlikely by chance, and its rms is this large: a fifth of
# the usual aim for closure, and the usual aim for the resolution as a fraction of itself.
_CHANCE = 1e-3
_NOTABLE = {"closure": 0.002, "resolution": 0.02}
# A bin is left out of the comparison if a threshold can change its width by this many errors.
_NOTABLE_CUT = 0.5
# A threshold is carried through earlier steps with this many typical jets.
_TYPICAL_JETS = 24


@dataclass(frozen=True)
class RegionModel:
    """The jets of one region, as the last step takes them. x has one value for each row."""

    part: RegionCalibration
    surface: QuantileSurface

    def quantiles(self, x: Floats) -> Floats:
        """At `QUANTILE_SCORES`."""
        x = np.ravel(x)
        deviations = quantiles_of(self.surface.parameters(np.log(x)), QUANTILE_SCORES)
        return self.part.fit.curve.continued()(x)[:, None] + x[:, None] * deviations

    def reco(self, x: Floats, t: Floats) -> Floats:
        return np.array([np.interp(t, QUANTILE_SCORES, row) for row in self.quantiles(x)])

    def log_density(self, x: Floats, y: Floats) -> Floats:
        return log_density_at(self.quantiles(x), y)


def modelled_region(chain: Chain, box: Region) -> RegionModel | None:
    """None unless `box` is a region of the calibration, with a distribution.

    The jets of a part of a region, such as its gluons, have another distribution than the whole.
    """
    region = chain.last.regions.number_of(box)
    if chain.distribution is None or region is None:
        return None
    surface = chain.distribution.regions[region]
    return RegionModel(chain.last.parts[region], surface) if surface else None


def expected_cells(
    model: RegionModel, cells: Distributions, calibrated: bool = True, kept: Floats | None = None
) -> Distributions:
    """The model's histograms for the truth values and weights of `cells`.

    They hold the response of calibrated jets, or else that of the last step's input. `kept` has,
    for each cell with jets, the two values of that input beyond which jets are lost.
    """
    filled = cells.mean_truth > 0
    x = cells.mean_truth[filled]
    edges = response_edges() if calibrated else cells.edges
    cuts = model.part.curve(edges * x[:, None]) if calibrated else edges * x[:, None]
    quantiles = model.quantiles(x)
    below = shares_below(quantiles, cuts)
    if kept is not None:
        low, high = np.hsplit(shares_below(quantiles, kept), 2)
        below = np.clip((below - low) / np.maximum(high - low, 1e-12), 0, 1)
    shares = np.zeros_like(cells.counts)
    shares[filled] = np.diff(below, prepend=0, append=1)
    weights, squares = (shares * cells.sums[:, [column]] for column in (fill.W, fill.W2))
    return cells.reshaped(edges, weights, squares)


@dataclass(frozen=True)
class Prediction:
    """What the distribution of one region predicts for each bin of the closure table.

    `columns` go into that table. `noise` holds, for closure and resolution, the error that the
    bin's own jets should have; NaN where a threshold may cut into them.
    """

    columns: dict[str, Floats]
    noise: dict[str, Floats]

    @classmethod
    def of(
        cls, chain: Chain, box: Region, response: RegionResponse, spans: Sequence[Span]
    ) -> "Prediction | None":
        """The truth values and weights come from `response`, but none of its reco values."""
        if (model := modelled_region(chain, box)) is None:
            return None
        part = model.part
        surface = model.surface
        cells = response.cells
        clear = response.thresholds.clear
        expected = expected_cells(model, cells).pooled(spans)
        found = chain.estimator(expected)

        middle = expected.mean_truth
        with np.errstate(invalid="ignore"):
            place = np.log(middle)
        is_fitted = (place >= surface.ends[0]) & (place <= surface.ends[1])
        middle = np.where(is_fitted, middle, np.nan)
        known = np.where(is_fitted & found.usable, 1, np.nan)
        slope = part.curve(found.centre * middle, 1)
        columns = {
            "closure_predicted": known * found.centre,
            "closure_predicted_error": known * part.fit.response_error(middle) / slope,
            "resolution_predicted": known * found.width,
            "resolution_predicted_error": known * found.width * surface.width_error(place),
        }
        safe = np.ones(len(spans))
        if np.isfinite(clear).any():
            kept = _after_earlier_steps(chain, box, clear, cells.mean_truth[cells.mean_truth > 0])
            cut = chain.estimator(expected_cells(model, cells, kept=kept).pooled(spans))
            safe[~(np.abs(cut.width - found.width) < _NOTABLE_CUT * found.width_error)] = np.nan
        noise = {"closure": found.centre_error * safe, "resolution": found.width_error * safe}
        return cls(columns, noise)


def _after_earlier_steps(
    chain: Chain, box: Region, clear: tuple[float, float], x: Floats
) -> Floats:
    """For each x, the inputs of the last step between which no typical jet meets a threshold."""
    limits = np.tile(clear, (len(x), 1))
    if not chain.earlier:
        return limits
    jets = len(x) * _TYPICAL_JETS
    variables = chain.typical_variables(x, None, _TYPICAL_JETS)
    variables |= {name: np.full(jets, value) for name, value in box.middle.items()}
    for side, innermost in enumerate((np.fmax, np.fmin)):
        if np.isfinite(clear[side]):
            moved = apply_steps(chain.earlier, np.full(jets, clear[side]), variables)
            limits[:, side] = innermost.reduce(moved.reshape(len(x), _TYPICAL_JETS), axis=1)
    return limits


@dataclass(frozen=True)
class Agreement:
    """A χ² between the measured and the predicted values of closure or of resolution.

    The predictions of a region come from one fit, so their errors are correlated. `chance` takes
    them as fully so, which is the cautious choice, by Satterthwaite's effective number of degrees
    of freedom. `difference` is the rms beyond what the errors explain; for the resolution it is a
    fraction of the prediction.
    """

    estimator: str
    quantity: str
    chi2: float
    bins: int
    chance: float
    difference: float

    @classmethod
    def of(
        cls, estimator: Estimator, quantity: str, regions: Sequence[tuple[Table, Prediction]]
    ) -> "Agreement | None":
        """`regions` are the rows of the closure table with their prediction. None with no bin."""
        chi2 = precision = squared_correlations = 0.0
        bins = 0
        for rows, prediction in regions:
            predicted = rows[f"{quantity}_predicted"]
            doubt = rows[f"{quantity}_predicted_error"]
            # The measured error alone is too small in a bin that happens to come out narrow.
            noise = np.maximum(prediction.noise[quantity], rows[f"{quantity}_error"])
            variance = noise**2 + doubt**2
            variance[variance == 0] = np.nan  # A bin whose jets all have one value tests nothing.
            pulls = (rows[quantity] - predicted) / np.sqrt(variance)
            used = np.isfinite(pulls) & (rows["status"] == status.OK) & (predicted > 0)
            common = (doubt**2 / variance)[used]
            unit = predicted if quantity == "resolution" else 1
            chi2 += float(pulls[used] @ pulls[used])
            precision += float((unit**2 / variance)[used].sum())
            squared_correlations += float(used.sum() + common.sum() ** 2 - common @ common)
            bins += int(used.sum())
        if not bins:
            return None
        scale = squared_correlations / bins
        chance = float(chdtrc(bins / scale, chi2 / scale))
        difference = float(np.sqrt(max(chi2 - bins, 0) / precision))
        return cls(estimator.name, quantity, chi2, bins, chance, difference)

    @property
    def is_poor(self) -> bool:
        return self.chance < _CHANCE and self.difference > _NOTABLE[self.quantity]

    def describe(self) -> str:
        return f"χ² = {self.chi2:.0f} for {self.bins} bins"

    def warning(self) -> Finding:
        return Finding(
            "other_sample",
            f"{self.estimator}: the {self.quantity} is {self.difference:.1%} rms from "
            f"what the fitted distribution predicts ({self.describe()}). These jets "
            "differ from those of the fit, so the calibration may not suit them; see "
            f"{self.quantity}_predicted in the closure table",
        )


def prediction_warnings(
    chains: Sequence[Chain], agreements: Sequence[Agreement], are_new: bool, closure_sample: str
) -> list[Finding]:
    """A disagreement tells of the sample only if that is another, and if the model is sound."""
    warnings = []
    for chain in chains:
        name = chain.estimator.name
        misfits = chain.distribution.warnings() if chain.distribution else []
        warnings += [misfit.about(name) for misfit in misfits]
        if not misfits and not (are_new and closure_sample == "same"):
            warnings += [a.warning() for a in agreements if a.estimator == name and a.is_poor]
    return warnings
