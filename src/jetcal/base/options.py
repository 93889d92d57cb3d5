"""Typed options that are checked once, before any work starts."""

import re
from collections.abc import Mapping
from functools import cache
from typing import Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator

from jetcal.base.errors import JetcalError, suggest
from jetcal.base.option_errors import describe_error
from jetcal.base.typed_text import as_number


def _choose(value: object, choices: tuple[str, ...]) -> str:
    def plain(text: object) -> str:
        return re.sub(r"[\s_-]", "", str(text).lower())

    for choice in choices:
        if plain(choice) == plain(value):
            return choice
    # A name of a few letters, such as a unit, is near to others that mean something else.
    hint = suggest(str(value), choices) if len(str(value)) > 3 else ""
    raise ValueError(f"{value!r:.60} is not one of {', '.join(choices)}{hint}")


def one_of(*choices: str) -> BeforeValidator:
    """Accept one of `choices` in any letter case, and keep its proper spelling."""
    return BeforeValidator(lambda value: _choose(value, choices))


def normalise_kind(*kinds: str) -> BeforeValidator:
    """Accept a table whose `kind` is one of `kinds`, or that kind's name alone."""

    def normalise(value: Any) -> Any:
        table = {"kind": value} if isinstance(value, str) else value
        if not isinstance(table, Mapping):
            return table
        if "kind" not in table:
            raise ValueError(f"kind is missing; it is one of {', '.join(kinds)}")
        return {**table, "kind": _choose(table["kind"], kinds)}

    return BeforeValidator(normalise)


@cache
def _numeric_fields(model: type[BaseModel]) -> set[str]:
    numbers = (int, float, int | None, float | None)
    return {name for name, field in model.model_fields.items() if field.annotation in numbers}


class Options(BaseModel):
    """A frozen set of options that refuses unknown keys and non-finite numbers."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _read_numbers(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        return {
            key: as_number(v) if key in _numeric_fields(cls) else v for key, v in values.items()
        }

    @classmethod
    def parse(cls, values: Mapping[str, Any], source: str = "") -> Self:
        """Check `values`, of which None means "not given"; `source` names them in errors."""
        try:
            return cls.model_validate({k: v for k, v in values.items() if v is not None})
        except ValidationError as error:
            problems = {
                tuple(d["loc"][:1]): describe_error(d, cls.model_fields)
                for d in reversed(error.errors())
            }
            text = "; ".join(list(reversed(problems.values()))[:5])
            raise JetcalError(f"{source}: {text}" if source else text) from None

    def as_dict(self) -> dict[str, Any]:
        """The options as a configuration file holds them, which `parse` reads back."""
        return self.model_dump(exclude_none=True)
