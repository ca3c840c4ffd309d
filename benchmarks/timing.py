"""What the benchmarks share: timing a whole process, and printing a table."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).parents[1]
BUILDINGS = ROOT / "demos/buildings/reference.toml"
ONE_THREAD = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
ONE_THREAD["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "1"  # there may be more ranks than cores
ONE_THREAD.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package is compiled already


class Timed(NamedTuple):
    seconds: float
    cpu: float
    gigabytes: float
    result: dict[str, Any]


def timed(line: Sequence[object]) -> Timed:
    """Wall time, CPU time and peak memory of a command that prints JSON."""
    began = time.perf_counter()
    with subprocess.Popen(list(map(str, line)), stdout=subprocess.PIPE, env=ONE_THREAD) as process:
        assert process.stdout is not None
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: {line}")
    seconds = time.perf_counter() - began
    return Timed(
        seconds,
        usage.ru_utime + usage.ru_stime,
        usage.ru_maxrss / 2**20,
        json.loads(output[output.index(b"{") :]),
    )


def launcher(ranks: int) -> list[object]:
    own = Path(sys.executable).with_name("mpiexec")
    return [own if own.exists() else "mpiexec", "-n", ranks] * (ranks > 1)


def oed(
    *settings: str,
    command: Sequence[object] = ("design", BUILDINGS, "--no-verify"),
    ranks: int = 1,
    out: Path | None = None,
) -> Timed:
    """One run, in an empty folder unless `out` is given."""
    options = [part for setting in settings for part in ("--set", setting)]
    with tempfile.TemporaryDirectory() as empty:
        line = [*command, *options, "--json", "--no-report", "--out", out or empty]
        return timed([*launcher(ranks), sys.executable, "-m", "oed", *line])


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print()
    for row in (header, ["---"] * len(header), *rows):
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)
