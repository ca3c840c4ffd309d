"""Where compiled code is kept between runs."""

import atexit
import functools
import os
import shutil
import stat
import tempfile
from contextlib import suppress
from pathlib import Path

from oed.errors import ComputationError


def cache_folder(name: str) -> Path:
    """A folder that this user can write to.

    It is under `XDG_CACHE_HOME` or `~/.cache` if possible. Otherwise it is in the temporary folder,
    where only this user may enter: code is loaded from it, and other users share that place.
    """
    for root in (_usual, _private, _for_this_run):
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


def publish(built: Path, target: Path) -> None:
    """Move a finished file into the cache in one step. Runs that race each write the same."""
    with open(built, "rb") as file:
        os.fsync(file.fileno())
    built.replace(target)
