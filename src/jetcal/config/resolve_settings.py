"""What the user gave, from a configuration file and from flags or keywords, as one set."""

import glob
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from jetcal.base.choices import MODELS
from jetcal.base.errors import JetcalError
from jetcal.base.files import PathLike, as_path, exists, joined_paths, read_toml
from jetcal.base.findings import Finding
from jetcal.base.options import as_list
from jetcal.config.input_files import as_input_files
from jetcal.config.input_options import DEFAULT_MAX_DR
from jetcal.config.run_options import Execution

METHOD_OF = {"iterations": "iterated", "corrected_parameters": "corrected"}
"""The settings that belong to one method."""

# Release 1.0 wrote all of these into the configuration of a study of ntuples.
_KEYS_OF_FORMAT_1 = {"core_window", "iterations", "response_scale", "preset", "skip_bad_files"}
# Where a name may end, and a tree, a factor or a deeper path begin.
_ENDS_OF_A_NAME = re.compile(r"[/:\s,;]|\?#|$")


def normalise_keys(values: Mapping[str, Any]) -> dict[str, Any]:
    """Accept keys that are spelt like their flags, such as ``core-window``."""
    normal: dict[str, Any] = {}
    for written, value in values.items():
        if (key := written.lower().replace("-", "_")) in normal:
            raise JetcalError(f"{key} is given twice, once as {written!r}")
        normal[key] = value
    return normal


def _anchored(text: Any, directory: Path) -> Any:
    """A name that exists only in the working directory is left to be found there."""
    if not isinstance(text, str) or re.search("://|\0", text):
        return text
    mark, name = re.fullmatch(r"""(?s)(@?["']?)(.*)""", text).groups()  # type: ignore[union-attr]
    if name.startswith(("/", "~", "$", "{dir}")):
        return text
    starts = filter(None, (name[: end.start()] for end in _ENDS_OF_A_NAME.finditer(name[:1000])))
    for start in (start for start in starts if "/" not in start):
        if exists(directory / start) and not re.search(r"[*?]", name):
            is_literal = "[" not in name or exists(directory / name.partition(":")[0])
            return f"{mark}{directory if is_literal else glob.escape(str(directory))}/{name}"
        if any(glob.iglob(re.sub(r"\{.*", "*", start), root_dir=directory)):  # noqa: PTH207
            return f"{mark}{glob.escape(str(directory))}/{name}"
    return text


def anchor_paths(values: dict[str, Any], directory: Path) -> dict[str, Any]:
    """Make the paths in a configuration file relative to that file, where they exist there."""
    for key in {"files", "friend"} & set(values):
        values[key] = [
            replace(item, address=_anchored(item.address, directory))
            for item in as_input_files(values[key], key)
        ]
    if "after" in values:
        after = joined_paths(values["after"])
        is_set = isinstance(after, str) and "," in after and not exists(directory / after)
        parts = [part.strip() for part in after.split(",")] if is_set else [after]
        anchored = [_anchored(part, directory) for part in parts]
        values["after"] = ",".join(anchored) if is_set else anchored[0]
    if isinstance(model := values.get("model"), str) and exists(directory / model):
        # A study of a bundled model is often written to a directory of that name.
        is_bundled = model.lower() in MODELS and (directory / model).is_dir()
        values["model"] = model if is_bundled else str(directory / model)
    return values


def _from_format_1(stored: dict[str, Any]) -> dict[str, Any]:
    """Drop the default max_dr that format 1 wrote for paired jets, where it cut nothing."""
    is_old = set(stored) >= _KEYS_OF_FORMAT_1 and "outside" not in stored
    if is_old and stored.get("max_dr") == DEFAULT_MAX_DR:
        del stored["max_dr"]
    return stored


def _warn_of_dropped(
    config: PathLike, stored: Mapping[str, Any], merged: Mapping[str, Any]
) -> None:
    """A flag that replaces one value needs no word. These lose more than the user may think."""
    for key in METHOD_OF:
        if key not in merged and stored.get(key, 1) != 1:
            message = Finding(
                "unused_setting",
                f"{key} from {config} belongs to method {METHOD_OF[key]}, so it is not used",
            )
            message.warn(stacklevel=2)
    for key in ("cut", "select_truth", "select_reco"):
        before, after = (
            [v] if isinstance(v, str) else as_list(v)
            for v in (stored.get(key, []), merged.get(key, []))
        )
        if lost := [text for text in before if text not in after]:
            message = Finding(
                "unused_setting",
                f"the {key} given replaces that of {config}, so {lost[0]!r} no longer applies",
            )
            message.warn(stacklevel=2)


def read_settings(config: PathLike | None, given: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of a configuration file, overridden by those given."""
    if config is None:
        return override({}, given)
    stored = _from_format_1(normalise_keys(read_toml(config)))
    merged = override(anchor_paths(stored, as_path(config).absolute().parent), given)
    _warn_of_dropped(config, stored, merged)
    return merged


def override(stored: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """`stored` overridden by `given`, without stored settings that `given` makes meaningless."""
    given = {key: value for key, value in given.items() if value is not None}
    # Of two settings that exclude each other, the one given replaces the one stored.
    for pair in ({"bins", "points"}, {"workers", "scheduler"}):
        if pair & set(given):
            stored = {key: value for key, value in stored.items() if key not in pair}
    if "method" in given:
        method = str(given["method"]).strip().lower()
        stored = {key: v for key, v in stored.items() if METHOD_OF.get(key, method) == method}
    return {**stored, **given}


def split_execution(values: Mapping[str, Any]) -> tuple[dict[str, Any], Execution]:
    """Separate the settings that say where the work runs from those that decide its result."""
    running = {key: value for key, value in values.items() if key in Execution.model_fields}
    return {k: v for k, v in values.items() if k not in running}, Execution.parse(running)
