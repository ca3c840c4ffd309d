"""Checks on finer models, scenarios, and designs over draws of a nonlinear model."""

import json

import numpy as np
import pytest
from commandline import STEADY, finish, start
from scipy import integrate, stats
from studies import FAULTS, designed, written

import oed

# Huan and Marzouk's model (arXiv:1108.4146), with 0.2 among the nodes.
CUBIC = """
mesh = { box = [[0], [1]], cells = [5] }
unknowns.m = { value = 0.5, prior = { kind = "uniform", low = 0, high = 1 } }
model = { residual = "(u - m)*v*dx" }
design = { criterion = "D", budget = 2, repeats = 2 }
[sensors]
reads = "u**3*x**2 + u*exp(-abs(0.2 - x))"
points = [[0], [0.2], [0.5], [0.8], [1]]
noise_std = 0.01
"""
DECAY = """
mesh = { box = [[0], [1]], cells = [2] }
unknown = { value = [1.0] }
model = { residual = "(u_t + 4*u)*v*dx", initial = "m[0]", time_step = 0.25 }
prior = { kind = "normal", std = 1.0 }
sensors = { grid = 2, times = [0.5], noise_std = 0.1 }
goal = { points = [[0.5]], time = 1 }
design = { budget = 1 }
"""


def verified(path, *overrides, **options):
    return oed.run_verification(path, overrides, **{"out": None, "report": False} | options)


@pytest.mark.parametrize(
    ("name", "cure", "key", "right"),
    [
        ("advection", "model.stabilisation=supg", "goal_mean", 0.75),
        ("well", "mesh.cells=[200, 200]", "goal_mean", 1),
        ("firebrick", "mesh.cells=[200]", "value", 10642),
    ],
)
def test_unresolved_problems_are_not_trusted_and_resolved_ones_are(name, cure, key, right):
    rough = designed(FAULTS / "unresolved" / name, verify=True).accuracy
    assert (rough["trusted"], rough["mesh"] > 0.2) == (False, True)
    assert "mesh.cells" in rough["advice"][0]
    assert ("supg" in rough["advice"][0]) == (name == "advection")
    resolved = verified(FAULTS / "unresolved" / name, cure)
    assert resolved.accuracy["trusted"]
    assert np.ravel(resolved[key])[0] == pytest.approx(right, rel=0.01)


def test_the_step_is_named_when_it_is_at_fault(tmp_path):
    accuracy = verified(path := written(tmp_path, DECAY)).accuracy
    assert (accuracy["mesh"], accuracy["linearisation"]) == (pytest.approx(0, abs=1e-9), None)
    assert accuracy["time_step"] == pytest.approx((2**-4 / 1.25**-16) ** 2 - 1)
    assert "model.time_step = " in accuracy["advice"][0]
    assert verified(path, "model.scheme=bdf2", "model.time_step=0.02").accuracy["trusted"]


def test_the_quick_check_is_stored_and_is_no_part_of_the_solves(tmp_path):
    from oed.linalg.solvers import Solver

    path = written(tmp_path, STEADY)
    plain, checked = designed(path), designed(path, verify=True, out=tmp_path / "results")
    assert (plain.accuracy["trusted"], plain.accuracy["mesh"]) == (None, None)
    assert (checked["solves"], checked.accuracy["mesh"] > 0) == (plain["solves"], True)
    before = Solver.count
    other = designed(path, "design.budget=2", verify=True, out=tmp_path / "results")
    assert Solver.count == before
    finer = designed(path, "mesh.refine=1", sensors=other.design.names)
    assert other.accuracy["mesh"] >= abs(finer["value"] / other["value"] - 1) * (1 - 1e-9) > 0


@pytest.mark.parametrize(
    "overrides",
    [
        ["sensors={nodes=true, where='x > 0.7', noise_std=0.05}"],
        ['design={kind="positions", budget=2, time_limit=2}'],
        ['design={kind="weights", total_weight=2}'],
        ["scenarios={a={}, b={coefficients={k=0.3}}}", "design.failures=1"],
        ["prior={kind='normal', std=1}"],
    ],
)
def test_any_kind_of_design_is_verified(tmp_path, overrides):
    accuracy = verified(written(tmp_path, STEADY), *overrides).accuracy
    assert 0 < accuracy["mesh"] < 0.5
    assert accuracy["same_sensors"] is not None


def test_quadrilaterals_are_checked_with_a_higher_degree(tmp_path):
    import meshio

    points = [(x, y, 0) for y in np.linspace(0, 1, 5) for x in np.linspace(0, 1, 5)]
    cells = [[k, k + 1, k + 6, k + 5] for k in range(20) if k % 5 < 4]
    meshio.write_points_cells(tmp_path / "quads.vtu", points, [("quad", cells)])
    path, mesh = written(tmp_path, STEADY), "mesh={file='quads.vtu'}"
    found = verified(path, mesh, sensors=["1", "5"])
    finer = designed(path, mesh, "model.degree=2", "unknown.degree=2", sensors=["1", "5"])
    assert found.accuracy["mesh"] >= abs(finer["value"] / found["value"] - 1) * (1 - 1e-9) > 0


