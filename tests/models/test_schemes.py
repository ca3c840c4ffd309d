"""Time schemes: their orders, what they conserve, and their adjoints."""

import numpy as np
import pytest
from studies import designed, differences, loaded, outputs, posterior, written

import oed

SCHEMES = {"euler": 1, "midpoint": 2, "bdf2": 2}
COMMON = """
mesh = { box = [[0], [1]], cells = [4] }
design = { budget = 1 }
unknowns.a = { value = 1.0, prior = { kind = "normal", std = 0.3 } }
"""
# p = cos(t) + c**2 has no derivative in time. c' = -c + p - c**2 gives c = (cos t + sin t) / 2.
COUPLED = """
unknowns.f = { knots = [0, 0.3, 1], value = 0, prior = { kind = "kernel", covariance = "exp(-r)" } }
states = { p = {}, c = { initial = "a/2" } }
sensors = { reads = ["p", "c"], grid = 2, times = [0, 0.2, 0.6, 1], noise_std = 0.05 }
goal = { reads = ["c", "p"], points = [[0.5]] }
[model]
residual = "((p - cos(t) - c**2 - f)*v_p + (c_t + c - p + c**2 + f*x)*v_c)*dx"
time_step = 0.1
"""
# A string in its first mode, with a damping that is zero unless a test sets it.
WAVE = """
unknowns.b = { degree = 1, value = 0, prior = { kind = "normal", std = 0.2 } }
coefficients = { damping = 0.0 }
sensors = { points = [[0.3], [0.8]], times = [0, 0.1, 0.4, 1], noise_std = 0.05 }
goal = { points = [[0.5]], time = 1.3 }
[model]
degree = 4
residual = "((u_tt + damping*u_t - b)*v + u.dx(0)*v.dx(0))*dx"
initial = "a*sin(pi*x)"
initial_rate = "b + a*sin(pi*x)"
dirichlet = [{ where = "boundary", value = "t*b" }]
time_step = 0.1
"""
EXACT = {
    COUPLED: lambda: [c := (np.cos(1) + np.sin(1)) / 2, np.cos(1) + c**2],
    WAVE: lambda: [np.cos(1.3 * np.pi) + np.sin(1.3 * np.pi) / np.pi],
}


@pytest.mark.parametrize("text", EXACT, ids=["coupled", "wave"])
@pytest.mark.parametrize(("scheme", "order"), SCHEMES.items())
def test_the_order_of_each_scheme(tmp_path, text, scheme, order):
    path, errors = written(tmp_path, COMMON + text), []
    for step in (0.005, 0.0025):
        goal = outputs(loaded(path, f"model.scheme={scheme}", f"model.time_step={step}"))[1]
        errors.append(np.abs(goal - EXACT[text]()))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


def test_a_standing_wave_keeps_its_size(tmp_path):
    """After 20 periods of 20 steps each. An amplitude is a value and a rate a quarter later."""
    times = "sensors={points=[[0.5]], times={start=38, stop=42, step=0.1}, noise_std=1}"
    heights = outputs(loaded(written(tmp_path, COMMON + WAVE), times, "model.initial_rate=0"))[0]
    turn = 2 * np.arctan(np.pi * 0.1 / 2)
    sizes = np.hypot(heights[1:-1], (heights[2:] - heights[:-2]) / (2 * np.sin(turn)))
    assert sizes == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("text", EXACT, ids=["coupled", "wave"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_adjoints_and_tangents_are_those_of_the_discrete_model(tmp_path, text, scheme):
    overrides = [f"model.scheme={scheme}", *["coefficients.damping=0.5"] * (text is WAVE)]
    problem = loaded(path := written(tmp_path, COMMON + text), *overrides)
    rows, goal = differences(problem)
    knots = np.array([0, 0.3, 1])
    second = np.exp(-abs(knots[:, None] - knots)) if text is COUPLED else 0.04 * np.eye(5)
    covariance = np.pad(second, (1, 0))
    covariance[0, 0] = 0.09
    own = rows[problem.schedule.rows_of([1])]
    right = np.trace(goal @ posterior(own, np.full(len(own), 0.05), covariance) @ goal.T)
    for route in ("exact", "low-rank", "matrix-free"):
        found = designed(path, *overrides, f"solver.route={route}", sensors=["2"])
        assert found["value"] == pytest.approx(right, rel=1e-6), route
    from oed.observations.functionals import numbered

    with problem.solve(problem.mean) as solution:
        for part, places in numbered([problem.readings.at(solution)]):
            pulled = problem.model.unknown.gather(part.pull_rows(solution, np.arange(part.count)))
            np.testing.assert_allclose(pulled.T, rows[places], atol=1e-8)


def test_a_state_without_a_rate_does_not_ring_after_a_sudden_change(tmp_path):
    residual = "model.residual=((p - (t > 0.25) - f)*v_p + (c_t + c - p)*v_c)*dx"
    problem = loaded(written(tmp_path, COMMON + COUPLED), residual, "model.scheme=midpoint")
    assert outputs(problem)[0][:8:2] == pytest.approx([0, 0, 1, 1], abs=1e-12)


def test_a_function_of_time_is_linear_between_its_knots_and_constant_beyond(tmp_path):
    overrides = "unknowns.f.knots=[0.1, 0.5, 0.8]", "unknowns.f.value=[1, 3, -2]", "sensors.reads=f"
    readings = outputs(
        loaded(written(tmp_path, COMMON + COUPLED), *overrides, "unknowns.a.value=0.1")
    )[0]
    assert readings[:4] == pytest.approx(np.interp([0, 0.2, 0.6, 1], [0.1, 0.5, 0.8], [1, 3, -2]))


def test_the_same_from_python():
    from problems import lagrange, unit_mesh
    from ufl import dx

    def oscillator(u, u_t, u_tt, m, v):
        return (u_tt + m["stiffness"] * u) * v * dx

    V = lagrange(unit_mesh(1, 2))
    model = oed.TransientModel(oscillator, V, {"stiffness": float}, initial=1.0, time_step=0.01)
    sensors = oed.PointSensors([[0.5]], times=[1.0], noise_std=0.1)
    prior = {"stiffness": oed.UniformPrior(low=3, high=5)}
    design = oed.evaluate(oed.reduce(oed.Problem(model, prior, sensors)), ["1"])
    assert design.value == pytest.approx(1 / (3 + (np.sin(2) / 4 / 0.1) ** 2), rel=1e-3)
