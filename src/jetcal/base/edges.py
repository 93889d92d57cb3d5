"""Bin edges as users give them."""

import itertools
import math
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    PositiveFloat,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)

from jetcal.base.choices import FLAVOUR, FLAVOUR_GROUPS
from jetcal.base.options import as_list

MAX_EDGES = 1001
_LEAST_TRUTH = 1e-12
_MOST_TRUTH = 1e15

_CMS_ABS_ETA = (
    *(0.0, 0.087, 0.174, 0.261, 0.348, 0.435, 0.522, 0.609, 0.696, 0.783, 0.879, 0.957, 1.044),
    *(1.131, 1.218, 1.305, 1.392, 1.479, 1.566, 1.653, 1.74, 1.83, 1.93, 2.043, 2.172, 2.322),
    *(2.5, 2.65, 2.853, 2.964, 3.139, 3.314, 3.489, 3.664, 3.839, 4.013, 4.191, 4.363, 4.538),
    *(4.716, 4.889, 5.191),
)
ATLAS_ETA = [tenths / 10 for tenths in range(-45, 46)]
_NAMED_EDGES = {
    ("abseta", "cms"): list(_CMS_ABS_ETA),
    ("eta", "cms"): [*(-edge for edge in _CMS_ABS_ETA[:0:-1]), *_CMS_ABS_ETA],
    ("abseta", "atlas"): ATLAS_ETA[45:],
    ("eta", "atlas"): ATLAS_ETA,
}


def _check_ascending(edges: list[float]) -> list[float]:
    if not 2 <= len(edges) <= MAX_EDGES:
        raise ValueError(f"needs 2 to {MAX_EDGES} edges, got {len(edges)}")
    if any(map(math.isnan, edges)):
        raise ValueError("an edge must be finite, or inf or -inf at an end, but one is nan")
    for low, high in itertools.pairwise(edges):
        if not low < high:
            raise ValueError(f"edges must be sorted and distinct, but {high:g} follows {low:g}")
    return edges


def check_truth_values(values: list[float]) -> list[float]:
    if outside := [value for value in values if not _LEAST_TRUTH <= value <= _MOST_TRUTH]:
        raise ValueError(
            f"must lie between {_LEAST_TRUTH:g} and {_MOST_TRUTH:g}, not at {outside[0]:g}"
        )
    return values


def _read_variables(by: Any) -> Any:
    """Take ``name=edges`` texts or a mapping, and spell out named edges."""
    if isinstance(by, str | list | tuple):
        texts = [by] if isinstance(by, str) else by
        by = {}
        for text in texts:
            name, _, edges = (part.strip() for part in str(text).rpartition("="))
            if not name and edges == FLAVOUR:
                name = FLAVOUR
                edges = ",".join(FLAVOUR_GROUPS)
            if not name:
                raise ValueError(f"{text!r} is not NAME=EDGES, such as eta=-2.5,0,2.5 or eta=cms")
            if name in by:
                raise ValueError(f"{name!r} is given twice")
            by[name] = edges
    if not isinstance(by, dict):
        return by
    return {
        name: _NAMED_EDGES.get((name, edges.strip().lower()), edges)
        if isinstance(edges, str)
        else edges
        for name, edges in by.items()
    }


# The outer edges may be infinite.
Edges = Annotated[
    list[Annotated[float, Field(allow_inf_nan=True)]],
    BeforeValidator(as_list),
    AfterValidator(_check_ascending),
]


def _flavour_groups(names: list[str]) -> list[str]:
    groups = [name.strip().lower() for name in names]
    if unknown := [name for name in groups if name not in FLAVOUR_GROUPS]:
        raise ValueError(f"{unknown[0]!r} is not one of the flavours {', '.join(FLAVOUR_GROUPS)}")
    if len(set(groups)) < len(groups):
        raise ValueError("a flavour is given twice")
    return groups


def _edges_or_groups(by: Any, check_edges: ValidatorFunctionWrapHandler) -> Any:
    """The variable flavour may have named groups in place of edges."""
    by = _read_variables(by)
    names = as_list(by.get(FLAVOUR, 0)) if isinstance(by, dict) else []
    if not any(
        isinstance(name, str) and name.strip().isalpha() and name != "inf" for name in names
    ):
        return check_edges(by)
    checked = check_edges({name: edges for name, edges in by.items() if name != FLAVOUR})
    return {name: checked.get(name) or _flavour_groups(list(map(str, names))) for name in by}


Bins = dict[str, Any]
"""For each variable its edges, or for flavour the names of its groups."""

EdgesByVariable = Annotated[
    dict[str, Edges], WrapValidator(_edges_or_groups), PlainSerializer(dict, return_type=Bins)
]
TruthValues = Annotated[
    list[PositiveFloat],
    BeforeValidator(as_list),
    Field(min_length=1, max_length=MAX_EDGES),
    AfterValidator(lambda values: check_truth_values(sorted(set(values)))),
]
