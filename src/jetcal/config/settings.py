"""Every setting of a study. A key here is a keyword, a configuration key and a flag."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    field_validator,
    model_validator,
)

from jetcal.base.choices import (
    ESTIMATORS,
    METHODS,
    MODELS,
    EstimatorName,
    Extrapolation,
    MethodName,
    Outside,
)
from jetcal.base.edges import Bins, Edges, EdgesByVariable, TruthValues, check_truth_values
from jetcal.base.errors import JetcalError
from jetcal.base.files import joined_paths
from jetcal.base.options import Options, as_list, one_of, with_plain_minus
from jetcal.config.input_files import specifications, validated_files
from jetcal.config.input_options import (
    QUANTITY_HELP,
    Expression,
    InputOptions,
    Quantity,
    as_definitions,
)
from jetcal.config.presets import PRESETS

MAX_REGIONS = 2000
MAX_FEATURES = 8
MAX_EVENTS = 10**9
AXIS_ROLES = ("truth", "response", "response-1", "1-response", "reco", "eta", "abseta", "ignore")


def _names(value: Any) -> Any:
    return [name for item in as_list(value) for name in as_list(item)]


def _unless_automatic(value: Any) -> Any:
    return None if isinstance(value, str) and value.strip().lower() == "auto" else value


def _threshold(value: Any) -> float | str:
    word = with_plain_minus(str(value)).strip().lower()
    try:
        return word if word in ("auto", "none") else float(word)
    except ValueError:
        raise ValueError(f"{value!r} is not a number, auto or none") from None


def _path_as_text(value: Any) -> Any:
    return str(value) if isinstance(value, Path) else value


def _model(value: Any) -> Any:
    """A `Model` or a `Calibration` becomes a table, which can be stored and sent to a worker."""
    if hasattr(value, "_as_model"):
        return value._as_model()
    # As text, the path ./pileup would be the name of a bundled model.
    return (
        str(value.absolute())
        if isinstance(value, Path) and value.exists()
        else _path_as_text(value)
    )


def check_axes(roles: list[str]) -> list[str]:
    alike = {"abseta": "eta", "response": "reco", "response-1": "reco", "1-response": "reco"}
    kinds = sorted(alike.get(role, role) for role in roles if role != "ignore")
    if kinds not in (["reco", "truth"], ["eta", "reco", "truth"]):
        raise ValueError(
            "needs truth, then response or reco, and may have eta, as in truth,response"
        )
    return roles


def _features(value: Any) -> Any:
    """Take ``NAME`` and ``NAME=EXPRESSION`` texts as well as a mapping."""
    if not isinstance(value, str | list | tuple):
        return value
    items = [value] if isinstance(value, str) else value
    return as_definitions([item if "=" in str(item) else f"{item}={item}" for item in items])


def _check_features(features: dict[str, str]) -> dict[str, str]:
    if len(features) > MAX_FEATURES:
        raise ValueError(f"{len(features)} features exceed the limit of {MAX_FEATURES}")
    for name in features:
        if name in ("truth", "reco", "weight", "event", "x"):
            raise ValueError(f"{name} cannot be a feature, which is measured besides the raw value")
        if not re.fullmatch(r"[A-Za-z_][\w./:]*", name, re.ASCII):
            raise ValueError(f"{name!r} needs a name, as in tracks=Jet_nTracks")
    return features


Count = Annotated[int, Field(ge=1, le=10**12)]
Estimators = Annotated[
    list[EstimatorName],
    BeforeValidator(_names),
    AfterValidator(lambda names: list(dict.fromkeys(names))),
    Field(min_length=1),
]
_ESTIMATOR_HELP = f"The centre to calibrate: {', '.join(ESTIMATORS)}. Repeatable."


class MethodSettings(Options):
    """How a calibration is made from a response."""

    estimator: Estimators = Field(default=["median"], description=_ESTIMATOR_HELP)
    core_window: float = Field(
        default=1.5, ge=0.5, le=5, description="Half-width of the mode's Gaussian fit, in σ."
    )
    method: MethodName = Field(default="plain", description=f"One of {', '.join(METHODS)}.")
    iterations: int = Field(
        default=1, ge=1, le=10, description="How often the iterated method inverts again."
    )
    corrected_parameters: Annotated[list[float], BeforeValidator(as_list)] | None = Field(
        default=None, description="a1,a2,a3 of the corrected method. Fitted by default."
    )
    by: EdgesByVariable = Field(
        default_factory=dict,
        description="Calibrate separately in bins of eta, abseta, pileup or a branch: "
        "eta=-2.5,0,2.5, eta=cms or eta=atlas for their 82 or 90 bins, or flavour for uds, c, b "
        "and g. Repeatable.",
    )

    @field_validator("by")
    @classmethod
    def _check_regions(cls, by: Bins) -> Bins:
        regions = 1
        for edges in by.values():
            regions *= len(edges) - (0 if isinstance(edges[0], str) else 1)
        if regions > MAX_REGIONS:
            raise ValueError(f"{regions} regions exceed the limit of {MAX_REGIONS}")
        if "x" in by:
            raise ValueError("x is the truth value, whose edges are `bins`")
        if "abseta" in by and by["abseta"][0] < 0:
            raise ValueError("abseta edges cannot be negative")
        return by

    @model_validator(mode="after")
    def _check_method(self) -> Self:
        given = self.corrected_parameters
        if given is not None and (len(given) != 3 or given[2] <= 0):
            raise ValueError(
                "corrected_parameters: needs a1,a2,a3 with a3 above zero, such as 5,15,10"
            )
        if given is not None and self.method != "corrected":
            raise ValueError(f"corrected_parameters needs method corrected, not {self.method}")
        if self.iterations != 1 and self.method != "iterated":
            raise ValueError(f"iterations needs method iterated, not {self.method}")
        return self


class StudySettings(MethodSettings):
    """How jets are binned, fitted and judged."""

    bins: Annotated[Edges | None, BeforeValidator(_unless_automatic)] = Field(
        default=None,
        description="Truth edges, such as 30,50,80 or log:20:2000:12. By default auto.",
    )
    extrapolation: Extrapolation = Field(
        default="constant",
        description="Beyond the fitted range, constant freezes the factor and linear continues f.",
    )
    outside: Outside = Field(
        default="raw",
        description="Beyond the by edges, raw leaves jets as they are and nearest uses the nearest "
        "bin.",
    )
    tolerance: float | None = Field(
        default=None, gt=0, lt=1, description="Fail if closure is significantly further from 1."
    )
    reco_threshold: Annotated[float | str, BeforeValidator(_threshold)] = Field(
        default="auto", description="The raw reco value below which jets are lost, auto or none."
    )
    recover: bool = Field(
        default=False, description="Recover the median and the mode in bins cut by the threshold."
    )
    seed: int = Field(
        default=0, ge=0, lt=2**64, description="Seeds toy jets, and the held-out events."
    )

    @field_validator("bins")
    @classmethod
    def _check_bins(cls, bins: list[float] | None) -> list[float] | None:
        if bins is not None and bins[0] < 0:
            raise ValueError("truth edges cannot be negative")
        check_truth_values([edge for edge in bins or () if 0 < edge < math.inf])
        return bins


class SampleSettings(StudySettings):
    """A study of jets from arrays or files, as opposed to toy jets."""

    holdout: float = Field(
        default=0.0, ge=0, lt=1, description="Fraction of events kept out of the fit, for closure."
    )
    response_scale: float = Field(
        default=1.0,
        ge=1e-30,
        le=1e30,
        description="The typical reco / truth, if that is far from 1.",
    )
    feature: Annotated[
        dict[str, Expression], BeforeValidator(_features), AfterValidator(_check_features)
    ] = Field(
        default_factory=dict,
        description="Make the calibration smooth in this variable or branch: eta, or "
        "tracks=Jet_nTracks. Repeatable.",
    )
    offset: bool = Field(
        default=False, description="First take off pileup, from the variables rho, area and eta."
    )
    after: Annotated[str, BeforeValidator(joined_paths)] | None = Field(
        default=None,
        min_length=1,
        description="Derive on top of this correction: a jetcal calibration, a correctionlib "
        "file as FILE:NAME, CMS text as a file, a directory or A.txt,B.txt, or ATLAS's .config.",
    )
    quantity: Quantity | None = Field(default=None, description=QUANTITY_HELP)
    mass: bool = Field(
        default=False, description="Calibrate the mass together with the pT or the energy."
    )
    eta_correction: bool = Field(default=False, description="Also remove the bias of reco eta.")

    @model_validator(mode="after")
    def _check_mass(self) -> Self:
        if self.mass and "mass" in (*self.feature, *self.by):
            raise ValueError("the mass is calibrated, so it cannot also be a feature or in `by`")
        return self

    @property
    def has_earlier_steps(self) -> bool:
        return bool(self.feature or self.offset or self.after or self.mass)

    @property
    def needs_single_jets(self) -> bool:
        """Whether the derivation takes more than the histograms of its first pass."""
        return self.has_earlier_steps or self.eta_correction


class FileSettings(SampleSettings, InputOptions):
    """A study of ntuples."""

    files: Annotated[
        list[Any],  # Each is an InputFile, which pydantic need not check again.
        BeforeValidator(validated_files),
        PlainSerializer(specifications),
    ] = Field(default_factory=list)
    axes: (
        Annotated[
            list[Annotated[str, one_of(*AXIS_ROLES)]],
            BeforeValidator(as_list),
            AfterValidator(check_axes),
        ]
        | None
    ) = Field(
        default=None,
        description=(
            "What the axes of an input histogram hold, such as eta,truth,response; an axis named "
            "ignore is summed over. By default told from their titles."
        ),
    )

    def meaning_of(self, variable: str) -> str:
        """The usual name of a variable, such as ``eta`` for the branch behind reco_eta."""
        if variable in ("eta", "abseta", "phi", "rho", "area", "npv"):
            return variable
        known: dict[str, Sequence[str | None]] = {
            "eta": ("reco_eta", self.reco_eta),
            "phi": ("reco_phi", self.reco_phi),
        }
        if preset := PRESETS.get(self.preset or ""):
            usual = {**preset.of_events, **preset.of_reco_jets}
            known |= {name: usual[name] for name in ("rho", "area", "npv") if name in usual}
        expression = self.variable.get(variable, variable)
        return next((name for name, texts in known.items() if expression in texts), variable)

    def input_options(self) -> InputOptions:
        """The input options that were given. Their defaults would override a preset's values."""
        given = self.model_fields_set & set(InputOptions.model_fields)
        defined = {name: text for name, text in self.feature.items() if text != name}
        for name, text in defined.items():
            if self.variable.get(name, text) != text:
                raise JetcalError(
                    f"{name} is both the feature {text} and the variable {self.variable[name]}"
                )
        variables = {"variable": self.variable | defined} if defined else {}
        return InputOptions.parse(self.model_dump(include=given) | variables)


