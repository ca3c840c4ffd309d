"""The process as a whole: its threads, its memory, its signals, and how it was launched."""

import ctypes
import functools
import gc
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from oed.cache import cache_folder
from oed.errors import ComputationError, InputError

_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")
# Launchers say here how many ranks they started. An mpiexec may itself run inside a step of Slurm.
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_laps: list[float] = []


def launched_ranks() -> int:
    """How many ranks mpiexec or srun has started."""
    return next((int(os.environ[n]) for n in _SIZES if os.environ.get(n, "").isdecimal()), 1)


def limit_threads() -> None:
    """One thread for BLAS, unless the user has asked for a number: ranks share the cores."""
    asked = (os.environ.get(name, "").partition(",")[0] for name in _THREADS)
    count = next((text for text in asked if text.isdecimal() and int(text)), "1")
    unset = [name for name in _THREADS if not os.environ.get(name)]
    os.environ.update(dict.fromkeys(unset, count))
    if unset and {"numpy", "petsc4py"} & sys.modules.keys():  # BLAS has read them already
        from threadpoolctl import threadpool_limits

        threadpool_limits(int(count))


def prepare_library() -> None:
    """What importing oed does: a script that runs alone keeps its threads."""
    if launched_ranks() > 1:
        limit_threads()
        _avoid_ucx()


def _avoid_ucx() -> None:
    """conda-forge's MPICH has two network layers. UCX can stall between hosts."""
    if any(Path(sys.base_prefix).glob("conda-meta/mpich-*")) and any(
        Path(sys.base_prefix).glob("conda-meta/libfabric*")
    ):
        os.environ.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")


def prepare_command() -> None:
    """What the command does before it loads any library."""
    _laps[:] = [time.process_time()]
    limit_threads()
    # PETSc would answer SIGTERM with a page about a crash.
    if "-no_signal_handler" not in (petsc := os.environ.get("PETSC_OPTIONS", "")):
        os.environ["PETSC_OPTIONS"] = f"{petsc} -no_signal_handler"
    # Sweeps free and take blocks of megabytes, which glibc would get anew from the kernel.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mmap_max, trim_threshold = -4, -1
        mallopt(mmap_max, 0)
        mallopt(trim_threshold, 2**30)
    if "MPLCONFIGDIR" not in os.environ and not os.access(os.path.expanduser("~"), os.W_OK):
        with suppress(ComputationError):  # or Matplotlib complains, and lists its fonts every time
            os.environ["MPLCONFIGDIR"] = str(cache_folder("matplotlib"))
    gc.set_threshold(100_000)  # loading the libraries makes many objects, and no garbage


def lap() -> float:
    """CPU seconds since the command began or this was last asked. In a script it is zero."""
    if not _laps:
        return 0.0
    before, _laps[0] = _laps[0], time.process_time()
    return _laps[0] - before


def world() -> Any:
    """MPI's world, or None without MPI.

    Raises:
        InputError: if the launcher started ranks that cannot see each other.
    """
    try:
        if "PMIX_RANK" in os.environ and _under_srun() and srun_option() == "pmi2":
            raise InputError(_mismatch())  # starting MPI would abort
        from mpi4py import MPI
    except (ImportError, RuntimeError):  # the second if it finds no MPI library
        return None
    if MPI.COMM_WORLD.size == 1 and launched_ranks() > 1:
        raise InputError(_mismatch())
    return MPI.COMM_WORLD


def _under_srun() -> bool:
    return "SLURM_STEP_NUM_TASKS" in os.environ and "OMPI_COMM_WORLD_SIZE" not in os.environ


@functools.cache
def _library_version() -> str:
    """Asked of another process: here, importing MPI would start it, for good or ill."""
    ask = "import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI; "
    ask += "print(MPI.Get_library_version())"
    return subprocess.run([sys.executable, "-c", ask], capture_output=True, text=True).stdout


def srun_option() -> str:
    """The value of srun's --mpi that suits the MPI library in use."""
    version = _library_version().lower()
    if "cray" in version:
        return "cray_shasta"
    return "pmix" if "open mpi" in version or "--with-pmix" in version else "pmi2"


def _mismatch() -> str:
    said = f"the {launched_ranks()} ranks cannot see each other, so each would do all the work"
    if _under_srun() and "MPI_LOCALNRANKS" not in os.environ:
        return (
            f"{said}; start them with srun --mpi={srun_option()}, or unset SLURM_STEP_NUM_TASKS if "
            "they are meant to be separate runs"
        )
    library = " ".join(_library_version().partition("\n")[0].partition(",")[0].split())
    return f"{said}; use the mpiexec of the MPI library that oed has loaded ({library})"


@contextmanager
def stopping_at_once(speak: bool) -> Iterator[None]:
    """SIGTERM ends the process wherever it is. Every file is whole at every moment."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    from oed import native

    before = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if (compiled := native.load(Path(__file__).with_name("stopping.c"))) is not None:
        compiled.stop_on(int(signal.SIGTERM), int(speak))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL if before is None else before)
