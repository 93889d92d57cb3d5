"""Typed options that are checked once, before any work starts."""

import re
from collections.abc import Mapping
from typing import Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError
from pydantic_core import ErrorDetails

from jetcal.base.errors import JetcalError, suggest


def _choose(value: object, choices: tuple[str, ...]) -> str:
    def plain(text: object) -> str:
        return re.sub(r"[\s_-]", "", str(text).lower())

    for choice in choices:
        if plain(choice) == plain(value):
            return choice
    raise ValueError(f"{value!r} is not one of {', '.join(choices)}{suggest(str(value), choices)}")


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


def as_list(value: Any) -> Any:
    """Let a list be given as one value, as comma-separated text or as an array."""
    if isinstance(value, str):
        return [item.strip() for item in value.split(",")]
    if hasattr(value, "tolist"):
        value = value.tolist()
    return list(value) if isinstance(value, list | tuple | range) else [value]


class Options(BaseModel):
    """A frozen set of options that refuses unknown keys and non-finite numbers."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @classmethod
    def parse(cls, values: Mapping[str, Any], source: str = "") -> Self:
        """Check `values`, of which None means "not given"; `source` names them in errors."""
        try:
            return cls.model_validate({k: v for k, v in values.items() if v is not None})
        except ValidationError as error:
            problems = "; ".join(cls._describe(details) for details in error.errors()[:5])
            raise JetcalError(f"{source}: {problems}" if source else problems) from None

    def as_dict(self) -> dict[str, Any]:
        """The options as a configuration file holds them, which `parse` reads back."""
        return self.model_dump(exclude_none=True)

    @classmethod
    def _describe(cls, details: ErrorDetails) -> str:
        key = ".".join(part for part in details["loc"] if isinstance(part, str))
        if details["type"] == "extra_forbidden":
            return f"unknown key {key!r}{suggest(key, cls.model_fields)}"
        if details["type"] == "missing":
            return f"{key} is missing"
        if details["type"] == "value_error":
            message = str(details["ctx"]["error"])
        else:
            message = details["msg"][0].lower() + details["msg"][1:]
            message += f", got {details['input']!r:.60}"
        return f"{key}: {message}" if key else message
