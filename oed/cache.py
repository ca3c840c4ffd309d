"""Where compiled code is kept between runs."""

import atexit
import functools
import os
import shutil
import stat
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from oed.errors import ComputationError

_ABANDONED_AFTER = 24 * 3600  # seconds


def cache_folder(name: str, usual: Path | None = None) -> Path:
    """A folder that this user can write to.

    It is under `usual`, `XDG_CACHE_HOME` or `~/.cache` if possible. Otherwise it is in the
    temporary folder, closed to the other users who share that place, since code is loaded from it.
    """
    for root in (lambda: usual or _usual(), _private, _for_this_run):
        with suppress(OSError, RuntimeError):  # the second if the user has no home
            folder = root() / name
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=folder, buffering=0) as trial:  # a quota may be full
                trial.write(b"oed")
            return folder
    raise ComputationError(
        "there is no folder for compiled code; set XDG_CACHE_HOME to one that you can write to"
    )


def _usual() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute() / "oed"


def _private() -> Path:
    folder = Path(tempfile.gettempdir()) / f"oed-cache-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if found.st_uid != os.getuid() or not stat.S_ISDIR(found.st_mode) or found.st_mode & 0o022:
        raise PermissionError(f"{folder} is open to other users")
    return folder


@functools.cache
def _for_this_run() -> Path:
    folder = tempfile.mkdtemp(prefix="oed-cache-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


@contextmanager
def scratch(folder: Path) -> Iterator[Path]:
    """The name of a folder of this process's own in a cache, to build in. It goes afterwards."""
    own = folder / f".building-{uuid.uuid4().hex}"
    try:
        yield own
    finally:
        if own.exists():
            shutil.rmtree(own, ignore_errors=True)
            for other in folder.glob(".building-*"):
                with suppress(OSError):
                    if time.time() - other.stat().st_mtime > _ABANDONED_AFTER:
                        shutil.rmtree(other)


def publish(built: Path, target: Path) -> None:
    """Put a finished file into the cache in one step, which needs no lock.

    Of runs that race, the first wins: on a network, replacing a library would crash its users.
    """
    with open(built, "rb") as file:
        os.fsync(file.fileno())
    try:
        os.link(built, target)
    except FileExistsError:
        pass
    except OSError:  # a file system without links
        built.replace(target)
