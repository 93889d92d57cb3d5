"""HTTP, XRootD and fsspec's other protocols, with failures sorted into lasting and passing."""

import fnmatch
import importlib
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote, urljoin

from jetcal.base.errors import JetcalError

_PASSING_STATUSES = (408, 425, 429, 500, 502, 503, 504)
_DENIED = "access is denied; check your token or proxy"


class PassingError(OSError):
    """A failure that may be gone at the next try."""


class Transport(ABC):
    """Serves one file. Every call may take `seconds`, and raises OSError if it fails."""

    @abstractmethod
    def start(self, url: str, count: int, seconds: float) -> tuple[int, bytes]:
        """The size of the file, and its first `count` bytes."""

    @abstractmethod
    def read(self, url: str, start: int, stop: int, seconds: float) -> bytes: ...

    @abstractmethod
    def names_in(self, directory: str, query: str, seconds: float) -> list[str]:
        """What lies in a directory, whose URL ends in a slash."""

    def glob(self, pattern: str, query: str, seconds: float) -> list[str]:
        def below(directory: str, parts: list[str]) -> Iterator[str]:
            names = [parts[0]]
            if re.search(r"[*[]", parts[0]):
                names = fnmatch.filter(self.names_in(directory, query, seconds), parts[0])
            for name in names:
                yield from (
                    below(f"{directory}{name}/", parts[1:]) if parts[1:] else [directory + name]
                )

        if "**" in pattern:
            raise JetcalError(f"{pattern}: ** does not work in a URL; write */ for each level")
        scheme, _, host, *parts = pattern.split("/")
        return list(below(f"{scheme}//{host}/", parts))

    def close(self) -> None:  # noqa: B027 (most hold nothing)
        """Release the file."""


