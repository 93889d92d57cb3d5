"""Ntuples read, calibrated and simulated."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Unpack

import numpy as np
from pydantic import Field

from jetcal.api.keywords import InputKeywords, documented
from jetcal.base.arrays import Floats
from jetcal.base.errors import JetcalError
from jetcal.base.files import PathLike, as_path
from jetcal.base.findings import Finding, skipped_inputs
from jetcal.base.options import Options
from jetcal.base.own_files import SIMULATION, claimed_file
from jetcal.base.progress import Progress
from jetcal.base.table import Table
from jetcal.calibration import validity
from jetcal.calibration.calibration import Calibration, chain_of
from jetcal.calibration.steps.step import apply_steps
from jetcal.config.input_files import specifications
from jetcal.config.input_options import Conditions, InputOptions
from jetcal.config.settings import SimulationSettings
from jetcal.exports.friend_trees import write_friends
from jetcal.ntuple.dataset import open_dataset
from jetcal.ntuple.finding import find_files
from jetcal.ntuple.read_plan import Request
from jetcal.ntuple.root_writer import write_nanoaod
from jetcal.response.pairs import RECO_MASS, CutFlow, add_cutflow
from jetcal.sources.files import inherited_input_options
from jetcal.study.diagnostics.inputs import other_raw_value
from jetcal.toy.events import Batch, simulate_events
from jetcal.toy.model import resolve_model

# Raw values are suspected of being in another unit if most lie these factors beyond the range.
_FAR_BELOW = 10
_FAR_ABOVE = 3


class _Kept(Options):
    keep: Conditions = Field(default_factory=list)


@documented(InputKeywords, InputOptions)
def read_pairs(
    files: Any,
    *,
    keep: Sequence[str] = (),
    **options: Unpack[InputKeywords],
) -> Table:
    """Read the matched jets of ntuples into memory.

    Parameters
    ----------
    files
        As for `derive_files`, but no histograms.
    keep
        Further variables or branches to return.
    **options

    Returns
    -------
    Table
        One row for each pair. The columns are truth and reco in GeV, weight, event, eta and pileup
        where they are known, and those named in `keep` or defined in `variable`.

    Examples
    --------
    >>> pairs = read_pairs("data/example.root", cut="truth > 50")
    >>> bool(pairs["truth"].min() > 50)
    True
    """
    parsed = InputOptions.parse(options)
    names = [*_Kept.parse({"keep": keep}).keep, *parsed.variable]
    with open_dataset(find_files(files), Request(parsed, names, ("eta", "pileup"))) as dataset:
        parts = [dataset.read(chunk) for chunk in dataset.chunks]
    if not parts:
        named = ", ".join(specifications(dataset.found.files[:3]))
        raise JetcalError(f"the sample is empty: no entries in {named}")
    skipped = dataset.skipped + [cause for part in parts for cause in part.skipped]
    for note in dataset.warnings + skipped_inputs(skipped):
        note.warn(stacklevel=2)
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
    """Write friend trees. Returns their paths, and a sentence on the jets beyond the edges."""
    chain = chain_of(calibration)
    step = chain.last
    ends = np.array([part.curve.y_range for part in step.parts])
    low = ends[:, 0].min()
    high = ends[:, 1].max()
    jets: Counter[str] = Counter()
    by_validity: Counter[str] = Counter()
    by_range: CutFlow = {}
    notes: list[Finding] = []

    def calibrate(reco: Floats, variables: dict[str, Floats]) -> dict[str, Floats]:
        jets.update(
            all=len(reco), far=int(((reco < low / _FAR_BELOW) | (reco > _FAR_ABOVE * high)).sum())
        )
        add_cutflow(by_range, validity.count_by_feature_range(chain, reco, variables))
        last_input = apply_steps(chain.earlier, reco, variables)
        by_validity.update(validity.count_raw_values(step, last_input, variables))
        calibrated = apply_steps([step], last_input, variables)
        with np.errstate(divide="ignore", invalid="ignore"):
            factor = calibrated / reco
        # A zero that stays zero has the factor of the values just above it.
        zero = (reco == 0) & (calibrated == 0)
        tiny = np.full(zero.sum(), 1e-30)
        at_zero = {name: values[zero] for name, values in variables.items()}
        factor[zero] = apply_steps(chain.steps, tiny, at_zero) / tiny
        members = {"calibrated": calibrated, "factor": factor}
        if chain.mass_step:
            members["mass_factor"] = chain.mass_factor(reco, variables)
            members["mass"] = members["mass_factor"] * variables[RECO_MASS]
        if chain.eta_correction:
            members["eta"] = chain.eta_correction(calibrated, variables["eta"])
        return members

    def report(done: int, total: int) -> None:
        progress("writing friend trees", done, total)

    def check_reco(reco: str) -> None:
        notes.extend(other_raw_value(chain.provenance, reco))

    options = InputOptions.parse(inherited_input_options(chain, given))
    needed = list(chain.variables)
    needed += [RECO_MASS] if chain.mass_step else []
    needed += ["eta"] if chain.eta_correction else []
    paths = write_friends(
        files, as_path(directory), options, needed, calibrate, force, report, check_reco
    )
    if jets["far"] > jets["all"] / 2:
        reach = f"{low:.4g} to {high:.4g} GeV"
        notes.append(
            Finding(
                "units",
                f"most raw values lie far outside the calibrated {reach}, so their factors are "
                "extrapolated; check the unit, which --unit MeV or --unit GeV sets",
            )
        )
    if (outside := by_validity[validity.OUTSIDE_BY]) and step.outside == "raw":
        notes.append(validity.outside_by_warning(step, outside, by_validity.total()))
    notes += validity.feature_range_warnings(chain, by_range)
    for note in dict.fromkeys(notes):
        note.warn(stacklevel=2)
    return paths, validity.describe_counts(step, by_validity, "jets") + validity.describe_strays(
        chain, by_range
    )


def simulate(path: Path, settings: SimulationSettings, progress: Progress) -> None:
    def batches() -> Iterator[Batch]:
        for batch in simulate_events(spec, settings.events, settings.seed):
            yield batch
            progress("simulating", int(batch["event"][-1]) + 1, settings.events)

    spec = resolve_model(settings.model, settings.sigma)
    with claimed_file(path, SIMULATION, force=True) as claimed:
        write_nanoaod(claimed, batches())
