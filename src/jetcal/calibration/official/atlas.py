"""The EtaJES of ATLAS's JetCalibTools, read into corrections of correctionlib's.

Its files hold the response R as a function of the raw energy E in GeV, in bins of signed eta, as a
polynomial in ln E or as a histogram. The jet is divided by R. Then a second polynomial, in the
corrected energy, is subtracted from eta.
"""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any, Self

import numpy as np
from numpy.polynomial import polynomial

from jetcal.base.arrays import Floats
from jetcal.base.edges import ATLAS_ETA
from jetcal.base.errors import JetcalError
from jetcal.base.files import exists, read_text, reason
from jetcal.calibration.official import nodes

SUFFIX = ".config"
SPLINE_LIST = "etaJes"
MOST_BINS = 90
FEWEST_TERMS = 7
MOST_TERMS = 9
SHIFT_LOWEST_PT = 8.0
SHIFT_HIGHEST_ENERGY = 2500.0
"""The shift of eta is held beyond these values."""

_MOST_MEGABYTES = 20
_ENTRY = re.compile(r"\s*(\+?)([^\s:#]+)\s*:?\s*(.*?)\s*")
_TRUE = ("true", "yes", "on", "ok")
_FALSE = ("false", "no", "off", "not")
# The formulas that the nodes refer to: a polynomial in ln x, and a parabola in x.
_IN_LOG, _PARABOLA = range(2)
_EXPRESSIONS = (
    "+log(x)*(".join(f"[{k}]" for k in range(MOST_TERMS)) + ")" * (MOST_TERMS - 1),
    "[0]+x*([1]+x*[2])",
)


def _entries(text: str) -> dict[str, str]:
    """ROOT's TEnv: the first value of a key counts, and a leading + continues it."""
    found: dict[str, str] = {}
    for entry in filter(None, map(_ENTRY.fullmatch, text.splitlines())):
        continues, key, value = entry.groups()
        found[key] = f"{found.get(key, '')} {value}".strip() if continues else found.get(key, value)
    return found


@dataclass(frozen=True)
class Configuration:
    """The keys of a main configuration and of the constants that it names, or of those alone."""

    path: Path
    values: dict[str, str]

    @classmethod
    def read(cls, path: Path) -> Self:
        main = cls(path, _entries(read_text(path, "an ATLAS configuration", _MOST_MEGABYTES)))
        if "AbsoluteJES.CalibFile" not in main.values:
            return main
        text = read_text(main.file("AbsoluteJES.CalibFile"), "ATLAS's constants", _MOST_MEGABYTES)
        return cls(path, main.values | _entries(text))

    def file(self, key: str) -> Path:
        """It lies beside the configuration, or where it would in a calibration area."""
        named = PurePosixPath(self.values.get(key, ""))
        if not named.name:
            raise JetcalError(f"{key} is missing")
        here = self.path.parent
        places = (here / named.name, here.parent.joinpath(*named.parts[1:]))
        if found := next(filter(exists, places), None):
            return found
        raise JetcalError(f"{key} names {named}, and {named.name} is not beside {self.path.name}")

    def numbers(self, key: str, default: Sequence[float] | None = None) -> list[float]:
        words = self.values.get(key, "").split()
        if not words and default is None:
            raise JetcalError(f"{key} is missing")
        try:
            numbers = [float(word) for word in words]
        except ValueError:
            numbers = [math.nan]
        if not all(map(math.isfinite, numbers)):
            raise JetcalError(f"{key} must hold numbers, not {self.values[key]!r:.60}")
        return numbers or list(default or ())

    def number(self, key: str, default: float | None = None) -> float:
        return self.numbers(key, None if default is None else [default])[0]

    def flag(self, key: str) -> bool:
        word = self.values.get(key, "false").lower()
        return word in _TRUE if word in (*_TRUE, *_FALSE) else self.number(key, 0) != 0

    @property
    def algorithms(self) -> list[str]:
        """The kinds of jet that it has an EtaJES for."""
        keys = (re.fullmatch(r"(?:JES|EtaCorr)\.(.+)_Bin0", key) for key in self.values)
        return list(dict.fromkeys(key[1] for key in keys if key))


def read_histograms(path: Path, name: str) -> Any:
    """The object of this name in a ROOT file."""
    import uproot  # Slow to import.

    try:
        with path.open("rb") as stream:
            return uproot.open(stream)[name]
    except Exception as error:  # uproot raises errors of many kinds for a damaged file.
        raise JetcalError(f"cannot read {name} in {path}: {reason(error):.100}") from error


