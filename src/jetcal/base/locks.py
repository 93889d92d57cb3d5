"""A lock on an output. The operating system holds it, so a killed run leaves none behind."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from jetcal.base.errors import JetcalError
from jetcal.base.files import reason


def _is_taken(descriptor: int) -> bool:
    """Try to lock. Some network file systems have no locks, and the work then goes on without."""
    try:
        if sys.platform != "win32":
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno in (errno.EWOULDBLOCK, errno.EACCES)
    return False


def _acquire(lock_file: Path, output: Path, cleanup: ExitStack) -> bool:
    """False if the previous holder removed the file or its directory meanwhile."""
    lock_file.parent.mkdir(parents=True, exist_ok=True)
    with suppress(FileNotFoundError):
        file = cleanup.enter_context(lock_file.open("ab"))
        if _is_taken(file.fileno()):
            raise JetcalError(
                f"another jetcal run is writing to {output}; wait for it, or choose another name"
            )
        return os.path.samestat(os.fstat(file.fileno()), lock_file.stat())
    return False


@contextmanager
def locked(lock_file: Path, output: Path) -> Iterator[None]:
    """Hold `lock_file` for the sake of `output`. Directories made for it go again if left empty."""
    made = [parent for parent in lock_file.absolute().parents if not parent.exists()]
    with ExitStack() as cleanup:
        try:
            while not _acquire(lock_file, output, cleanup):
                cleanup.close()
        except OSError as error:
            raise JetcalError(f"cannot write {output}: {reason(error)}") from error
        try:
            yield
        finally:
            with suppress(OSError):
                lock_file.unlink()
                for directory in made:
                    directory.rmdir()
