"""The one place where Numba's options and its cache directory are chosen."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import entrypoints, event

from jetcal.base import process
from jetcal.base.progress import compilation_starts

Function = TypeVar("Function", bound=Callable[..., Any])

_njit: Any = numba.njit

# Numba loads its extensions, such as Awkward's, on the first call of any kernel and outside its
# compiler lock. They redefine functions like np.sqrt, which breaks a compilation that a second
# thread has started meanwhile. Loading them here finishes that before any kernel exists.
# The command has no use for them, and saves half a second; in a user's process they must stay.
if process.is_jetcals_own:
    cast(Any, entrypoints)._already_initialized = True
cast(Any, entrypoints).init_all()

# No flag here lets the compiler assume that NaN or infinity cannot occur.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
    # A kernel makes no array; its caller brings any that it needs to work in. It then counts no
    # references, and both compiles and runs faster.
    "_nrt": False,
}


class _Announcer(event.Listener):
    """Numba raises this event only where its cache has no code."""

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"].py_func.__module__.startswith("jetcal."):
            compilation_starts()

    def on_end(self, ended: Any) -> None:
        pass


cast(Any, event).register("numba:compile", _Announcer())


def _private_scratch_directory() -> str | None:
    """A directory that only this user can write: Numba runs the code it finds in its cache."""
    if not hasattr(os, "getuid"):
        return None
    try:
        path = Path(tempfile.gettempdir()) / f"jetcal-numba-{os.getuid()}"
        path.mkdir(mode=0o700, exist_ok=True)
        status = path.lstat()
    except OSError:
        return None
    return str(path) if status.st_uid == os.getuid() and not status.st_mode & 0o077 else None


@cache
def _sources_digest() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:8]


def _cached(function: Function, options: dict[str, Any]) -> Function:
    """Before it loads cached code, Numba imports its whole compiler and SciPy's linear algebra.

    That takes half a second, and code that makes no array needs none of it. The command skips it
    for as long as Numba's cache is laid out as we know it.
    """
    dispatcher = _njit(cache=True, **options)(function)
    store = getattr(dispatcher, "_cache", None)
    if process.is_jetcals_own and store is not None and hasattr(store, "_load_overload"):
        store.load_overload = store._load_overload
    return cast(Function, dispatcher)


def _compile_lazily(function: Function, options: dict[str, Any]) -> Function:
    # Numba checks only the kernel's own file before it reuses cached code, and so misses a change
    # in a helper from another file. It files the code under this name, which covers them all.
    function.__qualname__ += f"_{_sources_digest()}"
    try:
        return _cached(function, options)
    except RuntimeError:  # Neither the installation nor the home directory is writable.
        pass
    config: Any = numba.config
    configured, config.CACHE_DIR = config.CACHE_DIR, _private_scratch_directory() or ""
    try:
        return _cached(function, options)
    except RuntimeError:
        return cast(Function, _njit(**options)(function))
    finally:
        config.CACHE_DIR = configured


def kernel(function: Function) -> Function:
    """Compile on first call, release the GIL and cache the machine code."""
    return _compile_lazily(function, _OPTIONS)


def summing_kernel(function: Function) -> Function:
    """A `kernel` whose sums may be reordered, so that they run in vector registers."""
    return _compile_lazily(function, {**_OPTIONS, "fastmath": {"contract", "reassoc"}})


def helper(function: Function) -> Function:
    """A function that only kernels call. With no entry for Python, it compiles in half the time."""
    return cast(Function, _njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inline(function: Function) -> Function:
    """A helper for kernels, compiled into each of its callers."""
    return cast(Function, _njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))
