"""The buildings problem against hIPPYlib, and a large 3D problem."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from timing import BUILDINGS, ROOT, Timed, oed, table, timed

from oed.geometry.reading import read_cells

HERE = ROOT / "benchmarks"


def baseline_python() -> Path:
    """An environment on Debian's legacy DOLFIN, apart from ours: hIPPYlib is GPL."""
    home = ROOT / ".venv-hippylib"
    if subprocess.run(["/usr/bin/python3", "-c", "import dolfin, matplotlib"]).returncode:
        sys.exit("the baseline needs: apt install python3-dolfin python3-matplotlib python3-venv")
    if not list(home.glob("lib/*/site-packages/hippylib")):
        subprocess.run(
            ["/usr/bin/python3", "-m", "venv", "--system-site-packages", home], check=True
        )
        subprocess.run(
            [home / "bin/pip", "install", "-q", "--no-deps", "hippylib==3.2.0"], check=True
        )
    return home / "bin/python"


def quickest(runs: list[Timed]) -> Timed:
    return min(runs, key=lambda run: run.seconds)


with tempfile.TemporaryDirectory() as scratch:
    cells, arrays = read_cells(ROOT / "meshes/buildings.msh").cells, Path(scratch) / "mesh.npz"
    np.savez(arrays, points=cells.points, cells=cells.connectivity)
    line = [baseline_python(), HERE / "hippylib_baseline.py", BUILDINGS.parent, arrays]
    # The first of each compiles the forms, so it is never the quickest.
    pairs = [(timed([*line, 0]), oed()) for _ in range(4)]
    their_small, small = (quickest(list(runs)) for runs in zip(*pairs, strict=True))
    large = oed("mesh.refine=2", out=Path(scratch))
    again = oed("mesh.refine=2", "design.budget=4", out=Path(scratch))
    shared = oed("mesh.refine=2", ranks=2)
    their_large = timed([*line, 2])

runs = {
    "hIPPYlib, 8,115 unknowns": their_small,
    "oed, 8,115 unknowns": small,
    "hIPPYlib, 126,927 unknowns": their_large,
    "oed, 126,927 unknowns": large,
    "the same on 2 ranks": shared,
    "a new budget on the stored model": again,
    "oed, 531,441 unknowns in 3D": oed(command=("design", HERE / "cube.toml")),
}
table(
    ["run", "seconds", "GB in one process", "value", "stages"],
    [
        (name, run.seconds, run.gigabytes, f"{run.result['value']:.10g}", run.result.get("seconds"))
        for name, run in runs.items()
    ],
)
reduction = [run.result["seconds"]["reduction"] for run in (large, shared)]
table(
    ["ratio", "measured", "target"],
    [
        ("speed against hIPPYlib, small", their_small.seconds / small.seconds, "4 or more"),
        ("speed against hIPPYlib, large", their_large.seconds / large.seconds, "10 or more"),
        ("memory against hIPPYlib, large", large.gigabytes / their_large.gigabytes, "1 or less"),
        ("speed of 2 ranks in the reduction", reduction[0] / reduction[1], "1.6 or more"),
        ("speed of 2 ranks overall", large.seconds / shared.seconds, "1.3 or more"),
        ("time for 16 times the unknowns", large.seconds / small.seconds, "20 or less"),
        ("time for a new budget", again.seconds / large.seconds, "0.1 or less"),
    ],
)
