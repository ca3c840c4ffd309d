"""Tags, sides, grids and the canonical order, on awkward meshes and on any ranks."""

import json
from pathlib import Path

import meshio
import numpy as np
import pytest
from commandline import finish, start
from meshing import grid
from problems import MPI, fem, mesh, ufl, unit_mesh

import oed
from oed.fem.compiling import compile_form
from oed.fem.domain import box
from oed.fem.entities import entity_nodes
from oed.study.build.mesh import grid_points

FILES = Path(__file__).parents[1] / "geometry" / "files"


def write_tagged(path, cells, groups):
    """A Gmsh file of `cells` with named groups, each a list of rows of coordinates."""
    blocks, tags, names = list(cells.cells), [np.full(len(cells.cells[0]), 99)], {}
    for number, (name, rows) in enumerate(groups.items(), 1):
        places = np.pad(rows, ((0, 0), (0, 0), (0, 3 - np.shape(rows)[2])))
        nodes = np.abs(places[:, :, None] - cells.points).sum(axis=3).argmin(axis=2)
        blocks.append((("vertex", "line")[nodes.shape[1] - 1], nodes))
        tags.append(np.full(len(nodes), number))
        names[name] = np.array([number, nodes.shape[1] - 1])
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    meshio.gmsh.write(path, meshio.Mesh(cells.points, blocks, {}, data, names), "2.2")
    return path


def chain(*corners):
    return [[a, b] for a, b in zip(np.array(corners) / 4, np.array(corners[1:]) / 4, strict=False)]


@pytest.mark.parametrize("refine", [0, 2])
def test_inner_points_and_edges_keep_their_tags(refine, tmp_path):
    groups = {"screen": chain((2, 2, 1), (2, 2, 2), (2, 2, 3)), "well": [[(0.25, 0.5, 0.75)]]}
    path = write_tagged(tmp_path / "m.msh", grid("tetrahedron", "tetra", count=4), groups)
    domain = oed.read_mesh(path, MPI.COMM_SELF, refine)
    ((dimension, edges),) = domain.entities("screen").items()
    ends = domain.mesh.geometry.x[entity_nodes(domain.mesh, 1)[edges]]
    assert (dimension, len(edges)) == (1, 2 * 2**refine)
    assert (ends[..., :2] == 0.5).all()
    assert np.ptp(ends[..., 2], axis=1).sum() == pytest.approx(0.5)
    well = domain.mesh.geometry.x[entity_nodes(domain.mesh, 0)[domain.entities("well")[0], 0]]
    assert well.tolist() == [[0.25, 0.5, 0.75]]


def test_a_tagged_point_or_line_that_belongs_to_no_cell_is_noticed(tmp_path, caplog):
    square = grid("triangle", "triangle", count=4)
    square.points = np.vstack([square.points, [0.3, 0.4, 0]])
    groups = {"wells": [[(0.5, 0.5)], [(0.3, 0.4)]], "drain": chain((0, 1), (1, 1), (3, 1))}
    path = write_tagged(tmp_path / "m.msh", square, groups | {"sound": chain((0, 0), (1, 0))})
    domain = oed.read_mesh(path, MPI.COMM_SELF, refine=1)
    domain.entities("sound")
    assert not caplog.records
    for tag in groups:
        domain.entities(tag)
        assert f"'{tag}' belong to no cell" in caplog.text


def test_a_group_named_boundary_wins_with_a_warning(caplog):
    domain = oed.read_mesh(FILES / "named_boundary.msh", MPI.COMM_SELF)
    whole = domain.entities("whole boundary")[1]
    assert not caplog.records
    assert 4 * len(domain.entities("boundary")[1]) == len(whole)
    assert "means two things" in caplog.text
    with pytest.raises(oed.InputError, match="no inner facet; use ds"):
        domain.dS("boundary")


@pytest.mark.parametrize(
    "axes", [[[1, 0, 0], [0, 0, 2]], [[0, 1, 0], [0, 0, 1]], [[3, 4, 0], [-4, 3, 5]]]
)
def test_a_grid_lies_in_the_plane_of_a_flat_surface(axes, tmp_path):
    sheet = grid("triangle", "triangle", count=4)
    sheet.points = sheet.points[:, :2] @ axes + 7
    sheet.write(tmp_path / "m.vtu")
    surface = oed.read_mesh(tmp_path / "m.vtu", MPI.COMM_SELF).mesh
    expected = (np.indices((4, 4)).reshape(2, -1).T + 0.5) / 4 @ axes + 7
    for counts in ([4], [4, 4]):
        gaps = np.abs(grid_points(surface, counts)[:, None] - expected).sum(axis=2)
        assert gaps.shape == (16, 16)
        assert gaps.min(axis=0) == pytest.approx(0, abs=1e-12)


