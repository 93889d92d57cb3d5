"""Whole studies, of toy jets and of files."""

from collections.abc import Sequence
from contextlib import closing
from typing import Any, Unpack

from jetcal.api.keywords import (
    STUDY_OPTIONS,
    ClosureKeywords,
    DeriveKeywords,
    ToyKeywords,
    documented,
)
from jetcal.base.errors import JetcalError
from jetcal.base.files import PathLike, check_writable
from jetcal.base.progress import Progress
from jetcal.calibration.calibration import Calibration, chain_of, load
from jetcal.calibration.chain import Chain
from jetcal.config.execution import Execution
from jetcal.config.input_options import InputOptions
from jetcal.config.resolve_settings import read_settings, split_execution
from jetcal.config.settings import SampleSettings, ToySettings
from jetcal.execution.checkpoints import Checkpoints
from jetcal.execution.engine import start_engine
from jetcal.report.directory import OutputDirectory
from jetcal.report.study_files import write_study
from jetcal.sources.files import open_files
from jetcal.sources.source import Source
from jetcal.sources.toys import ToySource
from jetcal.study.result import Study
from jetcal.study.run import fingerprint, run_closure, run_study

Files = PathLike | Sequence[PathLike]
Calibrations = Calibration | PathLike | Sequence[Calibration | PathLike]


class _Run:
    """Sorts the keywords of a study into its settings, where it runs, and what it writes.

    Calling it runs the study on a source, and writes the results.
    """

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
        self.values, self._execution = split_execution(read_settings(config, given))
        if output is not None:
            check_writable(output)
        elif resume:
            raise JetcalError("resume needs the output directory of the run")

    def __call__(
        self,
        source: Source,
        calibrations: Sequence[Chain] = (),
        inputs: Sequence[PathLike] = (),
    ) -> Study:
        directory = checkpoints = None
        with closing(source):
            if self._output is not None:
                inputs = [*inputs, *source.files]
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


@documented(ToyKeywords, ToySettings, *STUDY_OPTIONS)
def run_toy(**settings: Unpack[ToyKeywords]) -> Study:
    """Calibrate on toy jets and measure the closure on fresh ones, as ``jetcal toy`` does.

    Parameters
    ----------
    **settings

    Returns
    -------
    Study
        The calibrations, the closure table and the verdict.

    Examples
    --------
    >>> study = run_toy(jets=100_000, estimator="mean", points=[20])
    >>> bool(0.96 < study.closure["closure"][0] < 0.97)
    True
    """
    run = _Run(**settings)
    return run(ToySource(ToySettings.parse(run.values)))


@documented(DeriveKeywords, SampleSettings, InputOptions, *STUDY_OPTIONS)
def derive_files(files: Files | None = None, **settings: Unpack[DeriveKeywords]) -> Study:
    """Derive a calibration from files and measure its closure, as ``jetcal derive`` does.

    Parameters
    ----------
    files
        Ntuples or histogram files, as paths, globs, directories, lists or URLs. They may also be
        named in `config`.
    **settings

    Returns
    -------
    Study
        The calibrations, the closure table and the verdict.

    Examples
    --------
    >>> study = derive_files("data/example.root", by={"abseta": [0, 2.5, 5.2]}, tolerance=0.01)
    >>> study.verdict.passed
    True
    """
    run = _Run(files=files or None, **settings)
    return run(open_files(run.values))


def load_all(calibrations: Calibrations) -> tuple[list[Chain], list[PathLike]]:
    """The calibrations, and the paths of those that were read from files."""
    given: Any = calibrations if isinstance(calibrations, list | tuple) else [calibrations]
    paths = [item for item in given if not isinstance(item, Calibration)]
    return [
        chain_of(item if isinstance(item, Calibration) else load(item)) for item in given
    ], paths


@documented(ClosureKeywords, SampleSettings, InputOptions, *STUDY_OPTIONS)
def closure_files(
    calibration: Calibrations, files: Files | None = None, **settings: Unpack[ClosureKeywords]
) -> Study:
    """Measure how a calibration closes on files, as ``jetcal closure`` does.

    The input options and the bins default to those that the calibration was derived with.

    Parameters
    ----------
    calibration
        A calibration or the path of its file, or a list of them with different estimators.
    files
        As for `derive_files`.
    **settings

    Returns
    -------
    Study
        The closure table and the verdict.

    Examples
    --------
    >>> calibration = derive_files("data/example.root").calibrations["median"]
    >>> closure_files(calibration, "data/example.root").closure_sample
    'same'
    """
    run = _Run(files=files or None, **settings)
    calibrations, paths = load_all(calibration)
    if not calibrations:
        raise JetcalError("no calibration was given")
    return run(open_files(run.values, calibrations), calibrations, paths)
