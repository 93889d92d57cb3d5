"""The options of an export."""

import re
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from jetcal.base.options import Options, one_of
from jetcal.calibration.official.names import NO_FACTORS, RECO_INPUTS
from jetcal.config.input_options import as_definitions
from jetcal.exports import EXPORT_FORMATS


def _source_names(sources: dict[str, Any]) -> dict[str, Any]:
    for name in sources:
        if name in NO_FACTORS or re.match(r"L\d", name):
            raise ValueError(f"{name!r} cannot name a source, since it has a meaning already")
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9]*(_[A-Za-z0-9]+)*", name):
            raise ValueError(
                f"{name!r} cannot name a source; use letters, digits and _, as in Flavor_2018"
            )
    return sources


class ExportOptions(Options):
    format: Annotated[str, one_of(*EXPORT_FORMATS)] | None = Field(
        default=None,
        description=(
            f"{', '.join(EXPORT_FORMATS)}. By default told from the file's suffix; a directory "
            "gets CMS text."
        ),
    )
    name: str | None = Field(
        default=None,
        min_length=1,
        description="The correction's name, such as Summer22_V1_MC_L2Relative_AK4PFPuppi, or for "
        "ATLAS that of the jets, such as AntiKt4EMPFlow.",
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
    scale_factor: Annotated[str, one_of("coffea", "pocketcoffea")] = Field(
        default="coffea",
        description=(
            "How correctionlib holds the resolution's scale factor: for coffea with the input "
            "systematic, or for pocketcoffea without, and SFUncertainty beside it."
        ),
    )
