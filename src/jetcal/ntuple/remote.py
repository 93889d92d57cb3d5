"""Files behind a URL. fsspec reads them; this adds a time limit, retries and clear errors."""

import fnmatch
import importlib
import math
import os
import re
import ssl
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import suppress
from functools import cache, lru_cache, partial
from typing import Any, TypeVar
from urllib.parse import unquote, urlsplit

from jetcal.base import process
from jetcal.base.byte_source import HEAD_BYTES, ByteSource, LocalBytes, Range
from jetcal.base.errors import JetcalError
from jetcal.base.files import reason
from jetcal.base.urls import is_url

Result = TypeVar("Result")

TIMEOUT_VARIABLE = "JETCAL_TIMEOUT"

_DEFAULT_SECONDS = 30.0
_PAUSES = (0.5, 1.0, 2.0, 4.0)
# A server that is silent twice is taken for dead.
_MOST_TIMEOUTS = 2
# Ranges this near are fetched as one, and no request is so large that a slow line times out.
_LARGEST_GAP = 1 << 15
_LARGEST_REQUEST = 1 << 22
_PARALLEL_REQUESTS = 8

_DENIED = "access is denied; check your token or proxy"
_PASSING_HTTP_STATUSES = (408, 425, 429, 500, 502, 503, 504)
# fsspec-xrootd passes on only the client's message, in which a server's error has its number.
_XROOTD_MISSING = re.compile(r"\[3011\]")
_XROOTD_DENIED = re.compile(r"\[(3010|3030)\]|(Auth|Login) failed")
_XROOTD_PASSING = re.compile(
    r"\[(3005|3007|3012|3014|3024)\]|\[(ERROR|FATAL)\] (?!Server|Invalid a)"
)

_systems_in_use: "weakref.WeakSet[Any]" = weakref.WeakSet()


def open_bytes(address: str) -> ByteSource:
    return RemoteBytes(address) if is_url(address) else LocalBytes(address)


async def _check_http_answer(response: Any) -> None:
    """aiohttp calls this before it reads the body of an answer."""
    status = f"the server answered {response.status} {response.reason}"
    if response.status in _PASSING_HTTP_STATUSES:
        raise ConnectionError(status)
    if response.status >= 400:
        error = FileNotFoundError if response.status in (404, 410) else OSError
        raise error(f"{status}: {_DENIED}" if response.status in (401, 403) else status)
    sends_all = "Range" in response.request_info.headers and response.status != 206
    if sends_all and (response.content_length or math.inf) > _LARGEST_GAP:
        raise OSError(
            "the server does not send parts of a file (it ignores the header Range); "
            "download the file, and give jetcal the copy"
        )


@cache
def _xrootd(scheme: str, host: str) -> Any:
    from fsspec_xrootd import XRootDFileSystem

    client = importlib.import_module("XRootD.client")
    system = XRootDFileSystem(host, use_listings_cache=False, skip_instance_cache=True)
    system.protocol = scheme
    if scheme.endswith("s"):
        # It knows only root://, and would drop the demand for TLS that roots:// makes.
        if not hasattr(system, "_myclient"):
            raise ValueError("this fsspec-xrootd cannot be made to demand TLS; try version 0.5")
        system._myclient = client.FileSystem(f"{scheme}://{host}")
    return system


@lru_cache(maxsize=64)
def _file_system(url: str) -> tuple[Any, str]:
    """fsspec's file system for a URL, and the path within it."""
    import fsspec  # Slow to import.

    scheme, _, rest = url.partition("://")
    try:
        if scheme.lower() in ("http", "https"):
            session = {"trust_env": True, "raise_for_status": _check_http_answer}
            headers = {"Accept-Encoding": "identity"}
            system = fsspec.filesystem("http", client_kwargs=session, headers=headers)
            path = url
        elif scheme.lower() in ("root", "roots", "xroot", "xroots"):
            host, _, path = rest.partition("/")
            system = _xrootd(scheme.lower(), host)
            path = "/" + path.lstrip("/")
        else:
            system, path = fsspec.url_to_fs(url)
    except ImportError as error:
        raise JetcalError(f"cannot open {url}: {error}; try pip install 'jetcal[remote]'") from None
    except ValueError as error:
        raise JetcalError(f"cannot open {url}: {error}") from None
    _systems_in_use.add(system)
    return system, path


def forget_remote_files() -> None:
    """fsspec keeps listings and open files, which may be out of date by the next run."""
    for system in list(_systems_in_use):
        system.invalidate_cache()


def _sorted_error(error: BaseException) -> BaseException:
    """A ConnectionError for a failure that may be gone at the next try."""
    if isinstance(error, FileNotFoundError) and error.__cause__:
        error = error.__cause__  # Over HTTP, fsspec calls any file missing that it cannot size.
    message = reason(error)
    if type(error).__module__.startswith("aiohttp"):
        is_lasting = isinstance(error, ssl.SSLError | ValueError)
        return OSError(message) if is_lasting else ConnectionError(message)
    if _XROOTD_MISSING.search(message):
        return FileNotFoundError(message)
    if _XROOTD_DENIED.search(message):
        return OSError(f"{message}: {_DENIED}")
    return ConnectionError(message) if _XROOTD_PASSING.search(message) else error


