"""The keywords of the functions that take ``**settings``, for editors and for `help`.

An editor reads the typed dictionaries. `documented` adds the same keywords to a function's
signature and docstring, with the defaults and descriptions that the command line has.
"""

import inspect
import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypedDict, TypeVar

from numpy.typing import NDArray
from pydantic import Field

from jetcal.base.files import PathLike
from jetcal.base.options import Options
from jetcal.base.progress import Progress
from jetcal.calibration.calibration import Calibration
from jetcal.config.run_options import Execution, StudyFlags
from jetcal.toy.model import ModelLike

Function = TypeVar("Function", bound=Callable[..., Any])

Numbers = Sequence[float] | NDArray[Any] | str


class InputKeywords(TypedDict, total=False):
    preset: str
    tree: str
    truth: str
    reco: str
    quantity: str
    truth_mass: str
    reco_mass: str
    truth_eta: str
    truth_phi: str
    reco_eta: str
    reco_phi: str
    weight: str | float
    cut: str | Sequence[str]
    select_truth: str | Sequence[str]
    select_reco: str | Sequence[str]
    lepton_overlap: float
    friend: PathLike | Sequence[PathLike]
    unit: str
    max_dr: float
    dr: str
    match_index: str
    truth_isolation: float
    reco_isolation: float
    threshold_on: str
    leading: int
    event: str
    variable: Mapping[str, str] | Sequence[str] | str
    skip_bad_files: bool


class _ByKeyword(TypedDict, total=False):
    by: Mapping[str, Numbers | Sequence[str]] | Sequence[str] | str


class _MethodKeywords(_ByKeyword, total=False):
    core_window: float
    method: str
    iterations: int
    corrected_parameters: Numbers


class ModelKeywords(_MethodKeywords, total=False):
    model: ModelLike
    sigma: float
    points: Numbers | float


class PredictKeywords(ModelKeywords, total=False):
    estimator: str | Sequence[str]


class _StudyKeywords(_ByKeyword, total=False):
    bins: Numbers
    tolerance: float
    reco_threshold: float | str
    recover: bool
    seed: int
    output: PathLike
    config: PathLike
    report: bool
    label: str
    force: bool
    resume: bool
    threads: int
    workers: int
    scheduler: str
    checkpoint_every: float
    client: Any
    progress: Progress


class _FitKeywords(_StudyKeywords, _MethodKeywords, total=False):
    estimator: str | Sequence[str]
    extrapolation: str
    outside: str


class ToyKeywords(_FitKeywords, ModelKeywords, total=False):
    jets: int | float


class ClosureKeywords(_StudyKeywords, InputKeywords, total=False):
    axes: str | Sequence[str]
    holdout: float
    response_scale: float


class DeriveKeywords(ClosureKeywords, _FitKeywords, total=False):
    feature: Mapping[str, str] | Sequence[str] | str
    offset: bool
    mass: bool
    eta_correction: bool
    after: Calibration | PathLike | Sequence[PathLike]


class PythonOnlyOptions(Options):
    """The keywords of a study that have no flag of the same meaning."""

    output: Any = Field(
        default=None, description="The directory to write to. Without it, nothing is written."
    )
    client: Any = Field(default=None, description="A Dask client to run on.")
    progress: Any = Field(
        default=None, description="Called with the name of a stage, the work done and its total."
    )


STUDY_OPTIONS = (PythonOnlyOptions, StudyFlags, Execution)

_PLACEHOLDER = re.compile(r"^( *)\*\*\w+\n", re.MULTILINE)


def documented(keywords: type, *models: type[Options]) -> Callable[[Function], Function]:
    """Spell out `keywords`, which are fields of `models`, in a function's signature and docstring.

    They take the place of the line ``**settings`` in its list of parameters.
    """
    fields = {name: field for model in models for name, field in model.model_fields.items()}
    fields = {name: field for name, field in fields.items() if name in keywords.__annotations__}

    def described(placeholder: re.Match[str]) -> str:
        indent = placeholder[1]
        wrapper = textwrap.TextWrapper(96, indent + "    ", indent + "    ")
        texts = {name: wrapper.fill(field.description or "") for name, field in fields.items()}
        return "".join(f"{indent}{name}\n{text}\n" for name, text in texts.items())

    def spell_out(function: Function) -> Function:
        signature = inspect.signature(function)
        *own, rest = signature.parameters.values()
        added = [
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=field.get_default(call_default_factory=True),
            )
            for name, field in fields.items()
        ]
        parameters = [*own, *added, rest.replace(annotation=rest.empty)]
        setattr(function, "__signature__", signature.replace(parameters=parameters))  # noqa: B010
        function.__doc__ = _PLACEHOLDER.sub(described, function.__doc__ or "")
        return function

    return spell_out
