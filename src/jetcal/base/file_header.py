"""The header that says what a stored file is, and which version of its format it has."""

import json
import math
from typing import Any

from jetcal.base.errors import JetcalError
from jetcal.base.version import __version__


def header(kind: str, version: int) -> dict[str, Any]:
    return {"format": f"jetcal {kind}", "format_version": version, "written_by": __version__}


def spell_infinities(value: Any) -> Any:
    """The same lists and dictionaries with "inf" and "-inf" as text, since JSON has no infinity."""
    if isinstance(value, dict):
        return {key: spell_infinities(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [spell_infinities(item) for item in value]
    return str(value) if isinstance(value, float) and math.isinf(value) else value


def parse_versioned(
    text: str, kind: str, newest: int, source: object
) -> tuple[int, dict[str, Any]]:
    """The format's version, and the JSON object in `text` without its header."""
    try:
        stored = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise JetcalError(
            f"{source} is truncated or is not JSON ({error!s:.100}); copy it again"
        ) from error
    if not isinstance(stored, dict) or stored.pop("format", None) != f"jetcal {kind}":
        raise JetcalError(f"{source} is not a jetcal {kind} file")
    version, writer = stored.pop("format_version", None), stored.pop("written_by", "?")
    if not isinstance(version, int) or version < 1:
        raise JetcalError(f"{source} has no valid format version, but {version!r}")
    if version > newest:
        raise JetcalError(
            f"{source} has format version {version}, from jetcal {writer}, which is newer than "
            f"version {newest} that jetcal {__version__} reads; upgrade jetcal"
        )
    return version, stored
