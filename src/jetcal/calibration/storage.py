"""The calibration file: versioned JSON.

The keys of the last step, which is binned, stand at the top level, as they did when that was the
only step. Any steps before it are listed in order under ``earlier_steps``, each with its ``kind``.
"""

from typing import Any

from pydantic import Field

from jetcal.base.errors import JetcalError
from jetcal.base.file_header import (
    CHECKSUM,
    checksum_of_values,
    header,
    json_by_lines,
    parse_versioned,
)
from jetcal.base.options import Options
from jetcal.base.urls import without_credentials
from jetcal.calibration.chain import Chain
from jetcal.calibration.distribution.jet_distribution import JetDistribution
from jetcal.calibration.eta_correction import EtaCorrection
from jetcal.calibration.non_closure import NonClosure
from jetcal.calibration.resolution import JetResolution
from jetcal.calibration.steps import STEP_KINDS
from jetcal.calibration.steps.binned import BinnedStep
from jetcal.calibration.steps.step import Step, variables_of_steps
from jetcal.calibration.typical_jets import TypicalJets

FORMAT_VERSION = 3
MOST_MEGABYTES = 300

_OPTIONAL_PARTS = ("resolution", "distribution", "non_closure", "typical_jets")


class _Frame(Options):
    provenance: dict[str, Any]
    inherited_steps: int = Field(default=0, ge=0)
    earlier_steps: list[dict[str, Any]] = Field(default_factory=list)
    resolution: JetResolution | None = None
    distribution: JetDistribution | None = None
    non_closure: NonClosure | None = None
    typical_jets: TypicalJets | None = None
    eta_correction: dict[str, Any] | None = None


def chain_to_text(chain: Chain) -> str:
    last = chain.last.as_stored()
    lists = {
        "earlier_steps": [{"kind": step.kind, **step.as_stored()} for step in chain.earlier],
        "regions": last.pop("regions"),
    }
    keys = {**header("calibration", FORMAT_VERSION), **last, "provenance": chain.stored_provenance}
    keys["inherited_steps"] = chain.inherited
    for name in _OPTIONAL_PARTS:
        if (part := getattr(chain, name)) is not None:
            keys[name] = part.model_dump()
    if chain.eta_correction:
        keys["eta_correction"] = chain.eta_correction.as_stored()
    keys[CHECKSUM] = checksum_of_values(keys | lists)
    return json_by_lines(keys | lists)


def _read_step(stored: dict[str, Any], version: int) -> Step:
    kind = str(stored.pop("kind", None))
    if kind not in STEP_KINDS:
        raise JetcalError(f"a step is of the unknown kind {kind!r}")
    return STEP_KINDS[kind].from_stored(stored, version)


def chain_from_text(text: str, source: object) -> Chain:
    """`source` names the text in errors."""
    version, stored = parse_versioned(text, "calibration", FORMAT_VERSION, source)
    checksum = stored.pop(CHECKSUM, None)
    try:
        is_intact = checksum in (None, checksum_of_values(stored))
        frame = _Frame.parse({key: stored.pop(key, None) for key in _Frame.model_fields})
        earlier = tuple(_read_step(step, version) for step in frame.earlier_steps)
        last = BinnedStep.from_stored(stored, version)
        if frame.resolution and len(frame.resolution.regions) != last.regions.count:
            raise JetcalError("the resolution has another number of regions than the curve")
        if frame.distribution:
            frame.distribution.check(last.regions.count, variables_of_steps(earlier))
            if frame.distribution.given_features and not frame.resolution:
                raise JetcalError("the distribution needs the resolution")
        parts = {name: getattr(frame, name) for name in _OPTIONAL_PARTS}
        if frame.eta_correction is not None:
            parts["eta_correction"] = EtaCorrection.from_stored(frame.eta_correction, version)
        inherited = min(frame.inherited_steps, len(earlier))
        chain = Chain(earlier, last, without_credentials(frame.provenance), inherited, **parts)
    except (JetcalError, RecursionError) as error:
        raise JetcalError(f"{source} is damaged: {error}; copy or derive it again") from error
    if not is_intact:
        raise JetcalError(
            f"{source} is damaged: its checksum does not match; copy or derive it again, or remove "
            f'the key "{CHECKSUM}" if you edited it on purpose'
        )
    return chain