def _library(name: str, url: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise JetcalError(f"reading {url} needs {name}: pip install 'jetcal[remote]'") from None


class _Http(Transport):
    """On fsspec's session, but with own requests: its calls hide the status of a failed one."""

    def __init__(self, url: str) -> None:
        self._aiohttp = _library("aiohttp", url)
        self._system = _library("fsspec", url).filesystem("http", client_kwargs={"trust_env": True})

    async def _request(self, url: str, headers: dict[str, str], limit: float) -> tuple[Any, bytes]:
        try:
            async with (await self._system.set_session()).get(url, headers=headers) as response:
                status = f"the server answered {response.status} {response.reason}"
                if response.status in _PASSING_STATUSES:
                    raise PassingError(status)
                if response.status in (401, 403):
                    raise PermissionError(f"{status}: {_DENIED}")
                if response.status in (404, 410):
                    raise FileNotFoundError(status)
                if response.status == 416:
                    return response, b""
                if response.status >= 400:
                    raise OSError(status)
                if response.status != 206 and (response.content_length or math.inf) > limit:
                    raise OSError(
                        "the server does not send parts of a file (it ignores the header Range); "
                        "download the file, and give jetcal the copy"
                    )
                return response, await response.read()
        except (self._aiohttp.ClientSSLError, self._aiohttp.InvalidURL) as error:
            raise OSError(str(error)) from None
        except self._aiohttp.ClientError as error:
            raise PassingError(str(error) or type(error).__name__) from None

    def _get(self, url: str, seconds: float, span: tuple[int, int] | None) -> tuple[Any, bytes]:
        from fsspec.asyn import sync

        headers, limit = {}, math.inf
        if span:
            headers = {"Range": f"bytes={span[0]}-{span[1] - 1}", "Accept-Encoding": "identity"}
            limit = 0 if span[0] else span[1]
        answer: tuple[Any, bytes] = sync(
            self._system.loop, self._request, url, headers, limit, timeout=seconds
        )
        return answer

    def start(self, url: str, count: int, seconds: float) -> tuple[int, bytes]:
        response, head = self._get(url, seconds, (0, count))
        if response.status != 206:
            return len(head), head
        if stated := re.search(r"/(\d+)$", response.headers.get("Content-Range", "")):
            return int(stated[1]), head
        if (size := self._system.size(url)) is None:
            raise OSError("the server does not say how large the file is")
        return int(size), head

    def read(self, url: str, start: int, stop: int, seconds: float) -> bytes:
        return self._get(url, seconds, (start, stop))[1]

    def names_in(self, directory: str, query: str, seconds: float) -> list[str]:
        try:
            response, page = self._get(directory + query, seconds, None)
        except FileNotFoundError:
            raise OSError("the server lists no such directory; name the files in a list") from None
        here = str(response.url.with_query(None))
        links = re.findall(r"""href=["']([^"'?#]+)""", page.decode(errors="replace"), re.IGNORECASE)
        inside = (urljoin(here, link).removeprefix(here).rstrip("/") for link in links)
        return [unquote(name) for name in inside if name and "/" not in name]


class _XRootD(Transport):
    # Codes of the client for a broken or silent connection, and of the server for a busy one.
    _PASSING_CODES, _PASSING_ERRORS = range(101, 300), (3005, 3007, 3012, 3014, 3024)
    _NOT_FOUND, _NOT_AUTHORISED, _LOGIN_FAILED = 3011, (3010, 3030), (203, 204)

    def __init__(self, url: str) -> None:
        self._client, self._file = _library("XRootD.client", url), None

    def _checked(self, status: Any, result: Any) -> Any:
        message = " ".join(status.message.split())
        if status.ok:
            return result
        if status.errno == self._NOT_FOUND:
            raise FileNotFoundError(message)
        if status.errno in self._NOT_AUTHORISED or status.code in self._LOGIN_FAILED:
            raise PermissionError(f"{message}: {_DENIED}")
        if status.code in self._PASSING_CODES or status.errno in self._PASSING_ERRORS:
            self._file = None  # The next try opens it anew.
            raise PassingError(message)
        raise OSError(message)

    def _opened(self, url: str, seconds: float) -> Any:
        if (file := self._file) is None:
            file = self._client.File()
            self._checked(*file.open(url, timeout=math.ceil(seconds)))
            self._file = file
        return file

    def start(self, url: str, count: int, seconds: float) -> tuple[int, bytes]:
        size = self._checked(*self._opened(url, seconds).stat(timeout=math.ceil(seconds))).size
        return size, self.read(url, 0, min(count, size), seconds) if size else b""

    def read(self, url: str, start: int, stop: int, seconds: float) -> bytes:
        file = self._opened(url, seconds)
        return bytes(self._checked(*file.read(start, stop - start, timeout=math.ceil(seconds))))

    def names_in(self, directory: str, query: str, seconds: float) -> list[str]:
        scheme, _, host, path = directory.split("/", 3)
        server = self._client.FileSystem(f"{scheme}//{host}")
        listing = server.dirlist(f"/{path.strip('/')}{query}", timeout=math.ceil(seconds))
        return [entry.name for entry in self._checked(*listing)]

    def close(self) -> None:
        """A dead server would never answer."""
        file, self._file = self._file, None
        if file is not None:
            file.close(timeout=1)


class _Fsspec(Transport):
    def __init__(self, url: str) -> None:
        try:
            self._system, self._path = _library("fsspec", url).url_to_fs(url)
        except (ImportError, ValueError) as error:
            raise JetcalError(f"cannot open {url}: {error}") from None

    def start(self, url: str, count: int, seconds: float) -> tuple[int, bytes]:
        size = int(self._system.size(self._path))
        return size, self.read(url, 0, min(count, size), seconds)

    def read(self, url: str, start: int, stop: int, seconds: float) -> bytes:
        return bytes(self._system.cat_file(self._path, start, stop))

    def names_in(self, directory: str, query: str, seconds: float) -> list[str]:
        paths = self._system.ls(directory, detail=False)
        return [path.rstrip("/").rpartition("/")[2] for path in paths]


def transport_for(url: str) -> Transport:
    scheme = url.partition("://")[0].lower()
    if scheme in ("http", "https"):
        return _Http(url)
    return _XRootD(url) if scheme in ("root", "roots", "xroot", "xroots") else _Fsspec(url)
