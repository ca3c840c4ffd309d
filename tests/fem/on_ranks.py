"""Prints what must not depend on the number of ranks. test_places.py runs it."""

import json
import sys
from pathlib import Path

import numpy as np
import ufl
from mpi4py import MPI

import oed
from oed.fem.compat import dolfinx
from oed.fem.compiling import compile_form
from oed.fem.interpolation import field_space, lagrange
from oed.fem.points import point_rows, whole_nodes
from oed.geometry import large
from oed.study.build.mesh import read_mesh

CUTS_BRANCHES = dolfinx.__version__.startswith(("0.9", "0.10"))
FILES = Path(__file__).parents[1] / "geometry" / "files"


def integral(form):
    comm = form.ufl_domains()[0].ufl_cargo().comm
    return comm.allreduce(dolfinx.fem.assemble_scalar(compile_form(form)))


def fluxes(domain, tag):
    """Of the fields (1, 0), (0, 1) and (x, y) through the side + of a tagged line."""
    mesh, found = domain.mesh, []
    factors = dolfinx.fem.Constant(mesh, np.zeros(3))
    field = ufl.as_vector([factors[0], factors[1]]) + factors[2] * ufl.SpatialCoordinate(mesh)
    form = ufl.dot(field, ufl.FacetNormal(mesh))("+") * domain.dS(tag)
    for unit in np.eye(3):
        factors.value[:] = unit
        found.append(integral(form))
    return found


def facts(comm, folder):
    slit = read_mesh(FILES / "slit.vtu", comm, walls=True).mesh
    spaces = [whole_nodes(field_space(lagrange(slit, degree)), True) for degree in (0, 1, 2)]
    found = {"slit": [nodes.dofmap.tolist() for nodes in spaces]}
    space = field_space(lagrange(slit, 1))
    rows = comm.allreduce(
        point_rows(space, np.array([[0.5, 0.3], [0.5, 0.0]]), None, "ab").toarray()
    )
    found["on the slit"] = np.flatnonzero(rows.sum(axis=0)[space.numbers]).tolist()
    with_branches = read_mesh(FILES / "comb.vtu", MPI.COMM_SELF if CUTS_BRANCHES else comm)
    found["comb"] = with_branches.mesh.topology.index_map(0).size_global
    site = read_mesh(folder / "site.msh", comm, refine=1)
    found |= {tag: fluxes(site, tag) for tag in ("ring", "bend")}
    large.LARGE = 1
    cube = read_mesh(folder / "cube.xdmf", comm)
    found["cube"] = [integral(1 * cube.ds(5)), integral(1 * cube.dx(2))]
    for name in ("hanging", "twice"):
        try:
            read_mesh(folder / f"{name}.xdmf", comm)
        except oed.InputError as error:
            found[name] = str(error)
    return found


if __name__ == "__main__":
    result = facts(MPI.COMM_WORLD, Path(sys.argv[1]))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))
