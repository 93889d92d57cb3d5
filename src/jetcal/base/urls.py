"""URLs, and how they are shown without the credentials in them."""

import re
from typing import Any

_SCHEME = r"[A-Za-z][\w+.-]{1,30}://"
_URL = re.compile(rf"(?:\w+::)*{_SCHEME}")
# A user and password stand before the host, and a token in the query. A tree may follow a #.
_SECRETS = re.compile(rf"({_SCHEME})(?:[^\s/?#]*@)?([^\s?#'\"]*)(?:\?[^\s#'\"]*)?")


def is_url(path: str) -> bool:
    return bool(_URL.match(path))


def _hidden(url: re.Match[str]) -> str:
    rest = url.string[url.end() :]
    ends_a_clause = "?" in url[0] and url[0][-1] in ":;," and not rest.startswith("#")
    return url[1] + url[2] + ("?" if rest.startswith("#") else url[0][-1] if ends_a_clause else "")


def without_credentials(value: Any) -> Any:
    """A text, or the texts in lists and dictionaries, with each URL's user and query left out."""
    if isinstance(value, dict):
        return {without_credentials(key): without_credentials(v) for key, v in value.items()}
    if isinstance(value, list | tuple):
        return [without_credentials(item) for item in value]
    return _SECRETS.sub(_hidden, value) if isinstance(value, str) and "://" in value else value
