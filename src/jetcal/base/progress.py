"""How long work reports its progress."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

Progress = Callable[[str, int, int], None]
"""Called with the name of a stage, the work done in it and its total."""


def no_progress(stage: str, done: int, total: int) -> None:
    """Report nothing."""


COMPILING = "Compiling, which takes some seconds; later runs reuse the result."

_listeners: list[Callable[[], None]] = []


@contextmanager
def announcing_compilation(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` before the first kernel in this block is compiled, if any has to be."""
    _listeners.append(announce)
    try:
        yield
    finally:
        with suppress(ValueError):
            _listeners.remove(announce)


def compilation_starts() -> None:
    with suppress(IndexError):
        while True:
            _listeners.pop()()
