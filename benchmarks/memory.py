"""Peak memory of each rank, as the mesh and the ranks grow together.

Each rank has the same number of cells in every run, so its memory should stay the same. The ranks
form one group, and do all of `oed design` on an XDMF mesh, with the report and ParaView's files.
"""

import json
import resource
import sys
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

import h5py
import numpy as np
from timing import launcher, table, timed

CELLS_A_RANK = 250_000
XDMF = """<Xdmf Version="3.0"><Domain><Grid Name="mesh">
<Topology TopologyType="Triangle" NumberOfElements="{cells}">
<DataItem Dimensions="{cells} 3" NumberType="Int" Format="HDF">mesh.h5:/cells</DataItem></Topology>
<Geometry GeometryType="XY">
<DataItem Dimensions="{points} 2" Format="HDF">mesh.h5:/points</DataItem></Geometry>
</Grid></Domain></Xdmf>"""
PROBLEM = """
mesh = { file = "mesh.xdmf" }
model = { residual = "(1e-3*dot(grad(u), grad(v)) + (0.01*u.dx(0) + u - m)*v) * dx" }
prior = { kind = "bilaplacian", std = 1, correlation_length = 0.3 }
sensors = { points = [[0.2, 0.3], [0.6, 0.7]], noise_std = 0.1 }
goal = { integrals = ["u * (x < 0.3) * dx"] }
design = { budget = 1 }
solver = { groups = 1, petsc = { pc_type = "gamg" } }
"""


def write_square(folder: Path, side: int) -> None:
    points = np.indices((side + 1,) * 2).reshape(2, -1).T / side
    corner = np.arange((side + 1) ** 2).reshape(side + 1, -1)[:-1, :-1].reshape(-1, 1, 1)
    cells = (corner + np.array([[0, 1, side + 2], [0, side + 1, side + 2]])).reshape(-1, 3)
    with h5py.File(folder / "mesh.h5", "w") as file:
        file["points"], file["cells"] = points, cells
    (folder / "mesh.xdmf").write_text(XDMF.format(cells=len(cells), points=len(points)))
    (folder / "problem.toml").write_text(PROBLEM)


def design_on_this_rank(folder: str) -> None:
    from mpi4py import MPI

    from oed import cli
    from oed.geometry import large

    large.LARGE, world = 0, MPI.COMM_WORLD
    with redirect_stdout(sys.stderr):
        assert cli.main(["design", folder, "--no-verify", "--out", f"{folder}/results"]) == 0
    peaks = world.allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024)
    if world.rank == 0:
        print(json.dumps({"first": peaks[0], "others": max(peaks[1:])}))


def main() -> None:
    rows = []
    for ranks in (2, 4, 8, 16):
        side = round((ranks * CELLS_A_RANK / 2) ** 0.5)
        with tempfile.TemporaryDirectory() as scratch:
            write_square(Path(scratch), side)
            peaks = timed([*launcher(ranks), sys.executable, __file__, scratch]).result
        rows.append((f"{2 * side**2:,}", ranks, peaks["first"], peaks["others"]))
    table(["cells", "ranks", "MB on the first rank", "most on another"], rows)


if __name__ == "__main__":
    design_on_this_rank(sys.argv[1]) if sys.argv[1:] else main()
