"""The command line: arguments in, and one message and an exit status out."""

import argparse
import ctypes
import gc
import io
import logging
import os
import signal
import sys
import time
import traceback
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import oed
from oed.errors import ComputationError, InputError

# Each command, the module of oed.study that has it, and its line of help.
_COMMANDS = {
    "design": ("designing", "choose sensors"),
    "evaluate": ("designing", "score a given design"),
    "infer": ("inferring", "the posterior of the unknown and of the goal, from readings"),
    "simulate": ("inferring", "make up noisy readings, to rehearse a campaign"),
    "check": ("checking", "validate, test derivatives, estimate time and memory"),
    "new": ("starting", "write a commented starting problem"),
}
_STACK = {"dolfinx", "mpi4py", "petsc4py", "slepc4py", "ufl", "basix"}
_SECONDS_TO_AGREE = 2.0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="oed", description="Find out where to measure.")
    parser.add_argument("--version", action="version", version=f"oed {oed.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (_, summary) in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary.capitalize() + ".")
        add = command.add_argument
        add("--traceback", action="store_true", help="show where in oed a failure arose")
        if name == "new":
            add("name", type=Path, metavar="NAME", help="the file to write is NAME.toml")
            add("--mesh", type=Path, metavar="FILE", help="fit the problem to this mesh")
            continue
        add("problem", type=Path, metavar="PROBLEM", help="a problem file")
        if name == "infer":
            add("data", type=Path, metavar="READINGS", help="a CSV file of readings")
        if name in ("design", "evaluate"):
            add("--data", type=Path, metavar="READINGS", help="count readings already taken")
        if name in ("evaluate", "simulate"):
            add("--sensors", required=name == "evaluate", metavar="A,B,C", help="names, or a CSV")
        if name == "evaluate":
            add("--weights", metavar="1,2,1", help="one for each sensor (default 1)")
        if name == "simulate":
            add("--truth", metavar="VALUE", help="as unknown.value (default: a draw of the prior)")
            add("--seed", type=int, default=0, help="of the noise; design.seed is that of the draw")
        add("--out", type=Path, default=Path("results"), metavar="DIR", help="default: results")
        add("--set", action="append", default=[], metavar="TABLE.KEY=VALUE", help="change a key")
        add("--json", action="store_true", help="print result.json and nothing else")
        add("--no-report", action="store_true", help="draw no figures")
    return parser


class _Messages(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return "oed: " + "warning: " * (record.levelno >= logging.WARNING) + record.getMessage()


def main(arguments: Sequence[str] | None = None) -> int:
    # Threads gain little on these sizes, and they compete with MPI ranks for the cores.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, os.environ.get("OMP_NUM_THREADS", "1"))
    # PETSc would answer SIGTERM with a page about a crash.
    if "-no_signal_handler" not in (petsc := os.environ.get("PETSC_OPTIONS", "")):
        os.environ["PETSC_OPTIONS"] = f"{petsc} -no_signal_handler"
    _keep_freed_memory()
    gc.set_threshold(100_000)  # loading the libraries makes many objects, and no garbage
    world = _world()
    first = world is None or world.rank == 0
    with ExitStack() as quiet:
        for redirect in () if first else (redirect_stdout, redirect_stderr):
            quiet.enter_context(redirect(io.StringIO()))
        options = _parser().parse_args(arguments)
    failures = None if world is None or world.size == 1 else world.Dup()
    try:
        if world is None and options.command != "new":
            raise ImportError("mpi4py does not load", name="mpi4py")
        with _messages(first):
            module = import_module(f"oed.study.{_COMMANDS[options.command][0]}")
            text = getattr(module, options.command)(options, world)
    except (Exception, KeyboardInterrupt) as error:
        if options.traceback:
            traceback.print_exc()
        return _fail(failures, *_explain(error))
    with suppress(BrokenPipeError):
        encoding = sys.stdout.encoding
        print(
            text.encode(encoding, "backslashreplace").decode(encoding) * first, end="", flush=True
        )
    if arguments is None:  # the process ends here, and need not look for garbage first
        gc.freeze()
    return 0


def _keep_freed_memory() -> None:
    """Sweeps free and take blocks of megabytes, which glibc would get anew from the kernel."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mmap_max, trim_threshold = -4, -1
        mallopt(mmap_max, 0)
        mallopt(trim_threshold, 2**29)


@contextmanager
def _messages(first: bool) -> Iterator[None]:
    """The first rank's messages, and all that libraries print, go to standard error."""
    handler, log, output = logging.StreamHandler(), logging.getLogger("oed"), os.dup(1)
    handler.setFormatter(_Messages())
    log.addHandler(handler)
    log.setLevel(logging.INFO if first else logging.CRITICAL)
    before = signal.signal(signal.SIGTERM, _terminated)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        ctypes.CDLL(None).fflush(None)
        os.dup2(output, 1)
        os.close(output)
        signal.signal(signal.SIGTERM, before)
        log.setLevel(logging.NOTSET)
        log.removeHandler(handler)


def _world() -> Any:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):  # the second if it finds no MPI library
        return None
    return MPI.COMM_WORLD


def _terminated(number: int, _: object) -> None:
    """Every file is whole at every moment, so there is nothing to tidy up."""
    if logging.getLogger("oed").isEnabledFor(logging.INFO):
        os.write(2, b"oed: stopped; the same command resumes from what was saved\n")
    os._exit(128 + number)


def _explain(error: BaseException) -> tuple[str, int]:
    if isinstance(error, InputError | ComputationError):
        return str(error), 2 if isinstance(error, InputError) else 1
    if isinstance(error, KeyboardInterrupt):
        return "interrupted; the same command resumes from what was saved", 130
    if isinstance(error, MemoryError):
        return "out of memory; use more ranks, a coarser mesh or the low-rank route", 1
    if isinstance(error, ImportError) and (error.name or "").split(".")[0] in _STACK:
        return f"this needs DOLFINx ({error}); load it, or install oed with its extra [solver]", 1
    said = " ".join(str(error).split())[:300]
    return f"{type(error).__name__}: {said}; --traceback shows where it arose", 1


def _fail(comm: Any, message: str, status: int) -> int:
    """One message, whether every rank has failed or only this one."""
    together = True
    if comm is not None:
        others = comm.Ibarrier()
        # Of several that fail, the lowest rank speaks first and so ends the rest.
        end = time.monotonic() + _SECONDS_TO_AGREE + 0.5 * min(comm.rank, 6)
        while not (together := others.Test()) and time.monotonic() < end:
            time.sleep(0.01)
    if comm is None or comm.rank == 0 or not together:
        print(f"oed: error: {message}", file=sys.stderr, flush=True)
    if not together:
        time.sleep(0.2)  # for the launcher to pass the message on
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        _world().Abort(status)
    return status
