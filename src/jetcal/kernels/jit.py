"""The one place where Numba's options are chosen."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import entrypoints, event

from jetcal.base import process
from jetcal.base.progress import compilation_starts
from jetcal.kernels.code_cache import cached_kernel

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


def kernel(function: Function) -> Function:
    """Compile on first call, release the GIL and cache the machine code."""
    return cast(Function, cached_kernel(function, _OPTIONS))


def summing_kernel(function: Function) -> Function:
    """A `kernel` whose sums may be reordered, so that they run in vector registers."""
    return cast(
        Function, cached_kernel(function, {**_OPTIONS, "fastmath": {"contract", "reassoc"}})
    )


def helper(function: Function) -> Function:
    """A function that only kernels call. With no entry for Python, it compiles in half the time."""
    return cast(Function, _njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inline(function: Function) -> Function:
    """A helper for kernels, compiled into each of its callers."""
    return cast(Function, _njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))
