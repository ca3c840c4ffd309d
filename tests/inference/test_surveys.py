"""The next survey, the monitor and noisy dynamics, against dense algebra and a Kalman smoother."""

import runpy
from pathlib import Path

import numpy as np
import problems
import pytest
import ufl
from dense import Dense
from inference.test_inference import SMOOTH, close, conditioned, covariance_of
from problems import differences, lagrange, outputs, problem_of, sites, unit_mesh
from scipy import optimize

# isort: split
from dolfinx import fem

import oed

ROUTES = ["exact", "low-rank", "matrix-free"]


def after(covariance, rows, std):
    return conditioned(covariance, rows, std**2 * np.eye(len(rows)), np.zeros(len(rows)))[1]


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("make", [problems.initial_state, problems.conductivity])
def test_next_survey_counts_readings_at_the_map_point(make, route):
    problem = problem_of(make, prior=SMOOTH)
    readings = oed.simulate(problem, sensors=["2", sites(2)[4]], seed=3)
    posterior = oed.infer(problem, readings)
    slope = differences(problem, posterior.mean)
    rows, goal = slope[:-3].reshape(6, -1, 25), slope[-3:]
    before, later = (
        goal @ after(covariance_of(problem), np.vstack(rows[chosen]), 0.01) @ goal.T
        for chosen in ([1, 4], [1, 4, 1, 3])
    )
    reduced = oed.next_survey(problem, readings, route=route)
    design = oed.evaluate(reduced, ["2", "4"])
    assert design.prior_value == pytest.approx(np.trace(before), rel=1e-7)
    assert design.value == pytest.approx(np.trace(later), rel=1e-7)
    close(reduced.goal_mean(), posterior.goal_mean)


def test_with_times_moves_the_survey_and_its_goal():
    goal = oed.PointGoal(sites(2, 3, 1))
    moved = problem_of(problems.initial_state, goal=goal).with_times([0.5])
    built = problem_of(problems.initial_state, goal=goal, times=[0.5])
    close(outputs(moved, np.arange(25.0)), outputs(built, np.arange(25.0)))


def squared_above_half(change):
    ratio = np.abs(change) / np.abs(change).max()
    return ratio**2 * (ratio > 0.5)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("make", [problems.initial_state, problems.reaction])
def test_monitor_weights_the_variance_of_the_unknown(make, route):
    problem = problem_of(make, 1, SMOOTH)
    readings = oed.simulate(problem, sensors=[0, 1, 2], seed=1)
    mean = oed.infer(problem, readings).mean
    rows = differences(problem, mean)[:-3].reshape(6, 2, -1)
    variances = np.diag(after(covariance_of(problem), np.vstack(rows[[0, 1, 2, 5]]), 0.01))
    lumped = problems.mass(problem.model.unknown).sum(axis=1)
    for monitor, weights in [
        (oed.Monitor(), squared_above_half(mean - 0.2)),
        (oed.Monitor(function=np.abs), np.abs(mean - 0.2)),
    ]:
        reduced = oed.next_survey(problem, readings, monitor=monitor, route=route)
        expected = (weights * lumped) @ variances
        assert oed.evaluate(reduced, [5]).value == pytest.approx(expected, rel=1e-6)


def test_monitor_can_watch_the_total_variation_estimate():
    problem, variation = problem_of(problems.initial_state, 1, SMOOTH), oed.TotalVariation(3.0)
    readings = oed.simulate(problem, lambda x: 0.2 + (x[0] < 0.4))
    sharp = oed.estimate(problem, readings, regulariser=variation).unknown
    weights = squared_above_half(sharp - 0.2) * problems.mass(problem.model.unknown).sum(axis=1)
    reduced = oed.next_survey(problem, readings, monitor=oed.Monitor(regulariser=variation))
    expected = weights @ oed.infer(problem, readings).std ** 2
    assert oed.evaluate(reduced, []).value == pytest.approx(expected, rel=1e-8)


def test_hutchinson_probes_are_unbiased_and_converge():
    problem = problem_of(problems.initial_state, prior=SMOOTH)
    readings = oed.simulate(problem, sensors=[0, 1])

    def value(**options):
        monitor = oed.Monitor(threshold=0.2, **options)
        return oed.evaluate(oed.next_survey(problem, readings, monitor=monitor), [3]).value

    few = np.array([value(probes=2, seed=seed) for seed in range(40)]) / value()
    assert few.std() > 0.05
    assert abs(few.mean() - 1) < 3 * few.std() / np.sqrt(40)
    assert abs(value(probes=800) / value() - 1) < 3 * few.std() / np.sqrt(400)


