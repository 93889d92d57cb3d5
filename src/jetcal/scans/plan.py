"""A scan file: settings, and a grid over some of them."""

import itertools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from jetcal.base.errors import JetcalError
from jetcal.base.files import PathLike, as_path, read_toml
from jetcal.base.options import Options, one_of
from jetcal.config.resolve_settings import METHOD_OF, anchor_paths, normalise_keys
from jetcal.config.run_options import Execution

MAX_POINTS = 10_000


class _Head(Options):
    command: Annotated[str, one_of("toy", "predict", "derive")] = "toy"
    grid: dict[str, Annotated[list[Any], Field(min_length=1)]] = Field(min_length=1)


@dataclass(frozen=True)
class ScanPlan:
    command: str
    shared: dict[str, Any]
    grid: dict[str, list[Any]]
    execution: dict[str, Any]
    directory: Path

    @classmethod
    def read(cls, path: PathLike) -> "ScanPlan":
        values = normalise_keys(read_toml(path))
        head = _Head.parse({key: values.pop(key, None) for key in _Head.model_fields}, str(path))
        execution = {key: values.pop(key) for key in Execution.model_fields if key in values}
        grid = normalise_keys(head.grid)
        if (size := math.prod(map(len, grid.values()))) > MAX_POINTS:
            raise JetcalError(f"{path}: a grid of {size} points exceeds the limit of {MAX_POINTS}")
        for key, choices in grid.items():
            if key in values or len(set(map(repr, choices))) < len(choices):
                raise JetcalError(f"{path}: {key}, or one of its values, is given twice")
        return cls(head.command, values, grid, execution, as_path(path).absolute().parent)

    def points(self) -> list[dict[str, Any]]:
        combinations = itertools.product(*self.grid.values())
        return [dict(zip(self.grid, values, strict=True)) for values in combinations]

    def settings(self, point: dict[str, Any]) -> dict[str, Any]:
        values = anchor_paths(self.shared | point, self.directory)
        # In a grid over methods, each gets only the settings that belong to it.
        method = str(point.get("method", "")).lower()
        return {k: v for k, v in values.items() if not method or METHOD_OF.get(k, method) == method}