@dataclass(frozen=True)
class _Polynomial:
    terms: Sequence[float]

    def node(self, energy: str) -> nodes.Node:
        padding = [0.0] * (MOST_TERMS - len(self.terms))
        return nodes.formula_reference(_IN_LOG, [*self.terms, *padding])

    def value_and_slope(self, energy: float) -> tuple[float, float]:
        value = polynomial.polyval(math.log(energy), self.terms)
        slope = polynomial.polyval(math.log(energy), polynomial.polyder(self.terms)) / energy
        return float(value), float(slope)


@dataclass(frozen=True)
class _Spline:
    """Linear between the centres of a histogram's bins, and flat beyond."""

    edges: Floats
    values: Floats

    @property
    def _centres(self) -> Floats:
        return (self.edges[1:] + self.edges[:-1]) / 2

    @property
    def _slopes(self) -> Floats:
        return np.diff(self.values) / np.diff(self._centres)

    def node(self, energy: str) -> nodes.Node:
        centres = self._centres.tolist()
        at_zero = self.values[:-1] - self._slopes * centres[:-1]
        terms = np.column_stack([at_zero, self._slopes, 0 * at_zero]).tolist()
        lines = [nodes.formula_reference(_PARABOLA, own) for own in terms]
        return nodes.clipped(energy, centres[0], centres[-1], nodes.binning(energy, centres, lines))

    def value_and_slope(self, energy: float) -> tuple[float, float]:
        """The slope runs from the bin that holds the energy to the next."""
        holding = int(np.searchsorted(self.edges, energy, "right")) - 1
        if not 0 <= holding < len(self._slopes):
            raise JetcalError(f"a spline does not reach the lowest energy of {energy:.4g} GeV")
        return float(np.interp(energy, self._centres, self.values)), float(self._slopes[holding])


