"""Mesh files of every format and cell type, checked by lengths, areas and volumes."""

import meshio
import numpy as np
import pytest
from commandline import ROOT, refusal, run
from meshing import grid
from problems import MPI, fem, mesh, ufl, unit_mesh

import oed
from oed.fem.compiling import compile_form
from oed.geometry.cell_types import TYPES

SQUARE = """$MeshFormat
4.1 0 8
$EndMeshFormat
$PhysicalNames
2
1 1 "wall"
2 1 "wall"
$EndPhysicalNames
$Entities
0 3 1 0
1 0 0 0 2 0 0 2 1 7 0
2 2 0 0 2 1 0 1 7 0
3 0 1 0 2 1 0 0 0
1 0 0 0 2 1 0 1 1 0
$EndEntities
$Nodes
1 5 1 5
2 1 0 5
1
2
3
4
5
9 9 0
0 0 0
2 0 0
2 1 0
0 1 0
$EndNodes
$Elements
4 5 1 5
1 1 1 1
1 2 3
1 2 1 1
2 3 4
1 3 1 1
3 4 5
2 1 2 2
4 2 3 4
5 2 4 5
$EndElements
"""


def size(measure):
    return fem.assemble_scalar(compile_form(1 * measure))


def read(path, refine=0):
    return oed.read_mesh(path, MPI.COMM_SELF, refine)


@pytest.mark.parametrize(("shape", "kind"), [(s, k) for s, kinds in TYPES.items() for k in kinds])
def test_cell_types_keep_their_volume(shape, kind, tmp_path):
    curved = kind != TYPES[shape][0]
    grid(shape, kind, 0.3 * curved).write(tmp_path / "m.vtu")
    domain = read(tmp_path / "m.vtu")
    assert domain.mesh.geometry.dim == domain.mesh.topology.dim
    extra = {"interval": 0.3}.get(shape, 0.1)
    assert size(domain.dx()) == pytest.approx(1 + curved * extra, abs=1e-12)


@pytest.mark.parametrize("refine", [0, 2])
def test_overlapping_unnamed_and_missing_groups_of_gmsh_4(refine, tmp_path):
    (tmp_path / "m.msh").write_text(SQUARE)
    domain = read(tmp_path / "m.msh", refine)
    lengths = [size(domain.ds(*tags)) for tags in (["wall"], [7], [1, 7], [])]
    assert lengths == pytest.approx([2, 3, 3, 6])
    assert size(domain.dx("wall")) == pytest.approx(2)
    with pytest.raises(oed.InputError, match="did you mean 'wall'"):
        domain.ds("wal")


@pytest.mark.parametrize("binary", [False, True])
def test_gmsh_2_lists_an_entity_once_for_each_group(binary, tmp_path):
    square = grid("triangle", "triangle")
    triangles, bottom = square.cells[0].data, [[0, 3], [3, 6], [0, 3]]
    tags = [np.array([1, 1, 2]), np.array([3] * 8 + [4] * 2)]
    cells = [("line", bottom), ("triangle", np.vstack([triangles, triangles[:2]]))]
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    meshio.gmsh.write(
        tmp_path / "m.msh", meshio.Mesh(square.points, cells, cell_data=data), "2.2", binary
    )
    domain = read(tmp_path / "m.msh")
    measures = domain.ds(1), domain.ds(2), domain.dx(3), domain.dx(4), domain.dx()
    assert [size(measure) for measure in measures] == pytest.approx([1, 0.5, 1, 0.25, 1])


def test_the_buildings_in_binary_gmsh_4(tmp_path):
    meshio.gmsh.write(tmp_path / "m.msh", meshio.gmsh.read(ROOT / "meshes/buildings.msh"), "4.1")
    domain = read(tmp_path / "m.msh")
    assert [size(domain.ds(tag)) for tag in ("outer", 2, "building2")] == pytest.approx([4, 1, 0.8])


