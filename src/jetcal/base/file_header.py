"""Stored JSON: its header, which names the kind of file and its version, and its checksum."""

import hashlib
import json
import math
from typing import Any

from jetcal.base.errors import JetcalError
from jetcal.base.files import parse_json
from jetcal.base.version import __version__


def digest(value: Any) -> str:
    """A fingerprint of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


CHECKSUM = "checksum"


def header(kind: str, version: int) -> dict[str, Any]:
    return {"format": f"jetcal {kind}", "format_version": version, "written_by": __version__}


def spell_infinities(value: Any) -> Any:
    """The same lists and dictionaries with "inf" and "-inf" as text, since JSON has no infinity."""
    if isinstance(value, dict):
        return {key: spell_infinities(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [spell_infinities(item) for item in value]
    return str(value) if isinstance(value, float) and math.isinf(value) else value


def checksum_of_values(stored: dict[str, Any]) -> str:
    """Of all but the header. It survives a change of spacing, order or line endings."""
    left_out = {*header("", 0), CHECKSUM}
    return digest(spell_infinities({k: v for k, v in stored.items() if k not in left_out}))


def json_by_lines(stored: dict[str, Any]) -> str:
    """One line for each key, and for each object in a list, keeps the head of a file readable."""
    lines = []
    for key, value in spell_infinities(stored).items():
        if isinstance(value, list) and value and isinstance(value[0], dict):
            text = "[\n  " + ",\n  ".join(map(json.dumps, value)) + "\n ]"
        else:
            text = json.dumps(value)
        lines.append(f"{json.dumps(key)}: {text}")
    return "{\n " + ",\n ".join(lines) + "\n}\n"


def parse_versioned(
    text: str, kind: str, newest: int, source: object
) -> tuple[int, dict[str, Any]]:
    """The format's version, and the JSON object in `text` without its header."""
    try:
        stored = parse_json(text, source)
    except (ValueError, RecursionError) as error:
        raise JetcalError(
            f"{source} is truncated or is not JSON ({error!s:.100}); copy it again"
        ) from error
    if not isinstance(stored, dict) or stored.pop("format", None) != f"jetcal {kind}":
        raise JetcalError(f"{source} is not a jetcal {kind} file")
    version = stored.pop("format_version", None)
    writer = stored.pop("written_by", "?")
    if not isinstance(version, int) or version < 1:
        raise JetcalError(f"{source} has no valid format version, but {version!r}")
    if version > newest:
        raise JetcalError(
            f"{source} has format version {version}, from jetcal {writer}, which is newer than "
            f"version {newest} that jetcal {__version__} reads; upgrade jetcal"
        )
    return version, stored