@dataclass(frozen=True)
class EtaJes:
    """For one kind of jet. Every node takes the energy over cosh(eta) as its value."""

    configuration: Configuration
    algorithm: str

    def _own(self, key: str) -> str:
        return f"{self.algorithm}.{key}"

    @cached_property
    def _edges(self) -> list[float]:
        edges = self.configuration.numbers("JES.EtaBins", ATLAS_ETA)
        if not (1 < len(edges) <= MOST_BINS + 1 and (np.diff(edges) > 0).all()):
            raise JetcalError(f"JES.EtaBins must be rising edges of up to {MOST_BINS} bins")
        return edges

    def _by_bin(self, kind: str) -> list[list[float]]:
        keys = (f"{kind}.{self.algorithm}_Bin{k}" for k in range(len(self._edges) - 1))
        return [self.configuration.numbers(key) for key in keys]

    def _polynomials(self, kind: str) -> list[_Polynomial]:
        """JetCalibTools takes the number of all terms from EtaCorr, and would drop any others."""
        rows = self._by_bin(kind)
        lengths = {len(row) for row in (*rows, *self._by_bin("EtaCorr"))}
        if len(lengths) > 1 or not FEWEST_TERMS <= min(lengths) <= MOST_TERMS:
            raise JetcalError(
                f"the JES and EtaCorr of {self.algorithm} must all have the same number of terms, "
                f"from {FEWEST_TERMS} to {MOST_TERMS}, but have {sorted(lengths)}"
            )
        return list(map(_Polynomial, rows))

    def _splines(self) -> list[_Spline]:
        path = self.configuration.file("AbsoluteJES.CalibHists")
        histograms = read_histograms(path, SPLINE_LIST)
        bins = len(self._edges) - 1
        try:
            arrays = [histograms[k].to_numpy() for k in range(bins)]
            return [_Spline(edges, values.astype(np.float64)) for values, edges in arrays]
        except (AttributeError, LookupError, TypeError, ValueError):
            raise JetcalError(f"{SPLINE_LIST} in {path} is no list of {bins} TH1") from None

    @cached_property
    def _forward_start(self) -> float:
        """From this |eta| on, jets have another lowest pT."""
        if not self.configuration.flag(self._own("UseSecondaryMinPtForETAJES")):
            return math.inf
        return self.configuration.number(self._own("EtaSecondaryMinPtForETAJES"), 1.9)

    def _lowest_pt(self, eta: float) -> float:
        """JetCalibTools reads it as a whole number."""
        is_forward = abs(eta) >= self._forward_start
        key, default = ("SecondaryMinPtForETAJES", 7) if is_forward else ("MinPtForETAJES", 10)
        lowest = int(self.configuration.number(self._own(key), default))
        if lowest < 1:
            raise JetcalError(f"{self._own(key)} must be at least 1")
        return float(lowest)

    def _below(self, curve: _Polynomial | _Spline, lower_edge: float, value: str) -> nodes.Node:
        """R below the lowest pT: held (0), along its tangent (1), or a parabola into that (2)."""
        method = self.configuration.number("LowPtJESExtrapolationMethod", 0)
        if method not in ((1,) if isinstance(curve, _Spline) else (0, 1, 2)):
            raise JetcalError("LowPtJESExtrapolationMethod must be 0, 1 or 2, and 1 for splines")
        if method == 0:
            held = nodes.formula("[0]*cosh(x)", "JetEta", parameters=[self._lowest_pt(0)])
            return nodes.transform(value, held, curve.node(value))
        cutoff = self._lowest_pt(lower_edge) * math.cosh(lower_edge)
        at_cutoff, slope = curve.value_and_slope(cutoff)
        terms = [at_cutoff - slope * cutoff, slope, 0.0]
        if method == 2:
            at_zero = self.configuration.number("LowPtJESExtrapolationMinimumResponse", 0.25)
            linear = 2 * (at_cutoff - at_zero) / cutoff - slope
            terms = [at_zero, linear, (slope - linear) / (2 * cutoff)]
        return _in_energy(value, nodes.formula_reference(_PARABOLA, terms))

    def _factor(self, value: str) -> nodes.Node:
        """1 / R."""
        is_spline = self.configuration.flag(self._own("isSpline"))
        curves = self._splines() if is_spline else self._polynomials("JES")
        highest = [[-1.0]] * len(curves)
        if self.configuration.flag(self._own("FreezeJEScorrectionatHighE")):
            highest = self._by_bin("EmaxJES")
        forward = [e for e in (-self._forward_start, self._forward_start) if math.isfinite(e)]
        edges = sorted({*self._edges, *forward})
        responses = []
        for low, high in itertools.pairwise(edges):
            own = int(np.searchsorted(self._edges[1:-1], low, "right"))
            above = curves[own].node(value)
            if highest[own][0] != -1:
                above = nodes.clipped(value, 0.0, highest[own][0], above)
            parts = [self._below(curves[own], self._edges[own], value), _in_energy(value, above)]
            ranges = [-math.inf, self._lowest_pt((low + high) / 2), math.inf]
            responses.append(nodes.binning(value, ranges, parts))
        response = nodes.binning("JetEta", edges, responses)
        return nodes.transform(value, response, nodes.formula("1/x", value))

    def _shift(self, value: str) -> nodes.Node:
        """What is subtracted from eta."""
        polynomials = [each.node(value) for each in self._polynomials("EtaCorr")]
        limits = [SHIFT_LOWEST_PT, SHIFT_HIGHEST_ENERGY]
        energy = nodes.formula("min(max(x,[0])*cosh(y),[1])", value, "JetEta", parameters=limits)
        return nodes.transform(value, energy, nodes.binning("JetEta", self._edges, polynomials))

    def _correction(self, part: str, value: str, node: nodes.Node) -> dict[str, Any]:
        formulas = [nodes.formula(expression, value) for expression in _EXPRESSIONS]
        if value == "JetE":
            node = nodes.transform(value, nodes.formula("x/cosh(y)", value, "JetEta"), node)
        description = f"From {self.configuration.path.name}"
        return nodes.correction(
            self.algorithm + part, description, ["JetEta", value], node, formulas
        )

    def on_energy(self) -> list[dict[str, Any]]:
        """The factor on the energy, and the shift of eta at the corrected energy."""
        return [
            self._correction("", "JetE", self._factor("JetE")),
            self._correction("_EtaCorr", "JetE", self._shift("JetE")),
        ]

    def on_pt(self) -> list[dict[str, Any]]:
        """Two factors on the pT of a massless jet, in turn. Its momentum stays as eta shifts."""
        turned = nodes.formula("cosh(y)/cosh(y-x)", "JetPt", "JetEta")
        shift = nodes.transform("JetPt", self._shift("JetPt"), turned)
        return [
            self._correction("_JES", "JetPt", self._factor("JetPt")),
            self._correction("_EtaCorr", "JetPt", shift),
        ]


def _in_energy(value: str, node: nodes.Node) -> nodes.Node:
    return nodes.transform(value, nodes.formula("x*cosh(y)", value, "JetEta"), node)
