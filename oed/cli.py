"""The command line: arguments in, and one message and an exit status out."""

import argparse
import ctypes
import gc
import io
import logging
import os
import sys
import time
import traceback
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from typing import Any

import oed
from oed import process
from oed.errors import ComputationError, InputError

_COMMANDS = {
    "design": "choose sensors",
    "evaluate": "score a given design",
    "verify": "say how far a design can be trusted",
    "infer": "the posterior of the unknown and of the goal, from readings",
    "simulate": "make up noisy readings, to rehearse a campaign",
    "check": "validate, test derivatives, estimate time and memory",
    "new": "write a commented starting problem",
}
_FUNCTIONS = {
    "verify": "run_verification",
    "infer": "run_inference",
    "simulate": "run_simulation",
    "check": "run_check",
}
_STACK = {"dolfinx", "mpi4py", "petsc4py", "slepc4py", "ufl", "basix"}
_SECONDS_TO_AGREE = 2.0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="oed", description="Find out where to measure.")
    parser.add_argument("--version", action="version", version=f"oed {oed.__version__}")
    parser.add_argument("--mpi", action="store_true", help="print the value for srun's --mpi")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary.capitalize() + ".")
        add = command.add_argument
        add("--traceback", action="store_true", help="show where in oed a failure arose")
        if name == "new":
            add("name", type=Path, metavar="NAME", help="the file to write is NAME.toml")
            add("--mesh", type=Path, metavar="FILE", help="fit the problem to this mesh")
            add("--kind", help="diffusion (default), monitoring, structure or waves")
            add("--outline", type=Path, metavar="FILE", help="GeoJSON, or a table of corners")
            add("--crs", help="the outline's coordinate system, such as EPSG:32633")
            add("--sensors", type=Path, metavar="FILE", help="a table of candidates")
            add("--jacobian", type=Path, metavar="FILE", help="from another simulator")
            continue
        add("problem", type=Path, metavar="PROBLEM", help="a problem file")
        if name == "infer":
            add("data", type=Path, metavar="READINGS", help="a CSV file of readings")
        if name in ("design", "evaluate", "verify"):
            add("--data", type=Path, metavar="READINGS", help="count readings already taken")
        if name in ("evaluate", "verify", "simulate"):
            add("--sensors", required=name == "evaluate", metavar="A,B,C", help="names, or a CSV")
        if name in ("evaluate", "verify"):
            add("--weights", metavar="1,2,1", help="one for each sensor (default 1)")
        if name == "design":
            add("--no-verify", action="store_true", help="skip the quick check on finer models")
        if name in ("infer", "simulate"):
            add("--scenario", metavar="NAME", help="the one that holds")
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


def _work(options: argparse.Namespace, world: Any) -> str:
    """Call the library, and give the text for standard output."""
    command, given = options.command, vars(options)
    if command == "new":
        if world is not None and world.rank:
            return ""
        keys = ("kind", "mesh", "outline", "crs", "sensors", "jacobian")
        path = oed.new_problem(options.name, **{key: given[key] for key in keys})
        return f"Wrote {path}. Edit it, then run: oed design {path}\n"
    passed = {"out", "data", "sensors", "scenario", "truth", "seed"} & given.keys()
    more = {key: given[key] for key in passed} | {"overrides": options.set}
    if given.get("weights") is not None:
        try:
            more["weights"] = [float(part) for part in options.weights.split(",")]
        except ValueError:
            raise InputError("--weights must be numbers, as in 1,2.5,1") from None
    if command not in ("check", "simulate"):
        more["report"] = not options.no_report
    if command == "design":
        more["verify"] = not options.no_verify
    if command == "infer":
        more["readings"] = more.pop("data")
    result = getattr(oed, _FUNCTIONS.get(command, "run"))(options.problem, **more)
    return str(result.json() if options.json else result.text)


def main(arguments: Sequence[str] | None = None) -> int:
    process.prepare_command()
    if list(sys.argv[1:] if arguments is None else arguments) == ["--mpi"]:
        print(process.srun_option())
        return 0
    try:
        world = process.world()
    except InputError as error:
        if os.environ.get("SLURM_PROCID", os.environ.get("PMI_RANK", "0")) == "0":
            print(f"oed: error: {error}", file=sys.stderr, flush=True)
        return 2
    first = world is None or world.rank == 0
    with ExitStack() as quiet:
        for redirect in () if first else (redirect_stdout, redirect_stderr):
            quiet.enter_context(redirect(io.StringIO()))
        options = _parser().parse_args(arguments)
    failures = None if world is None or world.size == 1 else world.Dup()
    try:
        with _messages(first), process.stopping_at_once(speak=first):
            text = _work(options, world)
    except (Exception, KeyboardInterrupt) as error:
        if options.traceback:
            traceback.print_exc()
        return _fail(failures, *_explain(error))
    with suppress(BrokenPipeError):
        encoding = sys.stdout.encoding or "utf-8"
        print(
            text.encode(encoding, "backslashreplace").decode(encoding) * first, end="", flush=True
        )
    if arguments is None:  # the process ends here, and need not look for garbage first
        gc.freeze()
    return 0


@contextmanager
def _messages(first: bool) -> Iterator[None]:
    """The first rank's messages, and all that libraries print, go to standard error."""
    handler, log, output = logging.StreamHandler(), logging.getLogger("oed"), os.dup(1)
    handler.setFormatter(_Messages())
    log.addHandler(handler)
    log.setLevel(logging.INFO if first else logging.CRITICAL)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        ctypes.CDLL(None).fflush(None)
        os.dup2(output, 1)
        os.close(output)
        log.setLevel(logging.NOTSET)
        log.removeHandler(handler)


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
        comm.Abort(status)
    return status
