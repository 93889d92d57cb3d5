"""A calibration as a toy model: the raw jets that its curve, steps and distribution describe."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # Its parts load on first use, and `jetcal fill` needs none.

from jetcal.base.arrays import Floats
from jetcal.base.errors import JetcalError
from jetcal.base.findings import Finding
from jetcal.calibration.calibration import MODEL_KEY
from jetcal.calibration.chain import Chain
from jetcal.calibration.curve import Curve
from jetcal.calibration.storage import chain_from_text
from jetcal.response.estimators.quantile_grid import (
    QUANTILE_SCORES,
    log_density_at,
    median_and_half_range,
    shares_below,
)
from jetcal.response.regions import Regions
from jetcal.toy.detector import Detector
from jetcal.toy.spec import Spectrum

# The table that a detector interpolates in.
_NODES_PER_E_FOLD = 12
_FEWEST_NODES = 12
_NODES_BELOW = 36
# Far tails are noisy, so their power of x at the end of the fit is held within this.
_STEEPEST_POWER = 3
_NODE_SCORES = QUANTILE_SCORES[::5]


def calibration_text(model: object) -> str | None:
    """None unless the setting `model` holds a calibration."""
    is_calibration = isinstance(model, Mapping) and set(model) == {MODEL_KEY}
    return str(model[MODEL_KEY]) if isinstance(model, Mapping) and is_calibration else None


@dataclass(frozen=True, eq=False)
class FittedSpec:
    """What a `ModelSpec` is for a model file. It has no threshold: all jets are found."""

    text: str
    threshold = None

    @cached_property
    def chain(self) -> Chain:
        chain = chain_from_text(self.text, "the model")
        try:
            chain.fitted_distribution()
        except JetcalError as error:
            raise JetcalError(f"model: {error}") from error
        return chain

    def as_dict(self) -> dict[str, Any]:
        return {MODEL_KEY: self.text}

    @cached_property
    def _ranges(self) -> Floats:
        """For each region with a distribution, the lowest and the highest x that was measured."""
        surfaces = self.chain.fitted_distribution().regions
        parts = (part for part, own in zip(self.chain.last.parts, surfaces, strict=True) if own)
        return np.array([part.fit.points.x[[0, -1]] for part in parts])

    @property
    def spectrum(self) -> Spectrum:
        """Flat in ln x, over the range that most regions were measured in."""
        low, high = np.median(self._ranges, axis=0)
        return Spectrum(low=low, high=max(high, 1.1 * low), power=1)

    @property
    def truth_points(self) -> Floats:
        return self.spectrum.round_points()

    def detectors(self, regions: Regions) -> list["FittedDetector"]:
        """The model at the middle of each region."""
        chain = self.chain
        found = []
        known = {*chain.variables, "eta", "abseta"}
        if unknown := [name for name in regions.names if name not in known]:
            raise JetcalError(f"by: the model does not depend on {unknown[0]}")
        for index in range(regions.count):
            fixed = _with_both_etas(regions[index].middle, chain)
            if missing := [name for name in chain.last.variables if name not in fixed]:
                raise JetcalError(f"by: the model is binned in {missing[0]}, so toy jets must be")
            arrays = {name: np.array([value], np.float64) for name, value in fixed.items()}
            own = chain.last.served_regions.locate(arrays, 1)
            if not len(chain.fitted_distribution().covers(np.ones(1), own)):
                label = regions[index].label
                raise JetcalError(f"by: the model has no distribution at {label}; leave that out")
            found.append(FittedDetector(self, fixed, int(own[0])))
        return found

    def notes(self, regions: Regions, points: Floats) -> list[Finding]:
        """What the toy jets of these regions and truth values take for granted."""
        detectors = self.detectors(regions)
        given = _with_both_etas(regions[0].middle, self.chain)
        notes = list(self.chain.fitted_distribution().warnings())
        free = [name for name in self.chain.variables if name not in given]
        averaged = [name for name in free if self.chain.meaning_of(name) not in ("eta", "abseta")]
        settled = [f"the {', '.join(averaged)} of an average jet of their pT"] if averaged else []
        settled += ["eta 0, unless they are binned by it"] if averaged != free else []
        if settled:
            notes.append(
                Finding(
                    "toy_assumption",
                    f"the toy jets have {', and '.join(settled)}; only simulate varies that",
                )
            )
        curves = [self.chain.last.parts[detector.region].fit.curve for detector in detectors]
        low, high = np.array([curve.x_range for curve in curves]).T
        is_beyond = (points.min(initial=np.inf) < low) | (points.max(initial=0) > high)
        if beyond := is_beyond.sum():
            where = f" in {beyond} of {len(curves)} regions" if len(curves) > 1 else ""
            notes.append(
                Finding(
                    "toy_assumption",
                    f"truth values from {points.min():.4g} to {points.max():.4g} GeV pass the "
                    f"range of the fit{where}, so the model is a guess there; it is fitted "
                    f"from {low.max():.4g} to {high.min():.4g} GeV everywhere",
                )
            )
        return notes


def _with_both_etas(values: Mapping[str, float], chain: Chain) -> dict[str, float]:
    """A value of eta or of abseta, under every name that the chain has for either."""
    given = [values[name] for name in values if chain.meaning_of(name) in ("eta", "abseta")]
    if not given:
        return dict(values)
    names = [name for name in chain.variables if chain.meaning_of(name) == "eta"]
    return {"eta": given[0], "abseta": abs(given[0]), **dict.fromkeys(names, given[0]), **values}


def _continued_below(deviations: Any, x: Floats) -> Floats:
    """The spline `deviations`, of (y - median) / x against ln x, at these x below its range.

    A step from one quantile of y to the next that goes as x^p at the lowest x0 is multiplied by
    exp(p (x / x0 - 1)). That leaves no kink, and keeps it positive and finite.
    """
    start = deviations.x[0]
    steps = np.maximum(np.diff(deviations(start)), 1e-12)
    powers = np.clip(1 + np.diff(deviations(start, 1)) / steps, -_STEEPEST_POWER, _STEEPEST_POWER)
    shares = x[:, None] / math.exp(start)
    quantiles = np.cumsum(np.pad(steps * np.exp(powers * (shares - 1)), ((0, 0), (1, 0))), axis=1)
    return np.asarray((quantiles - quantiles[:, [len(QUANTILE_SCORES) // 2]]) / shares)


@dataclass(frozen=True, eq=False)
class FittedDetector(Detector):
    """Jets with the `fixed` values of some variables, and the average ones of the others.

    Beyond the fitted range the median goes on with its slope. In all methods, x has one value for
    each row of the other argument.
    """

    spec: FittedSpec
    fixed: Mapping[str, float]
    region: int

    @cached_property
    def _nodes(self) -> tuple[Floats, Floats]:
        """Values of x over the fitted range, and for each the quantiles of y at `_NODE_SCORES`."""
        chain = self.spec.chain
        surface = chain.fitted_distribution().regions[self.region]
        assert surface is not None
        count = max(math.ceil(np.ptp(surface.ends) * _NODES_PER_E_FOLD), _FEWEST_NODES)
        x = np.exp(np.linspace(*surface.ends, count))
        variables = chain.average_variables(x, self.fixed.get("eta", 0.0))
        variables |= {name: np.full(count, float(value)) for name, value in self.fixed.items()}
        scores = len(_NODE_SCORES)
        repeated = {name: np.repeat(values, scores) for name, values in variables.items()}
        raw = chain.raw_quantile(np.repeat(x, scores), np.tile(_NODE_SCORES, count), repeated)
        if not np.isfinite(raw).all():
            raise JetcalError(f"model: a step of it has no value for jets with {dict(self.fixed)}")
        return x, raw.reshape(count, scores)

    @cached_property
    def _median(self) -> Curve:
        x, raw = self._nodes
        return Curve.through(x, raw[:, len(_NODE_SCORES) // 2], "linear")

    @cached_property
    def _deviations(self) -> Any:
        """(y - median) / x at `QUANTILE_SCORES`, as a spline in ln x."""
        x, raw = self._nodes
        relative = (raw - self._median(x)[:, None]) / x[:, None]
        fine = scipy.interpolate.CubicSpline(_NODE_SCORES, relative, axis=1)(QUANTILE_SCORES)
        lower = x[0] * np.exp(np.arange(-_NODES_BELOW, 0) / _NODES_PER_E_FOLD)
        below = _continued_below(scipy.interpolate.CubicSpline(np.log(x), fine), lower)
        return scipy.interpolate.CubicSpline(np.log([*lower, *x]), np.vstack([below, fine]))

    @cached_property
    def _relative_spread(self) -> Any:
        spline = self._deviations
        return scipy.interpolate.CubicSpline(spline.x, median_and_half_range(spline(spline.x))[1])

    def _place(self, x: Floats) -> Floats:
        return np.asarray(np.log(np.clip(x, *np.exp(self._deviations.x[[0, -1]]))))

    def _table(self, x: Floats) -> Floats:
        """A row for each x, with the quantiles of y at `QUANTILE_SCORES`."""
        x = np.ravel(x)
        deviations = np.maximum.accumulate(self._deviations(self._place(x)), axis=1)
        return np.asarray(self._median(x)[:, None] + x[:, None] * deviations)

    def location(self, x: Floats) -> Floats:
        return self._median(x)

    def spread(self, x: Floats) -> Floats:
        return np.asarray(x * self._relative_spread(self._place(x)))

    def fluctuations(self, x: float, t: Floats) -> Floats:
        at = np.array([x])
        return np.asarray((self.reco(at, t)[0] - self.location(at)) / self.spread(at))

    def reco(self, x: Floats, t: Floats) -> Floats:
        return np.array([np.interp(t, QUANTILE_SCORES, row) for row in self._table(x)])

    def probability_below(self, x: Floats, y: Floats) -> Floats:
        return shares_below(self._table(x), y)

    def log_density(self, x: Floats, y: Floats) -> Floats:
        return log_density_at(self._table(x), y)

    def limits(self, first: float) -> tuple[float, float]:
        """Below the fitted range all is linear, so little of that needs following."""
        x = np.geomspace(min(first, self._median.x_range[0]) / 2, first, 60)
        return float(x[self.location(x) < self.spread(x) / 2].max(initial=x[0])), math.inf

    @property
    def truth_points(self) -> Floats:
        """Over the range that was measured in its own region."""
        low, high = self.spec.chain.last.parts[self.region].fit.points.x[[0, -1]]
        return Spectrum(low=low, high=max(high, 1.1 * low)).round_points()
