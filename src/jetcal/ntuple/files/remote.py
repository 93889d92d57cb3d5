"""Files behind a URL, read with a time limit and tried again after a passing failure."""

import os
import queue
import re
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar
from urllib.parse import urlsplit

from jetcal.base import process
from jetcal.base.byte_source import ByteSource, Range
from jetcal.base.errors import JetcalError
from jetcal.base.files import reason
from jetcal.ntuple.files.protocols import PassingError, Transport, transport_for

Result = TypeVar("Result")

TIMEOUT_VARIABLE = "JETCAL_TIMEOUT"

_DEFAULT_SECONDS = 30.0
_PAUSES = (0.5, 1.0, 2.0, 4.0)
# A server that is silent twice is taken for dead.
_MOST_TIMEOUTS = 2
# Ranges this near are fetched as one, and no request is so large that a slow line times out.
_LARGEST_GAP, _LARGEST_REQUEST = 1 << 15, 1 << 22
_PARALLEL_REQUESTS = 8
_HEAD_BYTES = 1 << 14


def _seconds() -> float:
    text = os.environ.get(TIMEOUT_VARIABLE, str(_DEFAULT_SECONDS))
    with suppress(ValueError):
        if 0 < float(text) < 1e6:
            return float(text)
    raise JetcalError(f"{TIMEOUT_VARIABLE} must be a number of seconds, got {text!r}")


def _in_background(calls: Sequence[Callable[[], Result]], seconds: float | None) -> list[Result]:
    """The results of the calls, each made on a thread that can be left behind.

    A library that hangs in compiled code then holds up neither a signal nor the end of the process.
    """
    outcomes: queue.SimpleQueue[tuple[int, Any, BaseException | None]] = queue.SimpleQueue()

    def run(number: int) -> None:
        try:
            outcomes.put((number, calls[number](), None))
        except BaseException as error:
            outcomes.put((number, None, error))

    for number in range(len(calls)):
        threading.Thread(target=run, args=(number,), daemon=True).start()
    results = {}
    for _ in calls:
        try:
            number, results[number], error = outcomes.get(timeout=seconds)
        except queue.Empty:
            raise TimeoutError from None
        if error is not None:
            raise error
    return [results[number] for number in range(len(calls))]


def _patiently(call: Callable[[float], Result]) -> Result:
    """`call` gets the seconds that it may take. Raises OSError once there is no more hope."""
    process.has_remote_files = True
    seconds, timeouts = _seconds(), 0
    for pause in (*_PAUSES, None):
        try:
            return _in_background([partial(call, seconds)], seconds)[0]
        except TimeoutError:
            timeouts += 1
            cause = f"no answer within {seconds:g} s, which {TIMEOUT_VARIABLE} sets"
        except (PassingError, ConnectionError) as error:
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
        self._transport: Transport = transport_for(url)
        self.size, self._head = _patiently(partial(self._transport.start, url, _HEAD_BYTES))
        self._url = url

    def _fetch(self, start: int, stop: int, seconds: float) -> bytes:
        data = self._transport.read(self._url, start, stop, seconds)
        if len(data) != stop - start:
            raise PassingError(f"the server sent {len(data)} of {stop - start} bytes")
        return data

    def read(self, start: int, stop: int) -> bytes:
        if start >= 0 and min(stop, self.size) <= len(self._head):
            return self._head[start:stop]
        return self.read_many([(start, stop)])[0]

    def read_many(self, ranges: Sequence[Range]) -> list[bytes]:
        ranges = [(start, min(stop, self.size) if start >= 0 else start) for start, stop in ranges]
        requests, blocks = _requests(ranges), []
        for first in range(0, len(requests), _PARALLEL_REQUESTS):
            group = requests[first : first + _PARALLEL_REQUESTS]
            calls = [partial(_patiently, partial(self._fetch, *ends)) for ends in group]
            blocks += _in_background(calls, None)
        return [
            b"".join(
                block[max(start - low, 0) : stop - low]
                for (low, high), block in zip(requests, blocks, strict=True)
                if low < stop and start < high
            )
            for start, stop in ranges
        ]

    def close(self) -> None:
        self._transport.close()


def remote_matches(pattern: str) -> list[str]:
    """The URLs that match a glob, each with its query. A ? starts the query, and is no wildcard."""
    address, mark, query = pattern.partition("?")
    if "::" in address or not re.search(r"[*[]", urlsplit(address.replace("[", "*")).path):
        return [pattern]
    try:
        found = _patiently(partial(transport_for(pattern).glob, address, mark + query))
    except OSError as error:
        raise JetcalError(f"cannot list {address}: {reason(error)}") from error
    if not found:
        raise JetcalError(f"no file matches {address}")
    return [url + mark + query for url in sorted(set(found))]
