"""Options as people type them, checked once and before any work starts."""

import re
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator
from pydantic_core import ErrorDetails

from jetcal.base.errors import JetcalError, suggest

MOST_GENERATED_BINS = 1000

_MINUS_SIGNS = str.maketrans(dict.fromkeys("\u2212\u2013\u2014", "-"))
_SUFFIXES = {"%": 1e-2, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_SHORTHAND = re.compile(
    rf"(lin|log)[a-z]*[:(] ?({_NUMBER})[:,] ?({_NUMBER})[:,] ?(\d{{1,9}})\)?", re.IGNORECASE
)


def with_plain_minus(text: str) -> str:
    """Text that is copied from a paper or a slide has a typographic minus."""
    return text.translate(_MINUS_SIGNS)


def as_number(value: Any) -> Any:
    """Read 1%, 1M, 1e6 and 1,000,000. Anything else is left for the type's own check."""
    if not isinstance(value, str):
        return value
    text = with_plain_minus(value).strip()
    if re.fullmatch(r"[1-9]\d{0,2}(,\d{3}){2,}", text):
        return text.replace(",", "")
    if (scaled := re.fullmatch(rf"({_NUMBER}) ?([%kKMG])", text)) is not None:
        return float(f"{float(scaled[1]) * _SUFFIXES[scaled[2]]:.15g}")
    return float(text) if re.fullmatch(_NUMBER, text) and "e" in text.lower() else text


def _spaced_edges(kind: str, low: float, high: float, bins: int) -> list[float]:
    if not 0 < bins <= MOST_GENERATED_BINS or (kind == "log" and not 0 < low < high):
        raise ValueError(
            f"{kind}:LOW:HIGH:BINS needs 1 to {MOST_GENERATED_BINS} bins, and log a LOW above zero"
        )
    shares = (k / bins for k in range(1, bins))
    inner = (low * (high / low) ** s if kind == "log" else low + (high - low) * s for s in shares)
    # Rounded, so that 0.3 is not 0.30000000000000004, nor the middle of eta 1e-16.
    return [low, *(round(float(f"{edge:.10g}"), 12) + 0.0 for edge in inner), high]


def as_list(value: Any) -> Any:
    """A list from one value, an array, or a text like ``30,50`` or ``log:30:500:9``."""
    if isinstance(value, str):
        text = with_plain_minus(value).strip()
        if found := _SHORTHAND.fullmatch(text):
            return _spaced_edges(found[1].lower(), float(found[2]), float(found[3]), int(found[4]))
        if ";" in text and "," in text:
            raise ValueError("write decimals with a point, and separate the values with commas")
        return [item.strip("'\"") for item in re.split(r"[\s,;]+", text.strip("[](){}")) if item]
    if hasattr(value, "tolist"):
        value = value.tolist()
    return list(value) if isinstance(value, list | tuple | range) else [value]


_EXAMPLES = {
    **dict.fromkeys(("jets", "events"), "100000 or 1M"),
    **dict.fromkeys(("threads", "workers", "iterations", "leading"), "2"),
    **dict.fromkeys(("max_dr", "truth_isolation", "reco_isolation", "lepton_overlap"), "0.4"),
    **dict.fromkeys(("cut", "select_truth", "select_reco"), "'abseta < 2.5'"),
    **dict.fromkeys(("truth", "reco", "threshold_on", "keep"), "Jet_pt"),
    **dict.fromkeys(("truth_mass", "reco_mass"), "FatJet_mass"),
    **dict.fromkeys(("truth_eta", "reco_eta"), "Jet_eta"),
    **dict.fromkeys(("truth_phi", "reco_phi"), "Jet_phi"),
    **dict.fromkeys(("variable", "feature"), "tracks=Jet_nTracks"),
    **dict.fromkeys(("files", "friend"), "'qcd/*.root'"),
    "after": "out/calibration_median.json",
    "at": "rho=20",
    "axes": "truth,response",
    "bins": "30,50,80 or log:20:2000:12",
    "by": "abseta=0,1.3,2.5 or eta=lin:-5:5:20",
    "checkpoint_every": "30",
    "core_window": "1.5",
    "corrected_parameters": "5,15,10",
    "difference": "Herwig=herwig/calibration_median.json",
    "dr": "refdrjt",
    "estimator": "median,mode",
    "event": "event",
    "holdout": "0.3 or 30%",
    "label": "'CMS Simulation, 13.6 TeV, AK4 PUPPI'",
    "match_index": "Jet_genJetIdx",
    "model": "calorimeter",
    "name": "My_V1_MC_L2Relative_AK4PF",
    "points": "20,30,50",
    "reco_threshold": "15",
    "response_scale": "0.1",
    "scheduler": "tcp://127.0.0.1:8786",
    "seed": "1",
    "sigma": "7",
    "tolerance": "0.01 or 1%",
    "tree": "Events",
    "weight": "genWeight",
}
_LIMITS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}
# By the first word of pydantic's name for the error.
_KINDS = {
    "int": "a whole number",
    "float": "a number",
    "finite": "a finite number",
    "bool": "true or false",
    "string": "a text",
    "path": "the name of a file",
    "list": "a list",
    "tuple": "a list",
    "dict": "a table of names and values",
    "model": "a table of names and values",
}


