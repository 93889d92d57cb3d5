"""Calibrations that are given as objects or as files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jetcal.base.files import PathLike, as_path
from jetcal.calibration.calibration import Calibration, calibrations_in, chain_of
from jetcal.calibration.chain import Chain

Calibrations = Calibration | PathLike | Sequence[Calibration | PathLike]


def load_all(calibrations: Calibrations) -> tuple[list[Chain], list[Path]]:
    """The calibrations, and the paths of those that were read. A directory gives all of its own."""
    given: Any = calibrations if isinstance(calibrations, list | tuple) else [calibrations]
    chains = []
    paths: list[Path] = []
    for item in given:
        if isinstance(item, Calibration):
            chains.append(chain_of(item))
        else:
            path = as_path(item, "calibration")
            files = calibrations_in(path) or [path]
            chains += map(chain_of, files)
            paths += files
    return chains, paths
