"""Any number of ranks and groups gives the same answer, and a failure ends them all."""

import json

import meshio
import numpy as np
import pytest
from commandline import NONLINEAR, ROOT, TRANSIENT, arguments, finish, names, run, start

CASES = {
    "tags and a flow": [
        f'mesh={{file="{ROOT}/meshes/buildings.msh"}}',
        'coefficients.w={flow="navier-stokes", viscosity=0.1, wall=["0", "x < 1e-9"]}',
        'model.residual="(k*dot(grad(u), grad(v)) + (dot(w, grad(u)) - m)*v)*dx + u*v*ds(2)"',
        'model.dirichlet={where="outer", value="x*m"}',
        "goal={integrals=[\"u*ds('building2')\"]}",
    ],
    "refined solid, iterative": [
        "mesh={box=[[0, 0, 0], [1, 1, 1]], cells=[2, 2, 2], refine=1}",
        "sensors={points=[[0.5, 0.5, 0.5], [0, 0.5, 0.25], [0.5, 0.1, 1], [0.6, 0.7, 0.2]], "
        "noise_std=0.05}",
        "goal={}",
        'solver.petsc={ksp_type="gmres", pc_type="gamg"}',
    ],
    "low rank": [
        *TRANSIENT,
        "mesh.cells=[14, 14]",
        "sensors={nodes=true, times=[0.1, 0.3], noise_std=0.05}",
        'solver={route="low-rank", tolerance=1e-3}',
        "design.budget=2",
    ],
    "matrix-free": ['solver.route="matrix-free"', 'design={budget=3, method="l1", penalty=1e-3}'],
    "ranks without cells or columns": [
        "mesh={box=[[0], [1]], cells=[2]}",
        "unknown.value=[1]",
        'prior={kind="normal", std=1}',
        'model.residual="(dot(grad(u), grad(v)) + u*v - m[0]*x*v) * dx"',
        "sensors.grid=4",
        "goal.points=[0.5]",
    ],
    "blocks on ranks without cells": [
        *TRANSIENT,
        "mesh={box=[[0], [1]], cells=[2]}",
        "sensors.grid=4",
        "goal.points=[0.2, 0.5]",
    ],
    "positions": [*NONLINEAR, "prior.modes=6", 'design={kind="positions", budget=2}'],
    "proof": ["mesh.cells=[8, 8]", "sensors.grid=[7, 6]", "design.budget=5"],
}
# One launch runs every case, as starting MPI takes longer than they do.
RUN_ALL = (
    "import json, sys; from oed.cli import main; sys.exit(max(map(main, json.loads(sys.argv[1]))))"
)


def readings(folder):
    (path := folder / "readings.csv").write_text("name,value\n1,1.5\n5,1.8\n9,2.2\n")
    return path


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serial")
    found = {
        name: run(folder, *case, more=["--out", folder / name]) for name, case in CASES.items()
    }
    found["infer"] = run(folder, *NONLINEAR, command="infer", more=[readings(folder)])
    return found, meshio.read(folder / "results/posterior.vtu")


@pytest.mark.parametrize(("ranks", "groups"), [(3, 1), (3, 2)])
def test_results_do_not_depend_on_ranks_or_groups(ranks, groups, serial, tmp_path):
    split = f"solver.groups={groups}"
    lines = [
        arguments("design", tmp_path, [*case, split], ["--out", tmp_path / name])
        for name, case in CASES.items()
    ]
    lines.append(
        arguments(
            "infer",
            tmp_path,
            [*NONLINEAR, split],
            [readings(tmp_path), "--out", tmp_path / "infer"],
        )
    )
    finish(start([json.dumps(lines)], ranks, ("-c", RUN_ALL)))
    for name, expected in serial[0].items():
        found = json.loads((tmp_path / name / "result.json").read_text())
        assert (names(found), found["proven"]) == (names(expected), expected["proven"]), name
        for key in ("value", "prior_value", "goal_mean", "goal_std", "spectrum"):
            assert (found.get(key) or 0) == pytest.approx(
                expected.get(key) or 0, rel=1e-7, abs=1e-9
            ), (
                name,
                key,
            )
    fields = meshio.read(tmp_path / "infer/posterior.vtu").point_data
    for name, values in serial[1].point_data.items():
        np.testing.assert_allclose(fields[name], values, atol=1e-6, err_msg=name)


def test_bad_input_gets_one_message_on_any_ranks(tmp_path):
    line = arguments("design", tmp_path, ["goal.points=[[2, 2]]"], [])
    output, messages = finish(start(line, 2), 2)
    assert (output, messages.count("oed: error"), "Traceback" in messages) == ("", 1, False)


FAIL_ON_ONE = """
import sys
from mpi4py import MPI
from oed import cli
from oed.linalg.solvers import Solver
if MPI.COMM_WORLD.rank == 1:
    Solver.solve = lambda *arguments, **options: bytearray(10**18)
sys.exit(cli.main())
"""


def test_a_failure_on_one_rank_ends_the_job(tmp_path):
    process = start(arguments("design", tmp_path, [], []), 2, ("-c", FAIL_ON_ONE))
    messages = finish(process, 1)[1]
    assert (messages.count("oed: error: out of memory"), "Traceback" in messages) == (1, False)