def test_xdmf_as_dolfinx_writes_it(tmp_path):
    from dolfinx.io import XDMFFile

    cube = unit_mesh(3)
    left = mesh.locate_entities_boundary(cube, 2, lambda x: x[0] < 1e-9)
    cube.topology.create_connectivity(2, 3)
    with XDMFFile(MPI.COMM_SELF, tmp_path / "m.xdmf", "w") as file:
        file.write_mesh(cube)
        file.write_meshtags(mesh.meshtags(cube, 2, left, np.full_like(left, 5)), cube.geometry)
    domain = read(tmp_path / "m.xdmf", 1)
    x = ufl.SpatialCoordinate(domain.mesh)
    assert fem.assemble_scalar(compile_form((1 + x[0]) * domain.ds(5))) == pytest.approx(1)
    (tmp_path / "m.h5").unlink()
    with pytest.raises(oed.InputError, match=r"m\.h5.*missing"):
        read(tmp_path / "m.xdmf")


@pytest.mark.parametrize("name", ["m.xdmf", "m.xml"])
def test_other_formats(name, tmp_path):
    grid("tetrahedron", "tetra").write(tmp_path / name)
    assert size(read(tmp_path / name).ds()) == pytest.approx(6)


def test_a_surface_keeps_its_third_coordinate(tmp_path):
    slope = grid("triangle", "triangle")
    slope.points[:, 2] = slope.points[:, 0]
    slope.write(tmp_path / "m.vtu")
    assert size(read(tmp_path / "m.vtu").dx()) == pytest.approx(np.sqrt(2))


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (300, 5.4e6)])
def test_units_and_offsets_do_not_matter(scale, offset, tmp_path, capfd):
    def design(scale, offset, *points):
        moved = grid("quadrilateral", "quad", count=4)
        moved.points = moved.points * scale + offset
        moved.write(tmp_path / "m.vtu")
        return [
            'mesh={file="m.vtu"}',
            f"coefficients.k={0.1 * scale**2}",
            f"prior.correlation_length={0.5 * scale}",
            f"sensors={{noise_std=0.05, points={(np.array(points) * scale + offset).tolist()}}}",
            f"goal.points={[[0.3 * scale + offset] * 2]}",
        ]

    on_walls = [0, 0], [1, 0.4], [0.5, 0.5], [0.7, 1]
    values = [
        run(tmp_path, *design(*unit, *on_walls))["value"] for unit in ((1, 0), (scale, offset))
    ]
    assert values[0] == pytest.approx(values[1], rel=1e-8)
    message = refusal(capfd, tmp_path, *design(scale, offset, [0.5, 1.01]))
    assert f"distance of {0.01 * scale:.3g}" in message


def test_fields_from_files_are_coefficients(tmp_path):
    coarse = grid("quadrilateral", "quad")
    coarse.point_data["k"] = 0.1 + 0.2 * coarse.points[:, 0]
    coarse.point_data["w"] = coarse.points
    coarse.cell_data["c"] = [np.array([0.1, 0.1, 0.3, 0.3])]
    coarse.write(tmp_path / "f.vtu")
    drift = 'model.residual="(k*dot(grad(u), grad(v)) + (u + dot(w, grad(u)) - m)*v) * dx"'
    for name, same in (("k", "0.1 + 0.2*x"), ("c", "0.1 + 0.2*(x > 0.5)")):
        read = [f'coefficients={{k={{file="f.vtu", name="{name}"}}, w={{file="f.vtu", name="w"}}}}']
        expected = run(tmp_path, drift, f'coefficients={{k="{same}", w=["x", "y"]}}')["value"]
        assert run(tmp_path, drift, *read)["value"] == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (SQUARE[:-40], "cut short"),
        ("", "cut short"),
        (SQUARE.replace("1 5 1 5", "1 5000000000 1 5"), "claims"),
        (SQUARE.replace("2 1 0\n0 1 0", "2 nan 0\n0 1 0"), "NaN"),
        (SQUARE.replace("2 1 0\n0 1 0", "1 0 0\n0 1 0"), "has no size"),
        (SQUARE.replace("5 2 4 5", "5 2 4 9"), "refers to node 9"),
        (SQUARE.replace("2 1 2 2", "2 1 21 2"), "type 21 are not supported"),
        ('(0 "Fluent")', "Ansys.*not supported"),
    ],
)
def test_bad_meshes_are_refused(content, message, tmp_path):
    (tmp_path / "m.msh").write_text(content)
    with pytest.raises(oed.InputError, match=rf"m\.msh: .*{message}"):
        read(tmp_path / "m.msh")
