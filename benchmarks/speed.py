"""The buildings problem against hIPPYlib, and a large 3D problem.

python benchmarks/speed.py [small] [large] [ranks] [cube]
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from timing import BUILDINGS, ROOT, Timed, oed, table, timed

from oed.geometry.reading import read_cells

HERE = ROOT / "benchmarks"
DEBIAN = "env", "PATH=/usr/bin:/bin"  # its compiler and pkg-config, not those of our environment


def baseline_python() -> Path:
    """An environment on Debian's legacy DOLFIN, apart from ours: hIPPYlib is GPL."""
    home = ROOT / ".venv-hippylib"
    if subprocess.run([*DEBIAN, "python3", "-c", "import dolfin, matplotlib"]).returncode:
        sys.exit("the baseline needs: apt install python3-dolfin python3-matplotlib python3-venv")
    if not list(home.glob("lib/*/site-packages/hippylib")):
        subprocess.run(
            ["/usr/bin/python3", "-m", "venv", "--system-site-packages", home], check=True
        )
        subprocess.run(
            [home / "bin/pip", "install", "-q", "--no-deps", "hippylib==3.2.0"], check=True
        )
    return home / "bin/python"


def against_hippylib(refine: int, repeats: int) -> None:
    """The quickest of several runs of each, after one that compiles the forms."""
    with tempfile.TemporaryDirectory() as scratch:
        cells, arrays = read_cells(ROOT / "meshes/buildings.msh").cells, Path(scratch) / "mesh.npz"
        np.savez(arrays, points=cells.points, cells=cells.connectivity)
        line = [*DEBIAN, baseline_python(), HERE / "hippylib_baseline.py", BUILDINGS.parent, arrays]
        timed([*line, 0]), oed()
        pairs = [(timed([*line, refine]), oed(f"mesh.refine={refine}")) for _ in range(repeats)]
    theirs, ours = (min(runs, key=lambda run: run.cpu) for runs in zip(*pairs, strict=True))
    show({f"hIPPYlib, refine = {refine}": theirs, f"oed, refine = {refine}": ours})
    print(f"oed is {theirs.cpu / ours.cpu:.1f} times as fast")


def on_two_ranks() -> None:
    """The quickest of three runs of each."""

    def reduction(run: Timed) -> float:
        return run.result["seconds"]["reduction"]

    with tempfile.TemporaryDirectory() as scratch:
        oed("mesh.refine=2", out=Path(scratch))
        again = oed("mesh.refine=2", "design.budget=4", out=Path(scratch))
    pairs = [(oed("mesh.refine=2"), oed("mesh.refine=2", ranks=2)) for _ in range(3)]
    one, two = (min(runs, key=reduction) for runs in zip(*pairs, strict=True))
    show({"1 rank": one, "2 ranks": two, "a new budget on the stored model": again})
    print(f"2 ranks reduce {reduction(one) / reduction(two):.2f} times as fast")


def cube() -> None:
    command = "design", HERE / "cube.toml", "--no-verify"
    oed("mesh.cells=[4, 4, 4]", command=command)
    show({"531,441 unknowns in 3D": oed(command=command)})


def show(runs: dict[str, Timed]) -> None:
    rows = [
        (name, r.seconds, r.cpu, r.gigabytes, f"{r.result['value']:.11g}", r.result.get("seconds"))
        for name, r in runs.items()
    ]
    table(["run", "seconds", "CPU seconds", "GB in one process", "value", "stages"], rows)


PARTS = {
    "small": lambda: against_hippylib(0, 3),
    "large": lambda: against_hippylib(2, 1),
    "ranks": on_two_ranks,
    "cube": cube,
}
for name in sys.argv[1:] or PARTS:
    PARTS[name]()
