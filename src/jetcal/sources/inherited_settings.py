"""The settings that a calibration hands on to the jets that it is applied to."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from jetcal.base.errors import JetcalError, JetcalWarning
from jetcal.base.typed_text import as_list
from jetcal.calibration.chain import Chain
from jetcal.config.resolve_settings import override
from jetcal.config.settings import FIXED_BY_CALIBRATION, MethodSettings, SampleSettings
from jetcal.ntuple.files.friends import is_tree_name


def inherited_study_settings(chain: Chain) -> dict[str, Any]:
    """A toy's threshold belongs to its model, and is not handed on."""
    settings, keys = chain.provenance.settings, {"bins"}
    if isinstance(settings, SampleSettings):
        keys |= {"reco_threshold", "recover", "response_scale"}
    return settings.model_dump(include=keys, exclude_none=True)


def inherited_input_options(chain: Chain, given: Mapping[str, Any]) -> dict[str, Any]:
    """Reuse the input options of the run that derived this calibration, unless a preset is given.

    The raw value is then read in the same way.
    """
    used = chain.provenance.given.model_dump(exclude_unset=True)
    earlier = used if given.get("preset") is None else {}
    # Friends that were listed one by one belong to the files of that run.
    if friends := [name for name in earlier.pop("friend", ()) if "{" in name or is_tree_name(name)]:
        earlier["friend"] = friends
    if given.get("reco") is not None:
        earlier.pop("unit", None)  # It was the unit of another branch.
    return override(earlier, given)


def _differs(key: str, given: Any, used: Any) -> bool:
    return str(as_list(given) if key == "estimator" else given).lower() != str(used).lower()


def closure_settings(chains: Sequence[Chain], given: Mapping[str, Any]) -> dict[str, Any]:
    """`given` on top of what the calibrations were derived with, and binned by their variables."""
    first, names = chains[0], [chain.estimator.name for chain in chains]
    if len(set(names)) < len(names) or any(c.last.regions != first.last.regions for c in chains):
        raise JetcalError(
            "calibrations measured together need different estimators and the same `by`"
        )
    merged = override(inherited_study_settings(first), inherited_input_options(first, given))
    by = MethodSettings.parse({"by": merged.get("by")}).by
    if fixed := sorted(FIXED_BY_CALIBRATION.intersection(given)):
        used = first.provenance.settings.model_dump()
        if differing := [key for key in fixed if _differs(key, given[key], used.get(key))]:
            message = (
                f"{', '.join(differing)} has no effect on closure: the calibration has its own"
            )
            warnings.warn(message, JetcalWarning, stacklevel=2)
    kept = {key: value for key, value in merged.items() if key not in FIXED_BY_CALIBRATION}
    return {**kept, "by": first.last.regions.as_dict() | by}
