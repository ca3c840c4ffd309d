"""Every mesh format: volumes, tagged areas and fields, and what damage does to the readers."""

import gzip
import shutil
from contextlib import suppress
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
from meshing import damaged, grid, layers, measure

from oed.errors import InputError
from oed.geometry.cell_types import TYPES, vtk_nodes
from oed.geometry.formats import companions
from oed.geometry.reading import read_cells, read_field
from oed.geometry.reference import Lagrange
from oed.geometry.released import field_was_misread, mesh_was_misread
from oed.geometry.topology import facet_numbers

FILES = Path(__file__).parent / "files"


@pytest.mark.parametrize(
    ("name", "size", "misread"),
    [
        ("two.vtu", 2, True),
        ("voxel.vtu", 2, True),
        ("partitioned.msh", 1, True),
        ("ogs.xdmf", 1, False),
        ("empty_array.vtu", 1, False),
        ("element_data.msh", 1, False),
        ("v40.msh", 1, False),
    ],
)
def test_files_are_read_whole(name, size, misread, caplog):
    assert measure(read_cells(FILES / name)) == pytest.approx(size)
    assert not caplog.records
    assert mesh_was_misread(FILES / name, "", False) == misread


def test_tags_of_partitions_and_of_format_4_0():
    mesh = read_cells(FILES / "partitioned.msh")
    assert [measure(mesh, "left", 1), measure(mesh, "b")] == pytest.approx([1, 0.5])
    mesh = read_cells(FILES / "v40.msh")
    assert [measure(mesh, "both", 1), measure(mesh, "zone")] == pytest.approx([2, 0.5])


def test_fields_go_by_the_numbers_in_the_file(caplog):
    cells, values, _ = read_field(FILES / "node_data.msh", "k")
    assert values[:, 0] == pytest.approx(1 + cells.points @ [2, 3])
    assert field_was_misread(FILES / "node_data.msh", "k")
    assert read_field(FILES / "element_data.msh", "k")[1].ravel().tolist() == [1, 100]
    assert read_field(FILES / "checkpoint.xdmf", None)[1].ravel().tolist() == [7.5] * 4
    with h5py.File(FILES / "k.h5") as file:
        later = file["data3"][()]
    assert (read_field(FILES / "k.xdmf", "k", 1.0)[1].ravel() == later).all()
    assert not caplog.records
    read_field(FILES / "k.xdmf", "k")
    assert "2 times" in caplog.text
    with pytest.raises(InputError, match=r"not given at the time 0\.5"):
        read_field(FILES / "k.xdmf", "k", 0.5)


def test_a_data_file_with_a_colon_in_its_name_counts_for_reuse(tmp_path):
    shutil.copy(FILES / "k.h5", tmp_path / "run 10:30.h5")
    (path := tmp_path / "k.xdmf").write_text(
        (FILES / "k.xdmf").read_text().replace("k.h5", "run 10:30.h5")
    )
    assert measure(read_cells(path)) == pytest.approx(1)
    assert companions(path) == [path, tmp_path / "run 10:30.h5"]


def ground():
    """Two layers of prisms, with the top tagged and a field on the nodes and one on the cells."""
    mesh = layers()
    sides = np.vstack([block.data[:, 3:] for block in mesh.cells])
    top = sides[(mesh.points[sides, 2] == 1).all(axis=1)]
    cells = [("triangle", top), ("wedge", np.vstack([block.data for block in mesh.cells]))]
    tags = [np.full(len(top), 7), np.repeat([1, 2], 8)]
    return meshio.Mesh(mesh.points, cells, {"h": mesh.points @ [1.0, 2, 3]}, {"zone": tags})


def written(name, folder, **options):
    mesh, path = ground(), folder / name
    tags = mesh.cell_data["zone"]
    if name.endswith(".msh"):
        mesh.cell_data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    elif name.endswith(".med"):
        mesh.cell_data = {"cell_tags": [-part for part in tags]}
        mesh.cell_tags = {-1: ["lower", "all"], -2: ["upper", "all"], -7: ["top"]}
    elif name.endswith((".inp", ".exo")):
        mesh.cell_data, mesh.point_sets = {}, {"top": np.flatnonzero(mesh.points[:, 2] == 1)}
        mesh.cells, mesh.cell_sets = mesh.cells[1:], {"upper": [np.arange(8, 16)]}
    mesh.write(path, **options)
    return path


