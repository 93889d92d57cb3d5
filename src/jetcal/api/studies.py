"""Whole studies, of toy jets and of files."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Unpack

from jetcal.api.keywords import (
    STUDY_OPTIONS,
    ClosureKeywords,
    DeriveKeywords,
    ToyKeywords,
    documented,
)
from jetcal.base.errors import JetcalError
from jetcal.base.files import PathLike, as_path
from jetcal.base.findings import Finding
from jetcal.base.progress import Progress
from jetcal.calibration.calibration import (
    Calibrations,
    load_all,
)
from jetcal.calibration.chain import Chain
from jetcal.config.input_files import InputFile, as_input_files
from jetcal.config.resolve_settings import read_settings, split_execution
from jetcal.config.run_options import Execution, StudyFlags
from jetcal.config.settings import FileSettings, ToySettings
from jetcal.execution.checkpoints import Checkpoints
from jetcal.execution.engine import Engine, start_engine
from jetcal.report.directory import OutputDirectory, locked_directory
from jetcal.report.study_files import write_study
from jetcal.sources.files import open_files
from jetcal.sources.source import PairSource, Source
from jetcal.sources.toys import ToySource
from jetcal.study.result import Study
from jetcal.study.run import fingerprint, run_closure, run_study

Files = Any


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
        self._output = None if output is None else as_path(output, "output")
        self._client = client
        self._progress = progress
        self._config = [] if config is None else [as_path(config, "config")]
        self._execution: Execution
        self.values, self._execution = split_execution(read_settings(config, given))
        flags = {"report": report, "force": force, "resume": resume}
        self._flags = StudyFlags.parse(flags | {"label": self.values.pop("label", None)})
        if self._flags.resume and output is None:
            raise JetcalError("resume needs the output directory of the run")

    def _claim(
        self, path: Path, source: Source, run: str, inputs: Sequence[PathLike]
    ) -> OutputDirectory:
        after = source.after.paths if isinstance(source, PairSource) else ()
        read = [*inputs, *source.files, *self._config, *after]
        directory = OutputDirectory(path, run, self._flags.force, read)
        if self._flags.resume and not directory.has_checkpoint:
            message = Finding(
                "restarted",
                f"{path} has no checkpoint of this run to resume from, so it starts anew",
            )
            message.warn(stacklevel=4)
        return directory

    def __call__(
        self,
        open_source: Callable[[Engine], Source],
        calibrations: Sequence[Chain] = (),
        inputs: Sequence[PathLike] = (),
    ) -> Study:
        directory = None
        with ExitStack() as locks:
            path = self._output and locks.enter_context(locked_directory(self._output))
            with (
                start_engine(self._execution, self._client, self._progress) as engine,
                closing(open_source(engine)) as source,
            ):
                if path:
                    directory = self._claim(path, source, fingerprint(source, calibrations), inputs)
                    prefix = directory.checkpoint_prefix
                    seconds = self._execution.checkpoint_every
                    engine = replace(
                        engine, checkpoints=Checkpoints(prefix, self._flags.resume, seconds)
                    )
                study = (
                    run_closure(source, engine, calibrations)
                    if calibrations
                    else run_study(source, engine)
                )
            if directory is not None:
                engine.progress("writing", 0, 1)
                with directory.publishing() as scratch:
                    write_study(
                        study, scratch, self._flags.report, self._flags.label, engine.threads
                    )
                engine.progress("writing", 1, 1)
        return study


def _given_files(files: Any) -> list[InputFile] | None:
    """None leaves them to the configuration file."""
    return None if files is None else as_input_files(files) or None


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
    source = ToySource(ToySettings.parse(run.values))
    return run(lambda engine: source)


@documented(DeriveKeywords, FileSettings, *STUDY_OPTIONS)
def derive_files(files: Files | None = None, **settings: Unpack[DeriveKeywords]) -> Study:
    """Derive a calibration from files and measure its closure, as ``jetcal derive`` does.

    Parameters
    ----------
    files
        Ntuples, tables or histograms: as paths, globs, directories, lists or URLs, in any form that
        uproot, coffea or TChain takes, or as open trees, DataFrames or hist objects. Files may also
        be named in `config`.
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
    run = _Run(files=_given_files(files), **settings)
    return run(partial(open_files, run.values))


@documented(ClosureKeywords, FileSettings, *STUDY_OPTIONS)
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
    run = _Run(files=_given_files(files), **settings)
    calibrations, paths = load_all(calibration)
    if not calibrations:
        raise JetcalError("no calibration was given")
    return run(partial(open_files, run.values, chains=calibrations), calibrations, paths)
