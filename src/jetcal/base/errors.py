"""The exception and the warning that jetcal raises."""

import difflib
import re
from collections.abc import Iterable

from jetcal.base.urls import without_credentials


class JetcalError(Exception):
    """Bad input or usage. The message names the cause and, where it can, the remedy."""

    def __init__(self, *args: object) -> None:
        super().__init__(*without_credentials(args))


class BadFileError(JetcalError):
    """A file is unreadable or lacks a branch. ``--skip-bad-files`` passes over these errors."""


class JetcalWarning(UserWarning):
    """A result was produced, but something about it needs a look.

    Attributes
    ----------
    code
        The kind of warning, which stays the same from release to release. The message ends with
        it in brackets, so ``warnings.filterwarnings("ignore", r".*\\[few_jets]")`` picks one kind.
    """

    code: str = "uncoded"


def printable(text: str) -> str:
    """With control characters spelt out: a name in a file must not command the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda found: ascii(found[0])[1:-1], text)


def suggest(name: str, known: Iterable[str]) -> str:
    """Return `` (did you mean 'x'?)`` for the nearest known name, or nothing if none is near."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
    return f" (did you mean {by_lower_case[nearest[0]]!r}?)" if nearest else ""
