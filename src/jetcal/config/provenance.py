"""Where a calibration or a histogram came from: its settings and its input files."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any

from pydantic import Field

from jetcal.base.file_header import spell_infinities
from jetcal.base.options import Options, one_of
from jetcal.config.input_options import InputOptions
from jetcal.config.quantity import quantity_named
from jetcal.config.settings import (
    FileSettings,
    MethodSettings,
    ModelSettings,
    SampleSettings,
    ToySettings,
)

_KINDS: dict[str, type[MethodSettings]] = {
    "toy": ToySettings,
    "model": ModelSettings,
    "files": FileSettings,
    "arrays": SampleSettings,
}


class InputRecord(Options):
    """One tree that was read, or the arrays that were given.

    Attributes
    ----------
    identity
        The same for all copies of the tree, wherever they lie.
    factor
        The factor on its weights, from a file list.
    sample, sample_factor, sample_sum, sample_basis
        The normalised sample that it belongs to, the part of `factor` that is due to that, the
        sample's sum of weights, and where this file's part of that came from.
    start, stop
        The entries that this shard read.
    truth, reco, origins
        The expressions for the two values and the identities of the trees, all in terms of the
        original ntuples if this is a skim.
    """

    path: str
    tree: str | None = None
    identity: str = ""
    entries: int
    factor: float = 1.0
    sample: str = ""
    sample_factor: float = 1.0
    sample_sum: float | None = None
    sample_basis: str = ""
    start: int = 0
    stop: int = 0
    truth: str = ""
    reco: str = ""
    origins: list[str] = Field(default_factory=list)

    def as_dict(self) -> dict[str, Any]:
        return self.model_dump(exclude_unset=True)


def _kind_in_format_1(config: Mapping[str, Any]) -> str:
    """Format 1 does not name the kind of source, but each kind has a setting of its own."""
    if "model" in config:
        return "toy" if "jets" in config else "model"
    return "files" if "files" in config else "arrays"


@dataclass(frozen=True)
class Provenance:
    """The complete settings, the inputs, and the input options as the user `given` them."""

    settings: MethodSettings
    inputs: tuple[InputRecord, ...] = ()
    given: InputOptions = field(default_factory=InputOptions)

    @property
    def origins(self) -> set[str]:
        """The identities of the original trees that the jets came from."""
        return {origin for record in self.inputs for origin in record.origins}

    @property
    def raw_values(self) -> list[str]:
        """The expressions that the raw value was read with."""
        return list(dict.fromkeys(record.reco for record in self.inputs if record.reco))

    @property
    def quantity(self) -> str | None:
        """pt, energy or mass, if a setting or the names of the branches say which."""
        settings = self.settings
        if not isinstance(settings, SampleSettings):
            return "pt"
        typed = settings.truth if isinstance(settings, FileSettings) else None
        truth = next((record.truth for record in self.inputs if record.truth), typed)
        return settings.quantity or quantity_named(truth, *self.raw_values)

    def as_dict(self) -> dict[str, Any]:
        return {
            "source": next(name for name, kind in _KINDS.items() if type(self.settings) is kind),
            "config": spell_infinities(self.settings.as_dict()),
            "inputs": [record.as_dict() for record in self.inputs],
            "given": self.given.model_dump(exclude_unset=True),
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Provenance":
        layout = _StoredProvenance.parse({key: stored.get(key) for key in _KEYS}, "provenance")
        kind = _KINDS[layout.source or _kind_in_format_1(layout.config)]
        settings = kind.parse(layout.config, "provenance.config")
        return cls(settings, tuple(layout.inputs), layout.given)


class _StoredProvenance(Options):
    source: Annotated[str, one_of(*_KINDS)] | None = None
    config: dict[str, Any] = Field(default_factory=dict)
    inputs: list[InputRecord] = Field(default_factory=list)
    given: InputOptions = InputOptions()


_KEYS = tuple(_StoredProvenance.model_fields)
