"""One run at a time in an output folder, on any file system.

`flock` may be missing, or hold on one node only. So a run also keeps a file `.owner`, which names
its process and which a small child process rewrites twice a second. A file whose process is gone,
or that has stopped changing, is from a run that died.
"""

import errno
import fcntl
import os
import platform
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Self

from oed.errors import InputError

SECONDS_OF_SILENCE = 6.0

# A thread would stand still during long calls of PETSc. The child's input closes as the run ends.
_HEARTBEAT = """
import itertools, os, select, signal, sys
for number in (signal.SIGINT, signal.SIGTERM):
    signal.signal(number, signal.SIG_IGN)
path, owner, file = sys.argv[1], sys.argv[2], int(sys.argv[3])
for beat in itertools.count():
    if select.select([0], [], [], 0.5)[0]:
        break
    try:
        os.pwrite(file, f"{owner}\\n{beat}".encode(), 0)
        os.fsync(file)
    except OSError:
        pass
if os.path.samestat(os.fstat(file), os.stat(path)):
    os.unlink(path)
"""


class FolderLock:
    """Makes a folder, and keeps other runs out of it until `close` or the end of the process."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._owner = folder, folder / ".owner"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(folder / ".lock", os.O_WRONLY | os.O_CREAT, 0o666)
            try:
                self._flock()
                self._child = self._own()
            except BaseException:
                os.close(self._lock)
                raise
        except OSError as error:
            raise InputError(
                f"cannot write to {folder}: {error.strerror}; choose another folder with --out"
            ) from None
        for left in folder.glob(".*.partial"):
            left.unlink()

    def close(self) -> None:
        with suppress(OSError):
            if self._read().startswith(_this_process()):
                self._owner.unlink()
        self._child.kill()
        self._child.communicate()
        os.close(self._lock)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _busy(self) -> InputError:
        return InputError(
            f"another run is using {self._folder}; wait for it, or choose another folder with --out"
        )

    def _flock(self) -> None:
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise self._busy() from None

    def _own(self) -> "subprocess.Popen[bytes]":
        if self._owner.exists():
            self._outwait(self._read())
            self._owner.unlink(missing_ok=True)
        try:
            file = os.open(self._owner, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
        except FileExistsError:
            raise self._busy() from None
        try:
            os.write(file, _this_process().encode())
            program = ["-I", "-S", "-c", _HEARTBEAT, str(self._owner), _this_process(), str(file)]
            return subprocess.Popen(
                [sys.executable, *program],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                pass_fds=[file],
            )
        finally:
            os.close(file)

    def _read(self) -> str:
        try:
            return self._owner.read_text(errors="replace")
        except FileNotFoundError:
            return ""

    def _outwait(self, record: str) -> None:
        """Return once the run that wrote `record` is known to be dead."""
        owner = record.partition("\n")[0]
        host, _, process = owner.partition("|")
        number = process.partition(" ")[0]
        if host == _host() and number.isdecimal() and Path("/proc/self").exists():
            if _process(int(number)) == owner:
                raise self._busy()
            return
        end = time.monotonic() + SECONDS_OF_SILENCE
        while time.monotonic() < end and self._owner.exists():
            time.sleep(0.1)
            if self._read() not in (record, ""):
                raise self._busy()


def _host() -> str:
    """Containers on one machine number their processes apart."""
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{platform.node()} {boot} {os.readlink('/proc/self/ns/pid')}"
    return platform.node()


def _process(number: int) -> str:
    """A running process with its starting time, since numbers are used again."""
    started = ""
    with suppress(OSError):
        status = Path(f"/proc/{number}/stat").read_text().rpartition(")")[2].split()
        started = "" if status[0] == "Z" else status[19]
    return f"{_host()}|{number} {started}"


def _this_process() -> str:
    return _process(os.getpid())
