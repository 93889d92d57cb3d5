"""Short fingerprints, by which runs, samples and calibrations are recognised again."""

import hashlib
import json
from typing import Any


def digest(value: Any) -> str:
    """A fingerprint of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]
