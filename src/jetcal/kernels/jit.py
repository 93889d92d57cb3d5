"""The one place where Numba's options are chosen.

Whatever is used of `numba.core` is optional: if a new Numba lacks it, the kernels still run.
"""

import importlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

from jetcal.base.progress import compilation_starts
from jetcal.kernels.code_cache import cached_kernel

Function = TypeVar("Function", bound=Callable[..., Any])

_njit: Any = numba.njit
_IF_NUMBA_HAS_CHANGED = suppress(ImportError, AttributeError, TypeError)


def _load_extensions() -> None:
    """Numba would load them, such as Awkward's, in the first call of a kernel and with no lock.

    They redefine functions like np.sqrt, which breaks a compilation that a second thread has
    started meanwhile.
    """
    importlib.import_module("numba.core.entrypoints").init_all()


def _announce_compilations() -> None:
    """Numba raises this event only where its cache has no code."""
    event = importlib.import_module("numba.core.event")

    class Announcer(event.Listener):  # type: ignore[misc, name-defined]
        def on_start(self, started: Any) -> None:
            with _IF_NUMBA_HAS_CHANGED:
                if started.data["dispatcher"].py_func.__module__.startswith("jetcal."):
                    compilation_starts()

        def on_end(self, ended: Any) -> None:
            pass

    event.register("numba:compile", Announcer())


def _if_known(**options: bool) -> dict[str, bool]:
    """Those of these undocumented options that Numba has. They change only the speed."""
    with _IF_NUMBA_HAS_CHANGED:
        known = importlib.import_module("numba.core.cpu").CPUTargetOptions
        return {name: value for name, value in options.items() if hasattr(known, name)}
    return {}


with _IF_NUMBA_HAS_CHANGED:
    _load_extensions()
with _IF_NUMBA_HAS_CHANGED:
    _announce_compilations()

# No flag here lets the compiler assume that NaN or infinity cannot occur.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    # A kernel makes no array; its caller brings any that it needs to work in. With no runtime it
    # then counts no references, and both compiles and runs faster.
    **_if_known(_nrt=False, no_cfunc_wrapper=True),
}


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
    return cast(Function, _njit(**_OPTIONS, **_if_known(no_cpython_wrapper=True))(function))


def inline(function: Function) -> Function:
    """A helper for kernels, compiled into each of its callers."""
    options = _OPTIONS | _if_known(forceinline=True, no_cpython_wrapper=True)
    return cast(Function, _njit(**options)(function))
