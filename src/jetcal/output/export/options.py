"""The options of an export."""

from typing import Annotated

from pydantic import Field

from jetcal.base.options import Options, one_of

RECO_NAMES = {"pt": "JetPt", "energy": "JetE", "mass": "JetMass"}


class ExportOptions(Options):
    format: Annotated[str, one_of("correctionlib", "cms-txt")] | None = Field(
        default=None, description="correctionlib or cms-txt. By default cms-txt for a .txt file."
    )
    name: str | None = Field(
        default=None,
        min_length=1,
        description="The correction's name, such as Summer22_V1_MC_L2Relative_AK4PFPuppi.",
    )
    quantity: Annotated[str, one_of(*RECO_NAMES)] | None = Field(
        default=None, description="pt, energy or mass. By default told from the truth branch."
    )