def smoother(mean, covariance, step, drift, increments, observed):
    """Rauch, Tung and Striebel's means and covariances; `observed[k]` is (rows, values, std)."""
    ahead, filtered = [], []
    for k, (rows, values, std) in enumerate(observed):
        if k:
            mean, covariance = step @ mean + drift, step @ covariance @ step.T + increments
        ahead.append((mean, covariance))
        noise = std**2 * np.eye(len(rows))
        shift, covariance = conditioned(covariance, rows, noise, values - rows @ mean)
        mean = mean + shift
        filtered.append((mean, covariance))
    result = [filtered[-1]]
    for (mean, covariance), (guess, spread) in zip(filtered[-2::-1], ahead[:0:-1], strict=True):
        gain = covariance @ step.T @ np.linalg.pinv(spread)
        mean = mean + gain @ (result[0][0] - guess)
        result.insert(0, (mean, covariance + gain @ (result[0][1] - spread) @ gain.T))
    return result


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("kind", ["matrices", "weak form", "weak form with a fixed end"])
def test_noisy_dynamics_are_the_kalman_smoother(kind, route):
    V = lagrange(unit_mesh(1, 8))
    space = problems.initial_state(V).state
    u, v, mass = ufl.TrialFunction(V), ufl.TestFunction(V), problems.mass(space)
    form = problems.diffusion(u, v, 0.1) + u.dx(0) * v * ufl.dx
    implicit, explicit = mass + 0.1 * problems.dense_matrix(form, space), mass.copy()
    free, fixed = np.ones(9), []
    if kind.endswith("fixed end"):
        implicit[0], explicit[0], free[0] = np.eye(9)[0], 0, 0
        fixed = [oed.Dirichlet(problems.left, 0.7)]
    model = oed.TransientModel(
        lambda u, u_t, m, v: problems.diffusion(u, v, 0.1) + (u_t + u.dx(0)) * v * ufl.dx,
        V,
        V,
        initial=lambda m: m,
        time_step=0.1,
        dirichlet=fixed,
    )
    if kind == "matrices":
        model = oed.MatrixModel(V, explicit, implicit=implicit, time_step=0.1)
    x, points = np.linspace(0, 1, 9), sites(1, 5)[:, 0]
    seen = np.transpose([np.interp(points, x, unit) for unit in np.eye(9)])
    sensors = oed.PointSensors(points, noise_std=0.02, times=[0.4])
    problem = oed.Problem(model, SMOOTH, sensors, oed.PointGoal(x, time=0.2))
    site, steps = np.array([0, 1, 2, 0, 3, 4, 1]), np.array([0, 0, 1, 1, 3, 3, 3])
    values = 0.5 + 0.1 * np.random.default_rng(0).standard_normal(7)
    readings = oed.Readings(values, site, 0.1 * steps)

    step, drift = np.linalg.solve(implicit, explicit), np.linalg.solve(implicit, 0.7 * (1 - free))
    system = np.full(9, 0.2), covariance_of(problem), step, drift, 0.05**2 * np.diag(free)
    observed = [(seen[site[steps == k]], values[steps == k], 0.02) for k in range(5)]
    states = smoother(*system, observed)
    posterior = oed.infer(problem, readings, dynamics_std=0.05)
    close(posterior.mean, states[0][0])
    close(posterior.std**2, np.diag(states[0][1]))
    close(posterior.goal_mean, states[2][0])
    close(posterior.goal_std**2, np.diag(states[2][1]))
    found = oed.estimate(problem, readings, times=0.1 * np.arange(5), dynamics_std=0.05)
    close(found.states, [mean for mean, _ in states])

    unread = smoother(*system, [(seen[:0], values[:0], 0.02)] * 5)
    later = smoother(*system, [*observed[:4], (seen[[2, 4]], np.zeros(2), 0.02)])
    expected = sum(
        (squared_above_half(states[k][0] - unread[k][0]) * mass.sum(axis=1)) @ np.diag(later[k][1])
        for k in (0, 1, 3, 4)
    )
    for monitor, value in [(oed.Monitor(), expected), (None, np.trace(later[2][1]))]:
        reduced = oed.next_survey(
            problem, readings, monitor=monitor, dynamics_std=0.05, route=route
        )
        assert oed.evaluate(reduced, [2, 4]).value == pytest.approx(value, rel=1e-8)
    if route != "matrix-free":
        field = problem.with_goal(oed.UnknownGoal())
        reduced = oed.next_survey(field, readings, dynamics_std=0.05, route=route)
        expected = np.trace(mass @ later[0][1])
        assert oed.evaluate(reduced, [2, 4]).value == pytest.approx(expected, rel=1e-8)


