"""Whole studies, of toy jets and of files."""

from collections.abc import Sequence
from contextlib import closing
from typing import Any

from jetcal.base.errors import JetcalError
from jetcal.base.files import PathLike, check_writable
from jetcal.calibration.calibration import Calibration, data_of, load
from jetcal.calibration.data import CalibrationData
from jetcal.output.directory import OutputDirectory
from jetcal.output.study_files import write_study
from jetcal.study.engine import Checkpoints, Progress, start_engine
from jetcal.study.gathering import gather, split_execution
from jetcal.study.opening import open_files
from jetcal.study.result import Study
from jetcal.study.running import fingerprint, run_closure, run_study
from jetcal.study.settings import Execution, ToySettings
from jetcal.study.source import Source
from jetcal.study.toy_source import ToySource

Files = PathLike | Sequence[PathLike]
Calibrations = Calibration | PathLike | Sequence[Calibration | PathLike]


class _Run:
    """The keywords of a study, sorted into what it computes, where, and what it writes."""

    def __init__(
        self,
        output: PathLike | None = None,
        config: PathLike | None = None,
        report: bool = True,
        force: bool = False,
        resume: bool = False,
        client: Any = None,
        progress: Progress | None = None,
        **given: Any,
    ) -> None:
        self._output, self._report, self._force, self._resume = output, report, force, resume
        self._client, self._progress = client, progress
        self._execution: Execution
        self.values, self._execution = split_execution(gather(config, given))
        if output is not None:
            check_writable(output)
        elif resume:
            raise JetcalError("resume needs the output directory of the run")

    def __call__(
        self,
        source: Source,
        calibrations: Sequence[CalibrationData] = (),
        inputs: Sequence[PathLike] = (),
    ) -> Study:
        directory = checkpoints = None
        with closing(source):
            if self._output is not None:
                inputs = [*inputs, *source.config.get("files", ())]
                run = fingerprint(source, calibrations)
                directory = OutputDirectory(self._output, run, self._force, inputs)
                seconds = self._execution.checkpoint_every
                checkpoints = Checkpoints(directory.checkpoint_prefix, self._resume, seconds)
            with start_engine(self._execution, self._client, self._progress, checkpoints) as engine:
                study = (
                    run_closure(source, engine, calibrations)
                    if calibrations
                    else run_study(source, engine)
                )
        if directory is not None:
            engine.progress("writing", 0, 1)
            with directory.publishing() as scratch:
                write_study(study, scratch, self._report)
            engine.progress("writing", 1, 1)
        return study


def run_toy(**settings: Any) -> Study:
    """The study of ``jetcal toy``: calibrate on toy jets, and measure closure on fresh ones.

    The keywords are the command's flags, such as `model`, `sigma`, `jets`, `estimator`, `method`
    and `config`. Files are written only if `output` names a directory. `client` is a Dask client
    to run on, and `progress` is called with a stage's name, the work done and its total.

    >>> study = run_toy(jets=100_000, estimator="mean", points=[20])
    >>> bool(0.96 < study.closure["closure"][0] < 0.97)
    True
    """
    run = _Run(**settings)
    return run(ToySource(ToySettings.parse(run.values)))


def derive_files(files: Files | None = None, **settings: Any) -> Study:
    """The study of ``jetcal derive``, on ntuples or histogram files. Keywords as for `run_toy`."""
    run = _Run(files=files or None, **settings)
    return run(open_files(run.values))


def load_all(calibrations: Calibrations) -> tuple[list[CalibrationData], list[PathLike]]:
    """The calibrations, and the paths of those that were read from files."""
    given: Any = calibrations if isinstance(calibrations, list | tuple) else [calibrations]
    paths = [item for item in given if not isinstance(item, Calibration)]
    return [data_of(item if isinstance(item, Calibration) else load(item)) for item in given], paths


def closure_files(calibration: Calibrations, files: Files | None = None, **settings: Any) -> Study:
    """The study of ``jetcal closure``: how a calibration closes on these files.

    Input options and bins default to those that it was derived with. Keywords as for `run_toy`.
    """
    run = _Run(files=files or None, **settings)
    calibrations, paths = load_all(calibration)
    if not calibrations:
        raise JetcalError("no calibration was given")
    return run(open_files(run.values, calibrations), calibrations, paths)
