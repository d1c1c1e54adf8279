"""Holding a checkpoint's file for one sweep, and replacing it whole."""

import contextlib
import errno
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

# The folders that Colab's drive.mount makes. It refuses to mount once they exist.
_OF_A_DRIVE = {"MyDrive", "My Drive", "Shareddrives"}
# Windows refuses a rename while a virus scanner or a sync client has the file open.
_WAITS = 0.05, 0.25, 1.0


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """The system frees the lock if the process dies. Some drives have none, and go without."""
    _make_folder(path)
    lock = path.with_name(f"{path.name}.lock")
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            if not _takes(stack.enter_context(lock.open("ab"))):
                raise ValueError(
                    f"checkpoint {path} is in use by another sweep; wait for it, or give another "
                    "path."
                )
            stack.callback(_remove, lock)
        yield


def _takes(file: IO[bytes]) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def _make_folder(path: Path) -> None:
    missing = [folder for folder in path.parents if not folder.exists()]
    if _OF_A_DRIVE.intersection(folder.name for folder in missing):
        raise ValueError(
            f"checkpoint {path} is on a drive that is not mounted; mount it first, as with "
            "google.colab.drive.mount."
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    if len(missing) > 1:
        warnings.warn(
            f"checkpoint {path} starts afresh, as {missing[-1]} did not exist. If that is a drive, "
            "stop, remove the folder, and mount it.",
            stacklevel=8,
        )


def replace(path: Path, write: Callable[[IO[bytes]], None]) -> None:
    """To another file first, so that a process killed at any moment leaves a whole one."""
    partial = path.with_name(f"{path.name}.partial")
    with partial.open("wb") as file:
        write(file)
        file.flush()
        os.fsync(file.fileno())
    for wait in _WAITS:
        with contextlib.suppress(PermissionError):
            partial.replace(path)
            return
        time.sleep(wait)
    partial.replace(path)