FORMATS = [
    ("m.msh", {"file_format": "gmsh22"}),
    ("m.vtu", {}),
    ("m.vtu", {"binary": False}),
    ("m.vtu", {"compression": None}),
    ("m.vtu", {"compression": "lzma"}),
    ("m.vtk", {}),
    ("m.vtk", {"file_format": "vtk42", "binary": False}),
    ("m.xdmf", {}),
    ("m.xdmf", {"data_format": "XML"}),
    ("m.mesh", {}),
    ("m.meshb", {}),
    ("m.med", {}),
    ("m.inp", {}),
    ("m.exo", {}),
]


@pytest.mark.parametrize(("name", "options"), FORMATS)
def test_prisms_keep_their_volume_tags_and_fields(name, options, tmp_path, caplog):
    mesh = read_cells(path := written(name, tmp_path, **options))
    named = name.endswith((".med", ".inp", ".exo"))
    assert measure(mesh) == pytest.approx(1)
    assert measure(mesh, "top" if named else 7, 2) == pytest.approx(1)
    if not name.endswith(".exo"):
        assert measure(mesh, "upper" if named else 2) == pytest.approx(0.5)
    assert not caplog.records
    if not name.endswith((".mesh", ".meshb", ".inp")):
        cells, values, _ = read_field(path, "h")
        assert values[:, 0] == pytest.approx(cells.points @ [1, 2, 3])
    if name.endswith((".vtu", ".vtk", ".xdmf")):
        cells, values, _ = read_field(path, "zone")
        assert (values[:, 0] == 1 + (cells.centres[:, 2] > 0.5)).all()


@pytest.mark.parametrize("seed", range(5))
def test_split_cells_fit_together_in_any_numbering(seed, tmp_path):
    cube = grid("hexahedron", "hexahedron", count=3)
    boxes, random = cube.cells[0].data, np.random.default_rng(seed)
    faces = [[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 4, 7, 3], [0, 3, 2, 1], [4, 5, 6, 7]]
    cut = random.random(len(boxes)) < 0.5
    apexes = len(cube.points) + np.arange(cut.sum()).repeat(6)
    pyramids = np.column_stack([boxes[cut][:, faces].reshape(-1, 4), apexes])
    points = np.vstack([cube.points, cube.points[boxes[cut]].mean(axis=1)])
    number = random.permutation(len(points))
    cells = [("hexahedron", number[boxes[~cut]]), ("pyramid", number[pyramids])]
    meshio.write_points_cells(tmp_path / "m.vtu", points[np.argsort(number)], cells)
    mesh = read_cells(tmp_path / "m.vtu")
    assert measure(mesh) == pytest.approx(1)
    assert (np.bincount(facet_numbers(mesh.cells).ravel()) == 1).sum() == 6 * 9 * 2


def test_thin_warped_layers_that_pinch_out(tmp_path, caplog):
    mesh = layers(["hexahedron"] * 3, count=4)
    x, y, z = mesh.points.T
    mesh.points[:, 2] = np.sin(5 * x * y) + 1e-3 * z * np.maximum(x - 0.25, 0)
    mesh.write(tmp_path / "m.vtu")
    with pytest.raises(InputError, match=r"mesh\.join"):
        read_cells(tmp_path / "m.vtu")
    assert measure(read_cells(tmp_path / "m.vtu", join=True)) == pytest.approx(1e-3 * 0.75**2 / 2)
    assert not caplog.records


@pytest.mark.parametrize("name", ["m.inp", "m.exo", "m.med"])
@pytest.mark.parametrize(("shape", "kind"), [(s, k) for s, ks in TYPES.items() for k in ks[:2]])
def test_cells_of_first_and_second_order(name, shape, kind, tmp_path, caplog):
    if kind == "hexahedron27" or (kind, name) == ("quad9", "m.med"):
        kind = TYPES[shape][2]
    mesh = grid(shape, kind)
    if (kind, name) == ("hexahedron20", "m.exo"):  # meshio leaves the nodes in VTK's order
        mesh.cells[0].data[:, 12:] = np.roll(mesh.cells[0].data[:, 12:], 4, axis=1)
    mesh.write(tmp_path / name)
    cells = read_cells(tmp_path / name).cells
    straight = Lagrange(shape, corners := vtk_nodes(shape, 1)).values(cells.reference_nodes)
    nodes = cells.points[cells.connectivity]
    assert nodes == pytest.approx(straight @ nodes[:, : len(corners)])
    assert not caplog.records


def test_polygons_and_collapsed_or_dented_quadrilaterals(tmp_path):
    points = [
        [0, 0, 0],
        [2, 0, 0],
        [0.5, 0.5, 0],
        [0, 2, 0],
        [2, 2, 0],
        [3, 0, 0],
        [3, 2, 0],
        [4, 1, 0],
    ]
    cells = [("quad", [[0, 1, 2, 3], [1, 4, 2, 2], [2, 4, 3, 3]]), ("polygon", [[1, 5, 7, 6, 4]])]
    meshio.write_points_cells(tmp_path / "m.vtu", np.array(points, float), cells)
    assert measure(read_cells(tmp_path / "m.vtu")) == pytest.approx(7)