class ModelChoice(Options):
    """Which toy detector to use."""

    model: Annotated[str | dict[str, Any], BeforeValidator(_model)] = Field(
        default="paper",
        description=f"One of {', '.join(MODELS)}; a TOML file; or a calibration, as its file or "
        "its study's directory.",
    )
    sigma: float | None = Field(
        default=None,
        gt=0,
        le=1e6,
        description="A constant resolution in GeV, in place of the model's.",
    )


class ModelSettings(ModelChoice, MethodSettings):
    """Predictions for a toy detector, with no sampling."""

    estimator: Estimators = Field(default=list(ESTIMATORS), description=_ESTIMATOR_HELP)
    points: Annotated[TruthValues | None, BeforeValidator(_unless_automatic)] = Field(
        default=None, description="Truth values, such as 20,25. The model's by default."
    )


class ToySettings(ModelSettings, StudySettings):
    """A study of jets sampled from a toy detector."""

    estimator: Estimators = Field(default=["mean", "mode", "median"], description=_ESTIMATOR_HELP)
    extrapolation: Extrapolation = Field(
        default="linear", description=StudySettings.model_fields["extrapolation"].description
    )
    jets: Count = Field(default=1_000_000, description="Jets per bin, in each of the two passes.")

    @model_validator(mode="after")
    def _check_layout(self) -> Self:
        if self.bins and self.points:
            raise ValueError("give narrow bins with `points` or wide ones with `bins`, not both")
        return self


class SimulationSettings(ModelChoice):
    events: int = Field(
        default=100_000, ge=1, le=MAX_EVENTS, description="Events, of seven truth jets on average."
    )
    seed: int = Field(default=0, ge=0, lt=2**64, description="Seeds the events.")


class PaperSettings(Options):
    jets: Count = Field(default=10_000_000, description="Jets for each Monte Carlo point.")
    seed: int = Field(default=0, ge=0, lt=2**64, description="Seeds the jets.")


ANALYSIS_KEYS = frozenset(
    {"estimator", "core_window", "method", "iterations", "corrected_parameters"}
    | {"extrapolation", "outside", "tolerance", "reco_threshold", "recover"}
)
"""The settings that act on finished histograms, and so may change after the fill."""

FIXED_BY_CALIBRATION = (
    ANALYSIS_KEYS | {"feature", "offset", "after", "mass", "eta_correction"}
) - {
    "tolerance",
    "reco_threshold",
    "recover",
}
