"""Ntuples read, calibrated and simulated."""

import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.base.errors import JetcalError, JetcalWarning
from jetcal.base.files import PathLike, check_writable
from jetcal.base.table import Table
from jetcal.calibration import validity
from jetcal.calibration.calibration import Calibration, data_of, pick_variables
from jetcal.ntuple.dataset import open_dataset
from jetcal.ntuple.friend import write_friends
from jetcal.ntuple.nanoaod import write_nanoaod
from jetcal.ntuple.options import InputOptions
from jetcal.study.diagnostics.curves import other_raw_value
from jetcal.study.engine import Progress
from jetcal.study.inheriting import inherited_input_options
from jetcal.study.settings import SimulationSettings
from jetcal.toy.events import Batch, simulate_events
from jetcal.toy.model import resolve_model


def read_pairs(
    files: PathLike | Sequence[PathLike], *, keep: Sequence[str] = (), **options: Any
) -> Table:
    """Matched jets from ntuples, all in memory, with the input flags as keywords.

    The columns are truth and reco in GeV, weight, event, eta and pileup where they are known,
    and the variables or branches named in `keep`.
    """
    given: Any = files
    names = [keep] if isinstance(keep, str) else keep
    with open_dataset(
        given, InputOptions.parse(options), names, if_known=("eta", "pileup")
    ) as dataset:
        parts = [dataset.read(chunk) for chunk in dataset.chunks]
    if not parts:
        raise JetcalError(f"the sample is empty: no entries in {', '.join(dataset.files[:3])}")
    for note in (*dataset.warnings, *dataset.skipped, *(s for part in parts for s in part.skipped)):
        warnings.warn(note, JetcalWarning, stacklevel=2)
    fixed = {
        name: [getattr(p, name) for p in parts] for name in ("truth", "reco", "weight", "event")
    }
    variables = {name: [p.variables[name] for p in parts] for name in parts[0].variables}
    table = Table({name: np.concatenate(arrays) for name, arrays in (fixed | variables).items()})
    return table.where(~np.isnan(table["reco"]))


def apply_to_files(
    calibration: Calibration,
    files: Sequence[PathLike],
    directory: Path,
    force: bool,
    progress: Progress,
    given: dict[str, Any],
) -> tuple[list[Path], str]:
    """The friend trees that were written, and a sentence on the jets beyond the edges."""
    data = data_of(calibration)
    ends = np.array([part.curve.y_range for part in data.parts])
    low, high = ends[:, 0].min(), ends[:, 1].max()
    jets: Counter[str] = Counter()
    by_validity: Counter[str] = Counter()
    notes: dict[str, None] = {}

    def calibrate(reco: Floats, variables: dict[str, Floats]) -> tuple[Floats, Floats]:
        jets.update(all=len(reco), far=int(((reco < low / 10) | (reco > 3 * high)).sum()))
        variables = pick_variables(data.regions.names, variables)
        by_validity.update(validity.count_raw_values(data, reco, variables))
        region = data.served_regions.locate(variables, len(reco))
        calibrated = data.calibrate(reco, region, np.empty(len(reco)))
        with np.errstate(divide="ignore", invalid="ignore"):
            factor = calibrated / reco
        # A zero that stays zero has the factor of the values just above it.
        zero = (reco == 0) & (calibrated == 0)
        tiny = np.full(zero.sum(), 1e-30)
        factor[zero] = data.calibrate(tiny, region[zero], np.empty(len(tiny))) / tiny
        return calibrated, factor

    def report(done: int, total: int) -> None:
        progress("writing friend trees", done, total)

    def check_reco(reco: str) -> None:
        notes.update(dict.fromkeys(other_raw_value(data, reco)))

    check_writable(directory)
    options = InputOptions.parse(inherited_input_options(data, given))
    paths = write_friends(
        files, directory, options, list(calibration.by), calibrate, force, report, check_reco
    )
    if jets["far"] > jets["all"] / 2:
        reach = f"{low:.4g} to {high:.4g} GeV"
        notes[f"most raw values lie far outside the calibrated {reach}; check the unit"] = None
    if (outside := by_validity[validity.OUTSIDE_BY]) and data.outside == "raw":
        notes[validity.outside_by_warning(data, outside, by_validity.total())] = None
    for note in notes:
        warnings.warn(note, JetcalWarning, stacklevel=2)
    return paths, validity.describe_counts(data, by_validity, "jets")


def simulate(path: Path, settings: SimulationSettings, progress: Progress) -> None:
    def batches() -> Iterator[Batch]:
        for batch in simulate_events(spec, settings.events, settings.seed):
            yield batch
            progress("simulating", int(batch["event"][-1]) + 1, settings.events)

    spec = resolve_model(settings.model, settings.sigma)
    check_writable(path.parent)
    write_nanoaod(path, batches())
