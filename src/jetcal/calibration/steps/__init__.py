"""The kinds of step that a calibration can be made of."""

from jetcal.calibration.steps.binned import BinnedStep
from jetcal.calibration.steps.external import ExternalStep
from jetcal.calibration.steps.mass import MassStep
from jetcal.calibration.steps.offset import OffsetStep
from jetcal.calibration.steps.smooth import SmoothStep
from jetcal.calibration.steps.step import Step

STEP_KINDS: dict[str, type[Step]] = {
    kind.kind: kind for kind in (BinnedStep, SmoothStep, OffsetStep, MassStep, ExternalStep)
}
"""By the name under which a calibration file stores each."""
