"""Meshes that would give wrong numbers are refused or warned of, and sound ones are not."""

from pathlib import Path

import meshio
import numpy as np
import pytest
from meshing import grid

from oed.errors import InputError
from oed.geometry.reading import read_cells

FILES = Path(__file__).parent / "files"
SHAPES = [("triangle", "triangle"), ("quadrilateral", "quad"), ("tetrahedron", "tetra")]
SHAPES += [("hexahedron", "hexahedron"), ("triangle", "triangle6")]


def read(mesh, folder, **keys):
    mesh.write(folder / "m.vtu")
    return read_cells(folder / "m.vtu", **keys)


def beside(shape, kind, counts, shift=1.0, merged=False):
    """Two unit boxes, the second moved along x."""
    first, second = (grid(shape, kind, count=count) for count in counts)
    points = np.vstack([first.points, second.points + np.array([shift, 0, 0])])
    cells = np.vstack([first.cells[0].data, second.cells[0].data + len(first.points)])
    if merged:
        points, numbers = np.unique(points.round(12), axis=0, return_inverse=True)
        cells = numbers[cells]
    return meshio.Mesh(points, [(kind, cells)])


@pytest.mark.parametrize(("shape", "kind"), SHAPES)
@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), ([900, 900, 0.1], 5e6)])
def test_parts_that_touch(shape, kind, scale, offset, tmp_path, caplog):
    def moved(*arguments, **options):
        mesh = beside(shape, kind, *arguments, **options)
        mesh.points = mesh.points * scale + offset
        return mesh

    joined = read(moved((2, 2)), tmp_path, join=True)
    assert len(joined.cells.points) == len(moved((2, 2), merged=True).points)
    read(moved((2, 2), 1.01), tmp_path)
    read(moved((2, 3)), tmp_path, walls=True)
    assert not caplog.records
    for apart in (moved((2, 2)), moved((2, 3)), moved((2, 2), 0.7)):
        caplog.clear()
        read(apart, tmp_path)
        assert "not joined" in caplog.text
    for counts in ((1, 2), (1, 3)):
        with pytest.raises(InputError, match=r"hanging node.*mesh\.walls"):
            read(moved(counts, merged=True), tmp_path)


def test_a_slit_and_a_pipe_that_ends_on_another(tmp_path, caplog):
    read_cells(FILES / "comb.vtu")
    read_cells(FILES / "slit.vtu", walls=True)
    assert not caplog.records
    read_cells(FILES / "slit.vtu")
    assert "mesh.walls" in caplog.text
    tee = meshio.Mesh([[0.0, 0, 0], [2, 0, 0], [1, 0, 0], [1, 1, 0]], [("line", [[0, 1], [2, 3]])])
    read(tee, tmp_path)
    assert "at (1, 0)" in caplog.text


@pytest.mark.parametrize(("shape", "kind"), [("interval", "line"), *SHAPES])
def test_a_node_past_its_neighbours_is_refused(shape, kind, tmp_path):
    mesh = grid(shape, kind, count=4)
    top = np.count_nonzero(np.ptp(mesh.points, axis=0))
    mesh.points[(mesh.points[:, :top] == 0.5).all(axis=1), 0] = 0.87
    with pytest.raises(InputError, match=r"the cell at \(0\.\d+.*(twisted|folded)"):
        read(mesh, tmp_path)


def test_a_bow_tie_is_refused_in_any_plane(tmp_path):
    for points in (
        [[0, 0, 0], [2, 0, 0], [0, 1, 0], [1, 1, 0]],
        [[0, 0, 0], [2, 0, 0], [0, 0, 1], [1, 0, 1]],
    ):
        with pytest.raises(InputError, match="twisted"):
            read(meshio.Mesh(np.array(points, float), [("quad", [[0, 1, 2, 3]])]), tmp_path)


def test_cells_may_turn_either_way(tmp_path, caplog):
    mesh = grid("quadrilateral", "quad", count=3)
    mesh.cells[0].data[::2] = mesh.cells[0].data[::2, ::-1]
    assert len(read(mesh, tmp_path).cells) == 9
    assert not caplog.records
