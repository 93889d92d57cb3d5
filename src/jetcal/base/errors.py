"""The exception and the warning that jetcal raises."""

import difflib
from collections.abc import Iterable

from jetcal.base.urls import without_credentials


class JetcalError(Exception):
    """Bad input or usage. The message names the cause and, where it can, the remedy."""

    def __init__(self, *args: object) -> None:
        super().__init__(*without_credentials(args))


class JetcalWarning(UserWarning):
    """A result was produced, but something about it needs a look."""


def suggest(name: str, known: Iterable[str]) -> str:
    """Return `` (did you mean 'x'?)`` for the nearest known name, or nothing if none is near."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
    return f" (did you mean {by_lower_case[nearest[0]]!r}?)" if nearest else ""