@pytest.mark.parametrize("form", ["NETCDF3_64BIT_OFFSET", "NETCDF4_CLASSIC"])
def test_blocks_and_side_sets_of_exodus(form, tmp_path):
    import netCDF4

    box = grid("hexahedron", "hexahedron", count=1)
    with netCDF4.Dataset(tmp_path / "m.e", "w", format=form) as file:

        def put(name, values, kind="i4"):
            axes = [file.createDimension(f"{name}{k}", n) for k, n in enumerate(np.shape(values))]
            file.createVariable(name, kind, axes)[:] = values

        for axis, values in zip("xyz", (box.points * [1, 2, 3]).T, strict=True):
            put(f"coord{axis}", values, "f8")
        put("connect1", box.cells[0].data + 1)
        file["connect1"].elem_type = "HEX8"
        put("eb_prop1", [10])
        put("ss_prop1", [1, 2, 6])
        put("ss_names", np.array([b"south", b"east", b""], "S8").view("S1").reshape(3, 8), "S1")
        for place, side in enumerate([1, 2, 6], 1):
            put(f"elem_ss{place}", [1])
            put(f"side_ss{place}", [side])
    mesh = read_cells(tmp_path / "m.e")
    assert measure(mesh, 10) == pytest.approx(6)
    assert [measure(mesh, tag, 2) for tag in ("south", "east", 6)] == pytest.approx([3, 6, 2])


TEXTS = {
    "m.inp": """*Heading
** two blocks, of which one is moved and turned
*Part, name=Block
*Node, input=nodes.inp
*Element, type=CPE4R
7, 10, 20, 30, 40
*Elset, elset=Clay, generate
7, 7, 1
*End Part
*Assembly, name=A
*Instance, name=B-1, part=Block
*End Instance
*Instance, name=B-2, part=Block
5., 0., 0.
5., 0., 0., 5., 0., 1., 90.
*End Instance
*Nset, nset=West, instance=B-1
10, 40
*Elset, elset=_Base_S1, internal, instance=B-2
7,
*Surface, type=ELEMENT, name=Base
_Base_S1, S1
B-1.Clay, S2
*End Assembly
""",
    "p.vtk": "# vtk DataFile Version 3.0\n\nASCII\nDATASET POLYDATA\nPOINTS 5 float\n0 0 0 1 0 0 "
    "1 1 0 0 1 0 3 0 0\nMETADATA\nINFORMATION 0\n\nLINES 1 4\n3 0 1 4\nPOLYGONS 2 9\n4 0 1 2 3\n"
    "3 1 4 2\nCELL_DATA 3\nSCALARS my%20zone int\nLOOKUP_TABLE default\n5 6 7\n",
    "s.vtk": "# vtk DataFile Version 3.0\n\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 3 2 2\n"
    "ORIGIN 0 0 0\nSPACING 1 2 3\n",
    "nodes.inp": "10, 0., 0.\n20, 2., 0.\n30, 2., 1.\n40, 0., 1.\n",
    "m.2dm": "MESH2D\nE4Q 1 1 2 5 4 3\nE3T 2 2 9 5 4\nND 1 0 0 7\nND 2 1 0 7\nND 9 3 0 5\n"
    'ND 4 0 1 7\nND 5 1 1 7\nNS 1 2\nNS -9 2 shore\nMAT 4 "sand bank"\n',
    "t.node": "# corners\n4 2 0 1\n1 0 0 1\n2 2 0 1\n3 2 1 0\n4 0 1 0\n",
    "t.ele": "2 3 1\n1 1 2 3 5\n2 1 3 4 6\n",
    "t.poly": "0 2 0 1\n2 1\n1 1 2 8\n2 2 3 9\n0\n",
}


@pytest.fixture
def texts(tmp_path):
    for name, text in TEXTS.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def test_instances_sets_and_surfaces_of_abaqus(texts):
    mesh = read_cells(texts / "m.inp")
    assert mesh.cells.points.max(axis=0) == pytest.approx([5, 2])
    sizes = measure(mesh, "Clay"), measure(mesh, "West", 1), measure(mesh, "Base", 1)
    assert sizes == pytest.approx([4, 1, 3])
    assert companions(texts / "m.inp")[1:] == [texts / "nodes.inp"]


