"""The options of an export."""

from typing import Annotated

from pydantic import Field

from jetcal.base.options import Options, one_of
from jetcal.calibration.correctionlib_names import RECO_INPUTS
from jetcal.exports import EXPORT_FORMATS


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
    quantity: Annotated[str, one_of(*RECO_INPUTS)] | None = Field(
        default=None, description="pt, energy or mass. By default told from the truth branch."
    )
