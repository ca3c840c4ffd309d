"""Peak memory of each rank, as the mesh and the ranks grow together.

Each rank has the same number of cells in every run, so its memory should stay the same. The ranks
read an XDMF file in slices, and reduce a problem in one group.
"""

import json
import resource
import sys
import tempfile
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


def write_square(folder: Path, side: int) -> Path:
    points = np.indices((side + 1,) * 2).reshape(2, -1).T / side
    corner = np.arange((side + 1) ** 2).reshape(side + 1, -1)[:-1, :-1].reshape(-1, 1, 1)
    cells = (corner + np.array([[0, 1, side + 2], [0, side + 1, side + 2]])).reshape(-1, 3)
    with h5py.File(folder / "mesh.h5", "w") as file:
        file["points"], file["cells"] = points, cells
    (path := folder / "mesh.xdmf").write_text(XDMF.format(cells=len(cells), points=len(points)))
    return path


def reduce_on_this_rank(path: str) -> None:
    from mpi4py import MPI  # noqa: I001  (it must load before DOLFINx)
    from dolfinx import fem
    from ufl import dot, dx, grad

    import oed
    from oed.geometry import large

    def peaks() -> list[int]:
        return world.allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024)

    large.LARGE, world = 0, MPI.COMM_WORLD
    V = fem.functionspace(oed.read_mesh(path, world).mesh, ("P", 1))
    after_reading, iterative = peaks(), {"pc_type": "gamg", "ksp_type": "cg"}
    model = oed.SteadyModel(
        lambda u, m, v: (1e-4 * dot(grad(u), grad(v)) + (u - m) * v) * dx, V, V, petsc=iterative
    )
    sensors = oed.PointSensors([[0.2, 0.3], [0.6, 0.7]], noise_std=0.1)
    oed.reduce(oed.Problem(model, oed.NormalPrior(std=1), sensors, oed.PointGoal([[0.2, 0.31]])))
    found = {"read": after_reading, "reduced": peaks()}
    if world.rank == 0:
        print(json.dumps(found))


def main() -> None:
    rows = []
    for ranks in (2, 4, 8):
        side = round((ranks * CELLS_A_RANK / 2) ** 0.5)
        with tempfile.TemporaryDirectory() as scratch:
            path = write_square(Path(scratch), side)
            peaks = timed([*launcher(ranks), sys.executable, __file__, path]).result
        reduced = peaks["reduced"]
        rows.append((f"{2 * side**2:,}", ranks, max(peaks["read"]), reduced[0], max(reduced[1:])))
    table(["cells", "ranks", "MB to read", "MB to reduce: first rank", "largest other"], rows)


if __name__ == "__main__":
    reduce_on_this_rank(sys.argv[1]) if sys.argv[1:] else main()