def test_faint_noisy_dynamics_are_exact_dynamics():
    goal = oed.IntegralGoal([lambda u, m: u * m * ufl.dx, lambda u, m: m * ufl.ds], time=0.4)
    problem = problem_of(problems.varying_source, 1, SMOOTH, goal)
    readings = oed.simulate(problem)
    exact, faint = (oed.infer(problem, readings, dynamics_std=std) for std in (None, 1e-9))
    close(faint.goal_mean, exact.goal_mean)
    close(faint.goal_std, exact.goal_std)


def test_noisy_dynamics_of_a_nonlinear_model():
    """A state that is uniform in space follows u' = -u^2, whose implicit step has a closed form."""
    V = fem.functionspace(unit_mesh(1, 1), ("DG", 0))
    model = oed.TransientModel(
        lambda u, u_t, m, v: (u_t + u**2) * v * ufl.dx, V, V, initial=lambda m: m, time_step=0.5
    )
    sensors = oed.PointSensors([0.5], noise_std=0.05, times=[1.5])
    problem = oed.Problem(model, oed.NormalPrior(std=0.5, mean=1.0), sensors)
    values = np.array([1.1, 0.6, 0.7])

    def residuals(u):
        increments = u[1:] - (np.sqrt(1 + 2 * u[:-1]) - 1)
        return np.concatenate([[(u[0] - 1) / 0.5], increments / 0.1, (u[1:] - values) / 0.05])

    best = optimize.least_squares(residuals, np.ones(4), "3-point", xtol=1e-14, ftol=1e-15)
    readings = oed.Readings(values, [0, 0, 0], [0.5, 1.0, 1.5])
    found = oed.estimate(problem, readings, times=[0, 0.5, 1, 1.5], dynamics_std=0.1)
    close(found.states[:, 0], best.x, 1e-6)
    std = oed.infer(problem, readings, dynamics_std=0.1).std
    close(std**2, np.linalg.inv(best.jac.T @ best.jac)[0, :1], 1e-6)


@pytest.mark.parametrize(("has_prior", "noise"), [(True, 3.0), (True, 1e-4), (False, 0.3)])
def test_l1_finds_a_penalty_for_the_size_of_a_survey(has_prior, noise):
    dense = Dense.random(1, n=60, times=1, size=12, goal=0, prior=has_prior, noise=noise)
    design = oed.select(dense.reduced(), 30, method="l1", penalty="budget")
    weights, penalty = design.details["relaxed_weights"], design.details["penalty"]
    assert 30 <= np.count_nonzero(weights) <= 33
    assert len(design.names) == 30
    # Each weight that is free to move is worth just its penalty.
    support, free = np.flatnonzero(weights), (weights > 0) & (weights < 1)
    rows = dense.forward[:, 0] / dense.noise[:, None]
    worth = ((rows @ dense.covariance(support, weights[support])) ** 2).sum(axis=1)
    assert worth[free] == pytest.approx(np.full(free.sum(), penalty), rel=1e-2)
    assert (worth[weights == 0] <= 1.01 * penalty).all()


def test_the_tomography_demos_transport_moves_mass_at_the_darcy_speed():
    demo = runpy.run_path(str(Path(__file__).parents[2] / "demos" / "tomography_transport.py"))
    edges = np.linspace(0, 100, 11), np.linspace(0, 400, 41)
    velocity = demo["darcy_velocity"](edges, (50, 0), (50, 400), 150)
    step = demo["transport_matrix"](edges, velocity, 25, (50, 400), 6, substeps=100)
    depths = np.tile(np.arange(5.0, 400, 10), 10)
    middle = np.abs(depths - 180) < 30
    assert step.sum(axis=0)[middle] == pytest.approx(1.0)
    assert (depths @ step - depths)[middle] == pytest.approx(150 / 100 * 25, rel=1e-3)
    assert step.sum(axis=0)[5 * 40 + 38] == 0  # just above the sink


def test_bad_monitors_are_refused():
    problem = problem_of(problems.initial_state, 1)
    readings = oed.simulate(problem)
    for options, message in [
        ({"threshold": 1.0}, "below 1"),
        ({"probes": 0}, "probes"),
        ({"function": np.zeros_like}, "no change to monitor"),
        ({"function": lambda change: change[:2]}, "list of 13"),
        ({"function": lambda change: -np.abs(change)}, "zero or more"),
    ]:
        with pytest.raises(oed.InputError, match=message):
            oed.next_survey(problem, readings, monitor=oed.Monitor(**options))