@pytest.mark.parametrize(("std", "trusted"), [(0.05, True), (1.5, False)])
def test_a_linearisation_that_misleads_is_not_trusted(tmp_path, std, trusted):
    overrides = "model={residual='(u - exp(m[0]))*v*dx'}", "sensors={grid=2, noise_std=0.1}"
    found = verified(
        written(tmp_path, DECAY), *overrides, "goal={points=[[0.5]]}", f"prior.std={std}"
    )
    assert found.accuracy["trusted"] is trusted
    assert ("design.nonlinear" in " ".join(found.accuracy["advice"])) != trusted


def test_each_scenario_is_reduced_and_reused_by_itself(tmp_path):
    path, out = written(tmp_path, STEADY), tmp_path / "results"
    scenarios = "scenarios={slow={probability=0.3, coefficients={k=0.01}}, 'As usual'={}}"
    found = designed(path, scenarios, out=out, report=True)
    own = [designed(path, f"coefficients.k={k}", sensors=found.design.names) for k in (0.01, 0.1)]
    assert [each["value"] for each in found["scenarios"]] == pytest.approx(
        [o["value"] for o in own]
    )
    assert found["value"] == pytest.approx(0.3 * own[0]["value"] + 0.7 * own[1]["value"])
    assert (
        designed(path, scenarios, "design.over=worst", "design.failures=1", out=out)["solves"] == 0
    )
    assert designed(path, scenarios.replace("0.01", "0.02"), out=out)["solves"] == own[0]["solves"]
    line = ["design", str(path), "--out", str(tmp_path / "shared"), "--json", "--set", scenarios]
    shared = json.loads(finish(start(line, 3))[0])
    assert (shared["sensors"], shared["value"]) == (found["sensors"], pytest.approx(found["value"]))
    assert shared["accuracy"]["mesh"] > 0


def test_the_information_gains_of_huan_and_marzouk(tmp_path):
    path, sampled = written(tmp_path, CUBIC), ("design.nonlinear=sampled", "design.samples=1000")
    assert designed(path).design.names == ("5", "5")
    assert -designed(path)["value"] / 2 == pytest.approx(3.891, abs=1e-3)
    best = designed(path, *sampled, report=True)
    assert (best.design.names, best["bound_scope"], best["proven"]) == (
        ("2", "5"),
        "estimated",
        False,
    )
    table = {("2", "5"): 3.7373, ("2",): 3.2420, ("5",): 3.3773, ("5", "5"): 3.7172}
    for names, gain in table.items():
        found = best if len(set(names)) == 2 else designed(path, *sampled, sensors=names)
        assert abs(found["value"] + 2 * gain) < min(3 * found["value_error"], 0.03 * gain)


def test_the_sampled_risk_of_a_linear_model_is_its_variance(tmp_path):
    path, noise = written(tmp_path, DECAY), "sensors.noise_std=0.2"
    readings = oed.Readings([0.4], ["1"], 0.5)
    for data in (None, readings):
        found = designed(path, noise, "design.nonlinear=sampled", "design.samples=300", data=data)
        exact = designed(path, noise, data=data)
        assert found["value"] == pytest.approx(exact["value"], abs=3 * found["value_error"])
        assert found["goal_mean"] == pytest.approx(exact["goal_mean"], abs=1e-3)
        assert found["value_error"] < 0.05 * found["value"]


def test_the_averaged_value_is_the_mean_over_the_prior(tmp_path):
    def value(m):
        return -np.log1p((3 * m**2 + np.exp(-0.8)) ** 2 / 12 / 0.01**2)

    path, overrides = (
        written(tmp_path, CUBIC),
        ["design.nonlinear=averaged", "design.samples=40", "design.budget=1"],
    )
    found = designed(path, *overrides, report=True)
    assert found["value"] == pytest.approx(integrate.quad(value, 0, 1)[0], abs=found["value_error"])
    assert (found.design.names, found["bound_scope"]) == (("5",), "estimated")
    line = ["design", str(path), "--out", str(tmp_path / "results"), "--json", "--no-verify"]
    shared = json.loads(finish(start([*line, *(f"--set={each}" for each in overrides)], 2))[0])
    assert [shared["value"], shared["value_error"]] == pytest.approx(
        [found["value"], found["value_error"]]
    )


def test_too_few_samples_are_refused_and_failed_draws_are_reported(tmp_path):
    path = written(tmp_path, CUBIC)
    with pytest.raises(oed.InputError, match="unsound; raise samples"):
        designed(path, "design.nonlinear=sampled", "design.samples=50")
    prior = "unknowns.m.prior={kind='normal', std=0.4}"
    found = designed(
        path,
        prior,
        "model.residual=(u - sqrt(m))*v*dx",
        "design.nonlinear=averaged",
        "design.samples=64",
    )
    assert found["failed_draws"] == pytest.approx(128 * stats.norm.cdf(-1.25), abs=2)
    assert "could not be solved" in found.warnings[0]


@pytest.mark.parametrize("kind", ["weights, total_weight=1", "positions, budget=1, time_limit=3"])
def test_weights_and_positions_are_averaged_too(tmp_path, kind):
    name, _, rest = kind.partition(",")
    design = f"design={{kind='{name}',{rest}, criterion='D', nonlinear='averaged', samples=8}}"
    found = designed(written(tmp_path, CUBIC), design, report=True)
    assert found["bound"] <= found["value"] < found["prior_value"] - 6
    assert found["value_error"] > 0
