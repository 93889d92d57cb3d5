"""The correction that the option `after` names."""

import gzip
import io
import os
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jetcal.base.errors import JetcalError
from jetcal.base.files import as_path, decode, exists, parse_json, read_bytes, reason
from jetcal.calibration.calibration import Calibration, chain_of
from jetcal.calibration.chain import variables_of_steps
from jetcal.calibration.steps.external import ExternalStep
from jetcal.calibration.steps.step import Step
from jetcal.calibration.storage import MOST_MEGABYTES, chain_from_text
from jetcal.config.provenance import Provenance

_GZIP_MAGIC = b"\x1f\x8b"


@dataclass(frozen=True)
class ExistingCorrection:
    """Its steps, the `text` that names it from any directory, and a jetcal calibration's origin."""

    steps: tuple[Step, ...] = ()
    text: str | None = None
    provenance: Provenance | None = None

    @property
    def variables(self) -> tuple[str, ...]:
        return variables_of_steps(self.steps)

    @classmethod
    def named(cls, after: Any, option: str = "after") -> "ExistingCorrection":
        """From a `Calibration`, ``FILE``, ``FILE:NAME`` or None. Errors name the `option`."""
        if after is None:
            return cls()
        if isinstance(after, Calibration):
            chain = chain_of(after)
            return cls(chain.steps, f"calibration {chain.fingerprint()}", chain.provenance)
        if not isinstance(after, str | os.PathLike):
            raise JetcalError(
                f"{option}: expected a calibration or a file, got {type(after).__name__}"
            )
        path, name = as_path(after, option).absolute(), None
        if not exists(path) and ":" in path.name:
            stem, _, name = path.name.rpartition(":")
            path = path.with_name(stem)
        text, named = _read_maybe_gzipped(path), f"{path}:{name}" if name else str(path)
        try:
            contents = parse_json(text, path)
        except (ValueError, RecursionError):
            contents = None
        if isinstance(contents, dict) and "schema_version" in contents:
            try:
                return cls((ExternalStep.from_file_contents(contents, name),), named)
            except JetcalError as error:
                raise JetcalError(f"{option}: {path}: {error}") from error
        if contents is None and not text.lstrip().startswith('{\n "format"'):
            raise JetcalError(
                f"{option}: {path} is neither a jetcal calibration nor correctionlib's JSON"
            )
        if name:
            raise JetcalError(
                f"{option}: {path} is a jetcal calibration, which has no part {name!r}"
            )
        chain = chain_from_text(text, path)
        return cls(chain.steps, named, chain.provenance)


def _read_maybe_gzipped(path: Path) -> str:
    raw, limit = read_bytes(path, "a correction", MOST_MEGABYTES), MOST_MEGABYTES * 10**6
    try:
        if raw.startswith(_GZIP_MAGIC):
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(limit + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise JetcalError(f"{path} is truncated or damaged: {reason(error)}") from error
    if len(raw) > limit:
        raise JetcalError(f"{path} unpacks to more than {MOST_MEGABYTES} MB, which is the limit")
    return decode(raw, path)
