"""Numbers and lists as people type them."""

import re
from typing import Any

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
