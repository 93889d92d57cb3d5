"""What the user gave, from a configuration file and from flags or keywords, as one set."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jetcal.base.files import PathLike, read_toml
from jetcal.config.execution import Execution
from jetcal.config.settings import as_paths


def normalise_keys(values: Mapping[str, Any]) -> dict[str, Any]:
    """Accept keys that are spelt like their flags, such as ``core-window``."""
    return {key.lower().replace("-", "_"): value for key, value in values.items()}


def anchor_paths(values: dict[str, Any], directory: Path) -> dict[str, Any]:
    """Make the paths in a configuration file relative to that file, where they exist there."""

    def anchored(text: Any) -> Any:
        if not isinstance(text, str) or "://" in text:
            return text
        mark, name = ("@", text[1:]) if text.startswith("@") else ("", text)
        first = name.replace(":", "/").replace(" ", "/").split("/")[0]
        found = first not in ("", "~") and (first in (".", "..") or any(directory.glob(first)))
        return f"{mark}{directory / name}" if found else text

    if "files" in values:
        values["files"] = [anchored(item) for item in as_paths(values["files"])]
    if "after" in values:
        values["after"] = anchored(values["after"])
    if isinstance(values.get("model"), str) and (directory / values["model"]).is_file():
        values["model"] = str(directory / values["model"])
    return values


def read_settings(config: PathLike | None, given: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of a configuration file, overridden by those given."""
    stored = {}
    if config is not None:
        stored = anchor_paths(normalise_keys(read_toml(config)), Path(config).absolute().parent)
    return override(stored, given)


def override(stored: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """`stored` overridden by `given`, without stored settings that `given` makes meaningless."""
    given = {key: value for key, value in given.items() if value is not None}
    # Of two settings that exclude each other, the one given replaces the one stored.
    for pair in ({"bins", "points"}, {"workers", "scheduler"}):
        if pair & set(given):
            stored = {key: value for key, value in stored.items() if key not in pair}
    if str(given.get("method", stored.get("method"))).lower() != str(stored.get("method")).lower():
        stored = {
            k: v for k, v in stored.items() if k not in ("iterations", "corrected_parameters")
        }
    return {**stored, **given}


def split_execution(values: Mapping[str, Any]) -> tuple[dict[str, Any], Execution]:
    """Separate the settings that say where the work runs from those that decide its result."""
    running = {key: value for key, value in values.items() if key in Execution.model_fields}
    return {k: v for k, v in values.items() if k not in running}, Execution.parse(running)
