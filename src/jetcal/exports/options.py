"""The options of an export."""

import re
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from jetcal.base.options import Options, one_of
from jetcal.calibration.correctionlib_names import RECO_INPUTS
from jetcal.config.input_options import as_definitions
from jetcal.exports import EXPORT_FORMATS

OWN_SOURCES = STATISTICAL, NON_CLOSURE, TOTAL = "Statistical", "NonClosure", "Total"


def _source_names(sources: dict[str, Any]) -> dict[str, Any]:
    for name in sources:
        is_taken = name in (*OWN_SOURCES, "PtResolution", "ScaleFactor") or re.match(r"L\d", name)
        if is_taken or not re.fullmatch(r"[A-Za-z][A-Za-z0-9]*", name):
            raise ValueError(f"{name!r} cannot name a source; use letters and digits, as in Herwig")
    return sources


class ExportOptions(Options):
    format: Annotated[str, one_of(*EXPORT_FORMATS)] | None = Field(
        default=None,
        description=f"{' or '.join(EXPORT_FORMATS)}. By default told from the file's suffix.",
    )
    name: str | None = Field(
        default=None,
        min_length=1,
        description="The correction's name, such as Summer22_V1_MC_L2Relative_AK4PFPuppi.",
    )
    difference: Annotated[
        dict[str, Any], BeforeValidator(as_definitions), AfterValidator(_source_names)
    ] = Field(
        default_factory=dict,
        description=(
            "NAME=FILE: add the difference from this calibration as an uncertainty source. "
            "Repeatable."
        ),
    )
    quantity: Annotated[str, one_of(*RECO_INPUTS)] | None = Field(
        default=None, description="pt, energy or mass. By default told from the truth branch."
    )
