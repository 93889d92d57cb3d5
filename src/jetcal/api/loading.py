"""Calibrations that are given as objects or as files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jetcal.base.files import PathLike, as_path
from jetcal.calibration.calibration import Calibration, chain_of, load
from jetcal.calibration.chain import Chain

Calibrations = Calibration | PathLike | Sequence[Calibration | PathLike]


def load_all(calibrations: Calibrations) -> tuple[list[Chain], list[Path]]:
    """The calibrations, and the paths of those that were read from files."""
    given: Any = calibrations if isinstance(calibrations, list | tuple) else [calibrations]
    paths = [as_path(item, "calibration") for item in given if not isinstance(item, Calibration)]
    return [
        chain_of(item if isinstance(item, Calibration) else load(item)) for item in given
    ], paths
