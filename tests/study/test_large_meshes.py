"""A mesh that counts as large is never gathered, and gives the same files as one that is."""

import json
import shutil

import meshio
import numpy as np
import pytest
from commandline import ROOT, arguments, finish, run, start
from dolfinx import fem
from mpi4py import MPI

import oed
from oed.fem import raster
from oed.fem.interpolation import field_space
from oed.geometry import large

PLAIN = 'prior={kind="normal", std=2}'
CASES = {
    **{f"degree {k}": [PLAIN, f'unknown={{degree={k}, value="x + 2*y"}}'] for k in range(4)},
    "solid with a flow and an integral": [
        "mesh={box=[[0, 0, 0], [1, 1, 1]], cells=[3, 3, 3]}",
        'model.residual="(k*dot(grad(u), grad(v)) + (u.dx(0) + u - m)*v) * dx"',
        "sensors.grid=[2, 2, 2]",
        'goal={integrals=["u*ds"]}',
    ],
}
ALL_LARGE = (
    "import json, sys; from oed.cli import main; from oed.geometry import large; large.LARGE = 0; "
    "sys.exit(max(map(main, json.loads(sys.argv[1]))))"
)


@pytest.fixture
def all_large(monkeypatch):
    monkeypatch.setattr(large, "LARGE", 0)
    monkeypatch.setattr(raster, "_BOXES", {2: 40, 3: 8})


def by_cell(path):
    """For each cell, in the order of their centres: its nodes' places, and the fields on it."""
    written = meshio.read(path)
    (cells,) = written.cells
    fields = {name: values[cells.data] for name, values in written.point_data.items()}
    fields |= {name: values[0] for name, values in written.cell_data.items()}
    fields["places"] = written.points[cells.data]
    order = np.lexsort(fields["places"].mean(axis=1).round(9).T)
    return {
        name: np.sort(values[order], axis=1) if values.ndim > 1 else values[order]
        for name, values in fields.items()
    }


def assert_same_fields(found, expected):
    found, expected = by_cell(found), by_cell(expected)
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, atol=1e-9)


@pytest.mark.parametrize("groups", [1, 2])
def test_fields_are_those_of_the_gathered_mesh(groups, tmp_path):
    lines = []
    for name, case in CASES.items():
        run(tmp_path, *case, more=["--out", tmp_path / f"whole {name}"])
        settings = [*case, f"solver.groups={groups}"]
        lines.append(arguments("design", tmp_path, settings, ["--out", tmp_path / name]))
    finish(start([json.dumps(lines)], 3, ("-c", ALL_LARGE)))
    for name in CASES:
        assert (tmp_path / name / "reduced-mesh.h5").exists()
        assert_same_fields(tmp_path / name / "fields.vtu", tmp_path / f"whole {name}/fields.vtu")


def test_a_stored_model_is_reused_while_its_mesh_is_whole(all_large, tmp_path):
    run(tmp_path, report=True)
    moved = ["--out", folder := shutil.copytree(tmp_path / "results", tmp_path / "moved")]
    (tmp_path / "results/reduced-mesh.h5").unlink()
    assert run(tmp_path, more=moved)["solves"] == 0
    assert_same_fields(folder / "fields.vtu", tmp_path / "results/fields.vtu")
    assert run(tmp_path)["solves"] > 0
    stored = (folder / "reduced-mesh.h5").read_bytes()
    (folder / "reduced-mesh.h5").write_bytes(stored[:-20] + bytes(20))
    assert "damaged" in run(tmp_path, more=moved)["warnings"][0]
    assert_same_fields(folder / "fields.vtu", tmp_path / "results/fields.vtu")


def test_simulating_and_inferring_leave_no_mesh_file(all_large, tmp_path):
    run(tmp_path, command="simulate", more=["--truth", "x"])
    run(tmp_path, command="infer", more=[tmp_path / "results/readings.csv"], report=True)
    truth, posterior = (meshio.read(tmp_path / f"results/{n}.vtu") for n in ("truth", "posterior"))
    np.testing.assert_allclose(truth.point_data["truth"], truth.points[:, 0], atol=1e-12)
    problem = oed.load_problem(tmp_path / "problem.toml", MPI.COMM_SELF)
    np.testing.assert_allclose(posterior.points, truth.points)
    expected = oed.infer(problem, oed.simulate(problem, truth.point_data["truth"], seed=0)).mean
    np.testing.assert_allclose(posterior.point_data["mean"], expected, atol=1e-9)
    assert not list((tmp_path / "results").glob("*mesh*"))


def test_a_raster_covers_the_mesh_and_shows_the_values_nearby():
    mesh = oed.read_mesh(ROOT / "meshes/buildings.msh", MPI.COMM_SELF).mesh
    space = field_space(fem.functionspace(mesh, ("P", 1)))
    nodes = raster.Raster(mesh).nodes(space)
    area = len(nodes.cells) * np.ptp(nodes.cells.points[nodes.cells.connectivity[0]], axis=0).prod()
    assert area == pytest.approx(1 - 0.25 * 0.25 - 0.15 * 0.25, rel=0.01)
    shown = space.gather(space.coordinates)[nodes.dofmap[:, 0]]
    longest = mesh.h(2, np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)).max()
    assert np.linalg.norm(shown - nodes.cells.centres, axis=1).max() < longest
