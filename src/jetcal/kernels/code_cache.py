"""The cache of compiled kernels, which many machines may share and whose disk may be full."""

import hashlib
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

from jetcal.base.files import private_scratch_directory, reason
from jetcal.base.findings import Finding


@cache
def _sources_digest() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:8]


class _CodeFiles:
    """Gives each processor and signature an index of its own.

    Numba numbers the files of a kernel in one index, with no lock. Two processes that compile at
    once can then take the same number, and one later runs the other's code.
    """

    def __init__(self, index_class: Any, directory: str, kernel_name: str) -> None:
        self._index_class = index_class
        self._directory = directory
        self._kernel_name = kernel_name

    def _index(self, key: Any) -> Any:
        """Numba's `key` holds the signature, the processor and the function's bytecode."""
        described = repr((key, numba.__version__, sys.implementation.cache_tag))
        name = f"{self._kernel_name}.{hashlib.sha256(described.encode()).hexdigest()[:20]}"
        return self._index_class(self._directory, name, _sources_digest())

    def load(self, key: Any) -> Any:
        # If the file is damaged, or the index class has changed, the kernel is compiled anew.
        with suppress(OSError, EOFError, pickle.UnpicklingError, TypeError, AttributeError):
            return self._index(key).load(key)
        return None

    def save(self, key: Any, code: Any) -> None:
        index = self._index(key)
        index.flush()  # It may be damaged.
        index.save(key, code)

    def flush(self) -> None:
        """Nothing here can be out of date, since the names cover all sources."""


@cache
def _warn_once(directory: str, cause: str) -> None:
    message = Finding(
        "kernel_cache",
        f"compiled kernels cannot be kept in {directory} ({cause}), so each run compiles "
        "them anew; set NUMBA_CACHE_DIR to a directory with room",
    )
    message.warn(stacklevel=2)


def _harden(store: Any, function: Callable[..., Any]) -> None:
    """These parts of Numba's cache are private. If they change, it is left as it is."""
    if not all(hasattr(store, name) for name in ("_cache_file", "save_overload", "cache_path")):
        return
    module = function.__module__.rpartition(".")[2]
    store._cache_file = _CodeFiles(
        type(store._cache_file), store.cache_path, f"{module}.{function.__qualname__}"
    )
    save = store.save_overload

    def save_if_there_is_room(signature: Any, code: Any) -> None:
        try:
            save(signature, code)
        except (OSError, TypeError, AttributeError) as error:
            _warn_once(store.cache_path, reason(error))

    store.save_overload = save_if_there_is_room


def cached_kernel(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Numba's dispatcher, which compiles on the first call unless the cache has the code."""
    # Numba checks only the kernel's own file before it reuses cached code, and so misses a change
    # in a helper from another file. It files the code under this name, which covers them all.
    function.__qualname__ += f"_{_sources_digest()}"
    njit: Any = numba.njit
    config: Any = numba.config
    configured = config.CACHE_DIR
    try:
        try:
            dispatcher = njit(cache=True, **options)(function)
        except RuntimeError:  # Neither the installation nor the home directory is writable.
            # It must be private, since Numba runs the code that it finds there.
            config.CACHE_DIR = str(private_scratch_directory("numba") or "")
            dispatcher = njit(cache=True, **options)(function)
    except RuntimeError:
        return njit(**options)(function)
    finally:
        config.CACHE_DIR = configured
    _harden(getattr(dispatcher, "_cache", None), function)
    return dispatcher
