"""The commands from end to end: results, reuse, readings, reports and bad input."""

import json
import re

import meshio
import numpy as np
import pytest
from commandline import (
    NONLINEAR,
    ROOT,
    TRANSIENT,
    arguments,
    cli,
    finish,
    names,
    refusal,
    run,
    start,
)
from problems import MPI

import oed

BUILDINGS = f'mesh={{file="{ROOT}/meshes/buildings.msh"}}'
WEIGHTS = 'design={kind="weights", penalty=1e-3}'
POSITIONS = 'design={kind="positions", budget=2}'


def test_the_result_is_that_of_dense_algebra(tmp_path):
    result = run(tmp_path, *TRANSIENT)
    problem = oed.load_problem(tmp_path / "problem.toml", MPI.COMM_SELF, TRANSIENT)
    reduced = oed.reduce(problem)
    chosen = reduced.G[[int(name) - 1 for name in names(result)]].reshape(6, -1) / 0.05
    Q, unseen = reduced.target.Q, reduced.target.unseen
    covariance = unseen + Q @ np.linalg.solve(np.eye(Q.shape[1]) + chosen.T @ chosen, Q.T)
    assert result["value"] == pytest.approx(np.trace(covariance), rel=1e-9)
    assert result["goal_std"] == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-9)
    assert (result["format"], result["proven"], result["bound_scope"]) == (1, True, "all")
    assert [entry["budget"] for entry in result["budgets"]] == [1, 2, 3]
    scored = run(
        tmp_path, *TRANSIENT, command="evaluate", more=["--sensors", ",".join(names(result))]
    )
    assert scored["value"] == pytest.approx(result["value"], rel=1e-12)


def test_json_is_all_that_is_printed(tmp_path):
    line = arguments("design", tmp_path, ["solver.petsc={ksp_monitor=true}"], [])
    assert finish(start(line))[0] == (tmp_path / "results/result.json").read_text()


@pytest.mark.parametrize(
    ("change", "reused"),
    [
        ("design.budget=2", True),
        ('design.criterion="D"', True),
        ("sensors.noise_std=0.2", True),
        ("sensors.noise_correlation={length=0.3}", True),
        ("goal.weights=[1, 3]", True),
        (WEIGHTS, True),
        ("coefficients.k=0.2", False),
        ("prior.std=2", False),
        ("mesh.refine=1", False),
        ('sensors.where="x < 0.6"', False),
        ("goal.average=true", False),
        ('solver.route="low-rank"', False),
    ],
)
def test_the_stored_model_serves_exactly_when_it_can(change, reused, tmp_path):
    assert run(tmp_path)["solves"] > 0
    again, fresh = run(tmp_path, change), run(tmp_path, change, more=["--out", tmp_path / "fresh"])
    assert (again["solves"] == 0) == reused
    assert again["value"] == pytest.approx(fresh["value"], rel=1e-10)


def test_a_changed_table_is_noticed_and_its_columns_count(tmp_path):
    sensors = 'sensors={file="s.csv", noise_std=0.05, where="x > 0.1"}'
    rows = "name,x,y,cost\nout,0,0,1\na,0.2,0.7,{}\n=b,0.9,0.4,1\nc,{},0.5,1\n"
    (tmp_path / "s.csv").write_text(rows.format(1, 0.5))
    assert names(run(tmp_path, sensors, "design.max_cost=2")) == ["a", "=b"]
    (tmp_path / "s.csv").write_text(rows.format(2, 0.5))
    result = run(tmp_path, sensors, "design.max_cost=2")
    assert (names(result), result["solves"]) == (["=b", "c"], 0)
    back = run(tmp_path, 'sensors={file="results/design.csv", noise_std=0.05}')
    assert (names(back), back["value"]) == (["=b", "c"], pytest.approx(result["value"]))
    assert (tmp_path / "results/design.before.csv").exists()
    (tmp_path / "s.csv").write_text(rows.format(2, 0.6))
    assert run(tmp_path, sensors)["solves"] > 0


def test_a_low_rank_model_is_reused_only_within_the_tolerance(tmp_path):
    many = [*TRANSIENT, "mesh.cells=[20, 20]", "coefficients.k=0.01", "design.method=greedy"]
    many += ["sensors={nodes=true, times=[0.1, 0.3], noise_std=0.05}"]
    low = [*many, 'solver.route="low-rank"']
    rough = run(tmp_path, *low, "solver.tolerance=1e-2")
    assert 0 < rough["value_error"] <= 1e-2 * rough["value"]
    assert rough["bound_scope"] == "estimated"
    more = ["--sensors", ",".join(names(rough)), "--out", tmp_path / "exact"]
    exact = run(tmp_path, *many, 'solver.route="exact"', command="evaluate", more=more)
    assert abs(exact["value"] - rough["value"]) <= rough["value_error"]
    assert exact["solves"] < 50  # only these sensors were swept
    assert run(tmp_path, *low, "solver.tolerance=2e-2")["solves"] == 0
    fine = run(tmp_path, *low, "solver.tolerance=1e-6")
    assert fine["rank"] > rough["rank"]
    assert fine["value_error"] <= 1e-6 * fine["value"]


