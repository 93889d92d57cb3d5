"""The settings that a calibration hands on to the jets that it is applied to."""

from collections.abc import Mapping, Sequence
from typing import Any

from jetcal.base.errors import JetcalError
from jetcal.calibration.chain import Chain
from jetcal.config.resolve_settings import override
from jetcal.config.settings import FIXED_BY_CALIBRATION, MethodSettings, SampleSettings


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
    earlier = {} if given.get("preset") else chain.provenance.given.model_dump(exclude_unset=True)
    if given.get("reco"):
        earlier.pop("unit", None)  # It was the unit of another branch.
    return override(earlier, given)


def closure_settings(chains: Sequence[Chain], given: Mapping[str, Any]) -> dict[str, Any]:
    """`given` on top of what the calibrations were derived with, and binned by their variables."""
    first, names = chains[0], [chain.estimator.name for chain in chains]
    if len(set(names)) < len(names) or any(c.last.regions != first.last.regions for c in chains):
        raise JetcalError(
            "calibrations measured together need different estimators and the same `by`"
        )
    merged = override(inherited_study_settings(first), inherited_input_options(first, given))
    by = MethodSettings.parse({"by": merged.get("by")}).by
    kept = {key: value for key, value in merged.items() if key not in FIXED_BY_CALIBRATION}
    return {**kept, "by": first.last.regions.as_dict() | by}