def _problem(details: ErrorDetails) -> str:
    kind = details["type"]
    context = details.get("ctx", {})
    if kind == "value_error":
        return str(context["error"])
    if kind == "string_too_short":
        return "is empty"
    if kind in ("too_short", "too_long"):
        limit = context.get("min_length", context.get("max_length"))
        return f"needs at {'least' if kind == 'too_short' else 'most'} {limit} value(s)"
    limits = [f"{words} {context[key]:g}" for key, words in _LIMITS.items() if key in context]
    wanted = limits[0] if limits else context.get("expected") or _KINDS.get(kind.partition("_")[0])
    value = details["input"]
    given = "a huge number" if isinstance(value, int) and abs(value) > 1e30 else f"{value!r:.60}"
    return f"must be {wanted}, not {given}" if wanted else f"cannot be {given}"


def describe_error(details: ErrorDetails, known: Iterable[str]) -> str:
    """`known` are the names of the options."""
    # The location also names the members of a union, which mean nothing to a user.
    parts = [part for part in details["loc"] if isinstance(part, str) and "[" not in part]
    key = ".".join(part for part in parts if part not in ("str", "float", "int"))
    if details["type"] == "extra_forbidden":
        return f"unknown key {key!r}{suggest(key, known)}"
    if details["type"] == "missing":
        return f"{key} is missing"
    problem = _problem(details)
    example = _EXAMPLES.get(key.partition(".")[0])
    if example and not any(words in problem for words in ("such as", "as in")):
        problem += f" (for example: {example})"
    return f"{key}: {problem}" if key else problem


def _choose(value: object, choices: tuple[str, ...]) -> str:
    def plain(text: object) -> str:
        return re.sub(r"[\s_-]", "", str(text).lower())

    for choice in choices:
        if plain(choice) == plain(value):
            return choice
    # A name of a few letters, such as a unit, is near to others that mean something else.
    hint = suggest(str(value), choices) if len(str(value)) > 3 else ""
    raise ValueError(f"{value!r:.60} is not one of {', '.join(choices)}{hint}")


def one_of(*choices: str) -> BeforeValidator:
    """Accept one of `choices` in any letter case, and keep its proper spelling."""
    return BeforeValidator(lambda value: _choose(value, choices))


def normalise_kind(*kinds: str) -> BeforeValidator:
    """Accept a table whose `kind` is one of `kinds`, or that kind's name alone."""

    def normalise(value: Any) -> Any:
        table = {"kind": value} if isinstance(value, str) else value
        if not isinstance(table, Mapping):
            return table
        if "kind" not in table:
            raise ValueError(f"kind is missing; it is one of {', '.join(kinds)}")
        return {**table, "kind": _choose(table["kind"], kinds)}

    return BeforeValidator(normalise)


@cache
def _numeric_fields(model: type[BaseModel]) -> set[str]:
    numbers = (int, float, int | None, float | None)
    return {name for name, field in model.model_fields.items() if field.annotation in numbers}


class Options(BaseModel):
    """A frozen set of options that refuses unknown keys and non-finite numbers."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _read_numbers(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        return {
            key: as_number(v) if key in _numeric_fields(cls) else v for key, v in values.items()
        }

    @classmethod
    def parse(cls, values: Mapping[str, Any], source: str = "") -> Self:
        """Check `values`, of which None means "not given"; `source` names them in errors."""
        try:
            return cls.model_validate({k: v for k, v in values.items() if v is not None})
        except ValidationError as error:
            problems = {
                tuple(d["loc"][:1]): describe_error(d, cls.model_fields)
                for d in reversed(error.errors())
            }
            text = "; ".join(list(reversed(problems.values()))[:5])
            raise JetcalError(f"{source}: {text}" if source else text) from None

    def as_dict(self) -> dict[str, Any]:
        """The options as a configuration file holds them, which `parse` reads back."""
        return self.model_dump(exclude_none=True)