def test_the_matrix_free_route_serves_l1_and_evaluate(tmp_path):
    l1 = ['design.method="l1"', "design.penalty=1e-3"]
    exact, free = (
        run(tmp_path, *l1, f"solver.route={route}") for route in ("exact", "matrix-free")
    )
    assert (free["route"], names(free)) == ("matrix-free", names(exact))
    more = ["--sensors", ",".join(names(exact))]
    scored = run(tmp_path, "solver.route=matrix-free", command="evaluate", more=more, report=True)
    assert scored["value"] == pytest.approx(exact["value"], rel=1e-7)


@pytest.mark.parametrize("model", [TRANSIENT, NONLINEAR], ids=["linear", "nonlinear"])
def test_design_measure_infer_and_design_again(model, tmp_path):
    first, readings = run(tmp_path, *model), tmp_path / "results/readings.csv"
    run(tmp_path, *model, command="simulate", more=["--sensors", tmp_path / "results/design.csv"])
    posterior = run(tmp_path, *model, command="infer", more=[readings], report=True)
    second = run(tmp_path, *model, more=["--data", readings])
    assert second["prior_value"] == pytest.approx(posterior["value"], rel=1e-7)
    assert second["goal_mean"] == pytest.approx(posterior["goal_mean"], rel=1e-7)
    assert (second["solves"] == 0) == (model is TRANSIENT)
    assert (posterior["value"] == pytest.approx(first["value"])) == (model is TRANSIENT)
    assert run(tmp_path, *model, "design.budget=1", more=["--data", readings])["solves"] == 0
    fields = meshio.read(tmp_path / "results/posterior.vtu").point_data
    assert {"mean", "std", "sample_5"} <= fields.keys()


def test_readings_by_coordinates_and_other_estimators(tmp_path):
    (path := tmp_path / "r.csv").write_text(
        "x;y;time;value\n0,5;0,5;0,2;0,4\n0,1;0,9;0,3;\n0,3;0;0;1\n"
    )
    plain = run(tmp_path, *TRANSIENT, "goal={}", command="infer", more=[path])
    assert [sensor["position"] for sensor in plain["sensors"]] == [[0.5, 0.5], [0.3, 0]]
    after = run(tmp_path, *TRANSIENT, "goal={}", more=["--data", path])
    assert plain["value"] == pytest.approx(after["prior_value"], rel=1e-8)
    edges = run(
        tmp_path,
        *TRANSIENT,
        "inference.total_variation={weight=1}",
        command="infer",
        more=[path],
        report=True,
    )
    assert np.abs(edges["residuals"]).max() < 1
    watched = ["inference.monitor={}", "inference.dynamics_std=0.1"]
    result = run(tmp_path, *TRANSIENT, *watched, more=["--data", path], report=True)
    assert result["value"] < result["prior_value"]
    assert result["goal_std"] is None


def test_tags_and_conditions_pick_the_same_places(tmp_path):
    goal = "goal={integrals=[\"u*ds('building1')\", \"u*ds(2) + m*dx('air')\"]}"
    walls = "0.249 < x < 0.501 and 0.149 < y < 0.401"
    results = [
        run(tmp_path, BUILDINGS, goal, "design.budget=1",
            f'model.dirichlet=[{{where={outer}, value="x"}}]',
            f'sensors={{nodes=true, noise_std=0.1, where="{where}"}}')
        for outer, where in (("1", "building1"), ('"x*y*(1 - x)*(1 - y) < 1e-9"', walls))
    ]  # fmt: skip
    assert names(results[0]) == names(results[1])
    assert results[0]["goal_mean"] == pytest.approx(results[1]["goal_mean"])


def test_free_positions_keep_to_a_tagged_wall(tmp_path):
    line = [POSITIONS, "sensors.where=boundary"]
    first, again = run(tmp_path, *line), run(tmp_path, *line)
    assert (again["solves"], again["sensors"]) == (0, first["sensors"])
    assert all(
        min(*s["position"], *(1 - np.array(s["position"]))) < 1e-12 for s in first["sensors"]
    )


def test_a_large_fields_trace_is_said_to_be_estimated(tmp_path, monkeypatch):
    exact = run(tmp_path, "goal={}", "mesh.cells=[16, 16]", more=["--out", tmp_path / "exact"])
    monkeypatch.setattr("oed.reduction.fields.EXACT_NODES", 10)
    result = run(tmp_path, "goal={}", "mesh.cells=[16, 16]")
    assert "trace_error" not in exact
    assert 0 < abs(result["value"] - exact["value"]) < 4 * result["trace_error"]