def test_a_grid_on_a_slanted_line(tmp_path):
    line = grid("interval", "line")
    line.points = line.points[:, :1] * [1, -2, 2]
    line.write(tmp_path / "m.vtu")
    points = grid_points(oed.read_mesh(tmp_path / "m.vtu", MPI.COMM_SELF).mesh, [2])
    assert points == pytest.approx(np.outer([0.25, 0.75], [1, -2, 2]))


@pytest.mark.parametrize("shape", [(), (2,)])
def test_the_canonical_order_is_by_coordinates_and_then_by_component(shape):
    places = oed.node_coordinates(fem.functionspace(unit_mesh(2), ("Lagrange", 2, shape))).round(9)
    expected = np.unique(places, axis=0).repeat(2 if shape else 1, axis=0)
    assert np.array_equal(places, expected)


def test_the_side_plus_of_every_inner_facet_of_a_box():
    square = box(MPI.COMM_SELF, [[0, 0], [1, 1]], [3, 3])
    normal = ufl.FacetNormal(square.mesh)("+")
    total = fem.assemble_scalar(compile_form((normal[0] + 10 * normal[1]) * square.dS()))
    assert total == pytest.approx(2 + 10 * 2 + (1 - 10) * 3)  # upright, level and diagonal facets


def write_large_files(folder):
    from dolfinx.io import XDMFFile

    cube = unit_mesh(3)
    left = mesh.locate_entities_boundary(cube, 2, lambda x: x[0] < 1e-9)
    cells = np.arange(cube.topology.index_map(3).size_local, dtype=np.int32)
    zones = mesh.meshtags(cube, 3, cells, 1 + (cells % 3 == 0).astype(np.int32))
    zones.name = "zones"
    cube.topology.create_connectivity(2, 3)
    with XDMFFile(MPI.COMM_SELF, folder / "cube.xdmf", "w") as file:
        file.write_mesh(cube)
        file.write_meshtags(mesh.meshtags(cube, 2, left, np.full_like(left, 5)), cube.geometry)
        file.write_meshtags(zones, cube.geometry)
    coarse, fine = (grid("triangle", "triangle", count=count) for count in (2, 4))
    points, numbers = np.unique(
        np.vstack([coarse.points, fine.points + np.eye(3)[0]]), axis=0, return_inverse=True
    )
    nodes = np.vstack([coarse.cells[0].data, fine.cells[0].data + len(coarse.points)])
    meshio.write_points_cells(folder / "hanging.xdmf", points, [("triangle", numbers[nodes])])
    repeated = np.vstack([fine.cells[0].data, fine.cells[0].data[10:13]])
    meshio.write_points_cells(folder / "twice.xdmf", fine.points, [("triangle", repeated)])


def test_slits_branches_sides_and_large_files_are_the_same_on_any_ranks(tmp_path):
    ring = chain((1, 1), (2, 1), (2, 2), (1, 2), (1, 1))
    bend = chain((4, 3), (3, 3), (3, 2), (3, 1), (4, 1))
    write_tagged(
        tmp_path / "site.msh", grid("triangle", "triangle", count=4), {"ring": ring, "bend": bend}
    )
    write_large_files(tmp_path)
    script = [str(Path(__file__).with_name("on_ranks.py"))]
    one, three = (json.loads(finish(start([str(tmp_path)], ranks, script))[0]) for ranks in (1, 3))
    for found in (one, three):
        assert found["ring"] == pytest.approx([0, 0, 2 / 16])  # outwards
        assert found["bend"] == pytest.approx([0.5, 0, 0.25])  # to one side all along
        assert found["cube"] == pytest.approx([1, 1 / 3])
        assert "hanging node" in found["hanging"]
    assert all(one[key] == three[key] for key in ("slit", "on the slit", "comb"))
    assert "mesh.join" in three["twice"]