def test_polygonal_and_structured_data_of_vtk(texts):
    mesh = read_cells(texts / "p.vtk")
    assert [measure(mesh, 5, 1), measure(mesh, 6), measure(mesh, 7)] == pytest.approx([3, 1, 1])
    assert sorted(read_field(texts / "p.vtk", "my zone")[1].ravel()) == [6, 6, 7]
    assert measure(read_cells(texts / "s.vtk")) == pytest.approx(12)


def test_sms_triangle_and_tetgen(texts):
    mesh = read_cells(texts / "m.2dm")
    assert [measure(mesh, 3), measure(mesh, "sand bank"), measure(mesh, "shore", 1)] == [1, 1, 3]
    assert read_field(texts / "m.2dm", "elevation")[1].min() == 5
    mesh = read_cells(texts / "t.ele")
    assert [measure(mesh, 6), measure(mesh, 8, 1), measure(mesh, 9, 1)] == pytest.approx([1, 2, 1])
    (texts / "s.node").write_text("6 2 0 0\n0 0 0\n1 2 0\n2 0 2\n3 1 1\n4 0 1\n5 1 0\n")
    (texts / "s.ele").write_text("1 6 0\n0 0 1 2 3 4 5\n")
    assert read_cells(texts / "s.ele").cells.connectivity.tolist() == [[0, 1, 2, 5, 3, 4]]
    grid("tetrahedron", "tetra").write(texts / "cube.node")
    assert measure(read_cells(texts / "cube.node")) == pytest.approx(1)


@pytest.mark.parametrize("numbering", ["sorted", "as met", "by cell"])
def test_facet_regions_of_dolfin(numbering, tmp_path, caplog):
    square = grid("triangle", "triangle", count=3)
    square.points = square.points[:, :2]
    square.write(tmp_path / "m.xml")
    (tmp_path / "m.xml.gz").write_bytes(gzip.compress((tmp_path / "m.xml").read_bytes()))
    sides = [tuple(np.delete(c, k)) for c in np.sort(square.cells[0].data) for k in range(3)]
    east = [side for side in sides if (square.points[list(side), 0] == 1).all()]
    if numbering == "by cell":
        places = [divmod(sides.index(side), 3) for side in east]
        rows = [f'<value cell_index="{c}" local_entity="{k}" value="4"/>' for c, k in places]
    else:
        listed = sorted(set(sides)) if numbering == "sorted" else dict.fromkeys(sides)
        rows = [f'<entity index="{k}" value="{4 * (s in east)}"/>' for k, s in enumerate(listed)]
    text = f'<dolfin><mesh_function dim="1">{"".join(rows)}</mesh_function></dolfin>'
    (tmp_path / "m_facet_region.xml").write_text(text)
    mesh = read_cells(tmp_path / "m.xml.gz")
    assert measure(mesh, 4, 1) == pytest.approx(1)
    assert (mesh.cells.points[mesh.groups[1, 4], 0] == 1).all()
    assert not caplog.records


@pytest.mark.parametrize(
    ("name", "old", "new", "feature"),
    [
        ("voxel.vtu", ">12 11<", ">12 42<", "polyhedra"),
        ("empty_array.vtu", "ZLib", "LZ4", "LZ4"),
        ("two.vtu", 'type="UnstructuredGrid"', 'type="PolyData"', "PolyData"),
        ("checkpoint.xdmf", '"Triangle"', '"2DSMesh"', "2dsmesh"),
        ("checkpoint.xdmf", 'Degree="1"', 'Degree="2"', "degree '2'"),
    ],
)
def test_a_valid_file_is_never_called_damaged(name, old, new, feature, tmp_path):
    (tmp_path / name).write_text((FILES / name).read_text().replace(old, new))
    with pytest.raises(InputError, match=f"{feature}.* not supported"):
        read_field(tmp_path / name, "k")


def test_damage_gives_a_mesh_or_a_message(texts):
    random = np.random.default_rng(0)
    shutil.copytree(FILES, texts, dirs_exist_ok=True)
    made = [written(f"{k}{name}", texts, **options) for k, (name, options) in enumerate(FORMATS)]
    others = ["m.inp", "m.2dm", "t.ele", "t.node", "v40.msh", "partitioned.msh", "node_data.msh"]
    for path in (*made, *(texts / name for name in (*others, "two.vtu", "k.xdmf", "ogs.xdmf"))):
        content = path.read_bytes()
        for _ in range(15):
            path.write_bytes(damaged(content, random))
            with suppress(InputError):
                assert np.isfinite(read_cells(path).cells.points).all()
                assert np.isfinite(read_field(path, None)[1]).all()
        path.write_bytes(content)