@pytest.mark.parametrize("degree", [0, 1, 2, 3])
def test_fields_for_paraview_hold_the_nodal_values(degree, tmp_path):
    prior = 'prior={kind="normal", std=2}'
    run(tmp_path, prior, "goal={}", f'unknown={{degree={degree}, value="x + 2*y"}}')
    written = meshio.read(tmp_path / "results/fields.vtu")
    points, fields = written.points, written.point_data
    if degree == 0:
        points = points[written.cells[0].data].mean(axis=1)
        fields = {name: values[0] for name, values in written.cell_data.items()}
    np.testing.assert_allclose(fields["unknown"], points @ [1, 2, 0], atol=1e-14)
    np.testing.assert_allclose(fields["prior_std"], 2)
    np.testing.assert_allclose(fields["posterior_std"] ** 2 + fields["variance_reduction"], 4)


def test_check_tests_the_derivatives(tmp_path, capfd):
    assert cli.main(arguments("check", tmp_path, NONLINEAR, [])) == 0
    estimate = json.loads(capfd.readouterr().out)["estimate"]
    assert estimate["derivative_error"] < 1e-6
    assert estimate["solves"] == pytest.approx(run(tmp_path, *NONLINEAR)["solves"], abs=15)
    kink = 'model.residual="(k*dot(grad(u), grad(v)) + u*v - (m + (m > 0))*v) * dx"'
    assert "no derivative" in refusal(capfd, tmp_path, kink, command="check")


def test_new_writes_a_problem_that_runs_and_overwrites_nothing(tmp_path):
    line = ["new", str(tmp_path / "problem"), "--mesh", str(ROOT / "meshes/buildings.msh")]
    assert cli.main(line) == 0
    assert "building2" in (tmp_path / "problem.toml").read_text()
    assert run(tmp_path)["proven"]
    assert cli.main(line[:2]) == 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["sensors.noise_sdt=1"], "did you mean 'noise_std'"),
        (['sensors={file="no.csv"}'], "no.csv: there is no such file"),
        (["sensors={grid=3}"], "noise_std is missing"),
        (["sensors.nodes=true"], "both grid and nodes"),
        (["sensors.grid=[100000, 100000]"], "past the limit"),
        ([BUILDINGS, "sensors={points=[[0.3, 0.2]], noise_std=1}"], "'1' at .* distance of 0.05"),
        ([*TRANSIENT, "sensors.times=[0.25]"], "0.25 is not a whole number of steps"),
        ([*TRANSIENT, "model.time_step=1e-10"], "time steps.*past the limit"),
        (["mesh.cells=[100000, 10000]"], "cells.*past the limit"),
        (["mesh.refine=25"], "past the limit"),
        (["coefficients.k='9**9**9'"], "coefficients.k: an exponent"),
        (["model.residual='u.__class__'"], "model.residual.*not allowed"),
        ([f"coefficients.k='sin(x*y){'.dx(0)' * 40}'"], "nested derivatives"),
        ([f"coefficients.k='{'outer(n, ' * 40}n{')' * 40}'"], "entries of a tensor"),
        (["model.residual='(u - m)*v'"], "must be an integral"),
        (["model.residual='(u - m)*v*v*dx'"], "linear in the test function"),
        (["model.residual='grad(u)*v*dx'"], "cannot be evaluated"),
        (["model.residual='(dot(grad(u), grad(v)) - m*v)*dx'"], "singular"),
        (["model.residual='(u - m)*v*ds(3)'"], "no tagged facets"),
        (["model.dirichlet={where='x > 5', value=0}"], "picks no node"),
        (["model.initial=0"], "needs u_t"),
        (["unknown.value=[1, 2]"], "prior|shapes"),
        (["goal.weights=[1, 2, 3]"], "weights must be one number or a list of 2"),
        (["design.required=['1', '2']", "design.min_distance=0.5"], "'1' and '2'.*min_distance"),
        (["design.forbidden=['10']"], "no candidate is named '10'"),
        (["design.method='gready'"], "did you mean 'greedy'"),
        (["design.kind='weights'", "design.penalty=1"], "cannot honour design.budget"),
        (["solver.route='matrix-free'"], "serves only evaluate"),
        (["solver.groups=2"], "needs as many ranks"),
        (["solver.petsc={ksp_view=':log.txt'}"], "not allowed"),
        (["solver.petsc={pc_type='python'}"], "not allowed"),
        (["solver.petsc={pc_type='nonsense'}"], "refused"),
        (["design"], "table.key=VALUE"),
    ],
)
def test_bad_input_gets_one_message(settings, message, tmp_path, capfd):
    said = refusal(capfd, tmp_path, *settings)
    assert re.search(message, said)
    assert "problem.toml" in said or "--set" in said


def test_a_solve_that_does_not_converge_is_an_error(tmp_path, capfd):
    hopeless = "solver.petsc={ksp_type='cg', pc_type='none', ksp_max_it=1}"
    assert "did not converge" in refusal(capfd, tmp_path, hopeless, status=1)
    assert not (tmp_path / "results/result.json").exists()
