"""The package's C files, compiled on first use for the processor at hand."""

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from oed.cache import cache_folder, publish, scratch
from oed.errors import ComputationError
from oed.progress import log

_FLAGS = ("-O3", "-ffp-contract=fast", "-fno-math-errno", "-shared", "-fPIC")
_HEADER = Path(__file__).with_name("vectors.h")
_IDENTIFYING = ("vendor_id", "model", "flags", "Features", "CPU implementer", "CPU part", "cpu")
_WHOLE = int, np.integer, np.bool_
_SECONDS_TO_COMPILE = 120


class Library:
    """Compiled functions, called as `library.name(...)`. Each returns an `int64_t`, or nothing.

    An array is passed as the address of its first entry and None as a null pointer, a whole number
    as an `int64_t` and any other number as a `double`. The caller sees to types and memory order.
    """

    def __init__(self, path: Path) -> None:
        self._functions = ctypes.CDLL(str(path))

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, call := self.bound(name))
        return call

    def bound(self, name: str, *first: Any) -> Callable[..., int]:
        """A function with its `first` arguments given, which then cost nothing in each call."""
        function, fixed = getattr(self._functions, name), [*map(_in_c, first)]
        function.restype = ctypes.c_int64

        def call(*rest: Any, _alive: Any = first) -> int:
            return int(function(*fixed, *map(_in_c, rest)))

        return call


def _in_c(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return ctypes.c_void_p(value.ctypes.data)
    if isinstance(value, _WHOLE):
        return ctypes.c_int64(int(value))
    return ctypes.c_double(value) if isinstance(value, float) else value


@functools.cache
def load(source: Path, *flags: str) -> Library | None:
    """The functions in a C file, or None if it cannot be compiled or `OED_NO_KERNELS` is set.

    The cache has a library for each source and kind of processor, so different nodes may share it.

    Args:
        source: a file that includes no other of the package than vectors.h.
        flags: further options for the compiler, such as "-DWIDTH=8".
    """
    if os.environ.get("OED_NO_KERNELS"):
        return None
    try:
        machine = [platform.machine(), _processor(), *platform.libc_ver()]
        code = source.read_bytes() + _HEADER.read_bytes()
        key = hashlib.sha256(code + repr([machine, _FLAGS, flags]).encode())
        path = cache_folder("kernels") / f"{source.stem}-{key.hexdigest()[:24]}.so"
        if path.exists():
            with suppress(OSError):
                return Library(path)
            path.unlink(missing_ok=True)  # it is damaged
        _compile(source, flags, path)
        return Library(path)
    except (OSError, subprocess.SubprocessError, ComputationError) as error:
        log.info(f"{source.name} could not be compiled, so a slower way is taken ({error})")
        return None


def compiler() -> list[str]:
    """The command of the C compiler: `CC`, that of this Python's environment, or the system's."""
    homes = dict.fromkeys([Path(sys.prefix), Path(sys.base_prefix)])
    own = [[str(home / "bin/gcc")] for home in homes]
    for command in (shlex.split(os.environ.get("CC", "")), *own, ["gcc"], ["cc"], ["clang"]):
        if command and shutil.which(command[0]):
            return command
    raise FileNotFoundError("no C compiler was found")


def _processor() -> list[str]:
    """What `-march=native` depends on. It is empty where the system does not tell."""
    found = []
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if not line.strip():
                break
            if line.partition(":")[0].strip() in _IDENTIFYING:
                found.append(line)
    return found


def _compile(source: Path, flags: tuple[str, ...], target: Path) -> None:
    tunings = [["-march=native"], ["-mcpu=native"]] if _processor() else []
    with scratch(target.parent) as own:
        own.mkdir()
        built = own / target.name
        for tuning in (*tunings, []):
            line = [*compiler(), *_FLAGS, *tuning, *flags, f"-I{_HEADER.parent}"]
            line += [str(source), "-o", str(built), "-lm"]
            done = subprocess.run(
                line, stdin=subprocess.DEVNULL, capture_output=True, timeout=_SECONDS_TO_COMPILE
            )
            if done.returncode == 0:
                return publish(built, target)
    raise ComputationError(done.stderr.decode(errors="replace").strip()[:400])