def _seconds() -> float:
    text = os.environ.get(TIMEOUT_VARIABLE, str(_DEFAULT_SECONDS))
    with suppress(ValueError):
        if 0 < float(text) < 1e6:
            return float(text)
    raise JetcalError(f"{TIMEOUT_VARIABLE} must be a number of seconds, got {text!r}")


def _within_time(call: Callable[[], Result], seconds: float) -> Result:
    """On a thread that can be left behind, so a hanging library holds up no signal and no exit."""
    outcome: Future[Result] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(_sorted_error(error))

    threading.Thread(target=run, daemon=True).start()
    return outcome.result(seconds)


def _with_retries(call: Callable[[], Result]) -> Result:
    """Raises OSError at a lasting failure, or after the last retry."""
    process.has_remote_files = True
    seconds = _seconds()
    timeouts = 0
    for pause in (*_PAUSES, None):
        try:
            return _within_time(call, seconds)
        except TimeoutError:
            timeouts += 1
            cause = f"no answer within {seconds:g} s, which {TIMEOUT_VARIABLE} sets"
        except ConnectionError as error:
            cause = reason(error)
        if pause is None or timeouts == _MOST_TIMEOUTS:
            break
        time.sleep(pause)
    raise OSError(f"gave up after several tries: {cause}")


def _requests(ranges: Sequence[Range]) -> list[Range]:
    """Few requests that cover the ranges, in ascending order."""
    joined: list[Range] = []
    for start, stop in sorted(ranges):
        if joined and start - joined[-1][1] <= _LARGEST_GAP:
            joined[-1] = (joined[-1][0], max(stop, joined[-1][1]))
        elif start < stop:
            joined.append((start, stop))
    return [
        (first, min(first + _LARGEST_REQUEST, stop))
        for start, stop in joined
        for first in range(start, stop, _LARGEST_REQUEST)
    ]


class RemoteBytes(ByteSource):
    def __init__(self, url: str) -> None:
        self._url = url
        system, path = _file_system(url)
        size = _with_retries(partial(system.size, path))
        if size is None:
            raise OSError("the server does not say how large the file is")
        self.size = int(size)
        (self.head,) = self._fetch([(0, min(HEAD_BYTES, self.size))])

    def _request(self, ranges: Sequence[Range]) -> list[bytes]:
        system, path = _file_system(self._url)
        starts, stops = map(list, zip(*ranges, strict=True))
        blocks: list[bytes] = system.cat_ranges([path] * len(ranges), starts, stops)
        for (start, stop), block in zip(ranges, blocks, strict=True):
            if isinstance(block, Exception):
                raise block
            if len(block) < stop - start:
                raise ConnectionError(f"the server sent {len(block)} of {stop - start} bytes")
        return blocks

    def _fetch(self, ranges: Sequence[Range]) -> list[bytes]:
        requests = _requests(ranges)
        blocks = []
        for first in range(0, len(requests), _PARALLEL_REQUESTS):
            group = requests[first : first + _PARALLEL_REQUESTS]
            blocks += _with_retries(partial(self._request, group))
        return [
            b"".join(
                block[max(start - low, 0) : stop - low]
                for (low, high), block in zip(requests, blocks, strict=True)
                if low < stop and start < high
            )
            for start, stop in ranges
        ]


def _matches_below(directory: str, parts: Sequence[str], query: str) -> Iterator[str]:
    """Level by level, since fsspec's own glob would list directories without the query."""
    names = [parts[0]]
    if re.search(r"[*[]", parts[0]):
        system, path = _file_system(directory + query)
        listed = _with_retries(partial(system.ls, path, detail=False))
        inside = (unquote(entry.rstrip("/").rpartition("/")[2]) for entry in listed)
        names = fnmatch.filter([name for name in inside if "?" not in name], parts[0])
    for name in names:
        if parts[1:]:
            yield from _matches_below(f"{directory}{name}/", parts[1:], query)
        else:
            yield directory + name


def remote_matches(pattern: str) -> list[str]:
    """The URLs that match a glob, each with its query. A ? starts the query, and is no wildcard."""
    address, mark, query = pattern.partition("?")
    if "::" in address or not re.search(r"[*[]", urlsplit(address.replace("[", "*")).path):
        return [pattern]
    if "**" in address:
        raise JetcalError(f"{pattern}: ** does not work in a URL; write */ for each level")
    scheme, _, host, *parts = address.split("/")
    try:
        found = sorted(set(_matches_below(f"{scheme}//{host}/", parts, mark + query)))
    except FileNotFoundError:
        raise JetcalError(
            f"cannot list {address}: the server lists no such directory; name the files in a list"
        ) from None
    except OSError as error:
        raise JetcalError(f"cannot list {address}: {reason(error)}") from error
    if not found:
        raise JetcalError(f"no file matches {address}")
    return [url + mark + query for url in found]
