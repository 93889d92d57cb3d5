"""The calibration file: versioned JSON.

The keys of the last step, which is binned, stand at the top level, as they did when that was the
only step. Any steps before it are listed in order under ``earlier_steps``, each with its ``kind``.
"""

import json
from typing import Any

from pydantic import Field

from jetcal.base.errors import JetcalError
from jetcal.base.file_header import header, parse_versioned, spell_infinities
from jetcal.base.options import Options
from jetcal.calibration.chain import Chain
from jetcal.calibration.non_closure import NonClosure
from jetcal.calibration.resolution import JetResolution
from jetcal.calibration.steps import STEP_KINDS
from jetcal.calibration.steps.binned import BinnedStep
from jetcal.calibration.steps.step import Step
from jetcal.calibration.typical_jets import TypicalJets

FORMAT_VERSION = 2

_OPTIONAL_PARTS = ("resolution", "non_closure", "typical_jets")


class _Frame(Options):
    provenance: dict[str, Any]
    inherited_steps: int = Field(default=0, ge=0)
    earlier_steps: list[dict[str, Any]] = Field(default_factory=list)
    resolution: JetResolution | None = None
    non_closure: NonClosure | None = None
    typical_jets: TypicalJets | None = None


def chain_to_text(chain: Chain) -> str:
    """One line for each key, step and region keeps the head of the file readable."""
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
    lines = [f"{json.dumps(key)}: {json.dumps(spell_infinities(v))}" for key, v in keys.items()]
    for key, items in lists.items():
        rows = ",\n  ".join(json.dumps(spell_infinities(item)) for item in items)
        lines.append(f'"{key}": [\n  {rows}\n ]' if items else f'"{key}": []')
    return "{\n " + ",\n ".join(lines) + "\n}\n"


def _read_step(stored: dict[str, Any], version: int) -> Step:
    kind = str(stored.pop("kind", None))
    if kind not in STEP_KINDS:
        raise JetcalError(f"a step is of the unknown kind {kind!r}")
    return STEP_KINDS[kind].from_stored(stored, version)


def chain_from_text(text: str, source: object) -> Chain:
    """`source` names the text in errors."""
    version, stored = parse_versioned(text, "calibration", FORMAT_VERSION, source)
    try:
        frame = _Frame.parse({key: stored.pop(key, None) for key in _Frame.model_fields})
        earlier = tuple(_read_step(step, version) for step in frame.earlier_steps)
        last = BinnedStep.from_stored(stored, version)
        if frame.resolution and len(frame.resolution.regions) != last.regions.count:
            raise JetcalError("the resolution has another number of regions than the curve")
        parts = {name: getattr(frame, name) for name in _OPTIONAL_PARTS}
        inherited = min(frame.inherited_steps, len(earlier))
        return Chain(earlier, last, frame.provenance, inherited, **parts)
    except JetcalError as error:
        raise JetcalError(f"{source} is damaged: {error}") from error
