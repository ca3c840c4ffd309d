"""The three routes against dense algebra and against each other."""

import numpy as np
import problems
import pytest
from dense import resolved_log_det
from problems import bilaplacian_covariance, dense_twin, dx, problem_of, unit_mesh

import oed

PRIOR = oed.BiLaplacianPrior(gamma=0.3, delta=2.0, mean=0.2)


def twin_of(problem):
    return dense_twin(problem, bilaplacian_covariance(problem.model.unknown, 0.3, 2.0))


@pytest.mark.parametrize("route", ["exact", "low-rank", "matrix-free"])
@pytest.mark.parametrize("make", [problems.source, problems.initial_state, problems.reaction])
def test_value_and_gradient_match_dense_algebra(make, route):
    problem = problem_of(make, prior=PRIOR)
    twin, model = twin_of(problem), oed.reduce(problem, route=route, tolerance=1e-10)
    weights, everyone = np.random.default_rng(0).uniform(0.1, 1, 6), range(6)

    def expected(criterion, weights):
        if criterion == "A":
            return twin.value("A", everyone, weights)
        return resolved_log_det(twin.covariance([]), twin.covariance(everyone, weights))

    for criterion in "AD":
        value, gradient = oed.value_and_gradient(model, weights, criterion)
        moves = 1e-4 * np.eye(6)
        slopes = [
            expected(criterion, weights + d) - expected(criterion, weights - d) for d in moves
        ]
        assert value == pytest.approx(expected(criterion, weights), rel=1e-6)
        np.testing.assert_allclose(gradient, np.array(slopes) / 2e-4, atol=1e-5 * -gradient.min())


@pytest.mark.parametrize("route", ["exact", "low-rank"])
@pytest.mark.parametrize("count", [6, 40])
def test_a_field_goal_is_measured_in_l2(count, route):
    problem = problem_of(problems.initial_state, prior=PRIOR, goal=None, count=count)
    twin, reduced = twin_of(problem), oed.reduce(problem, route=route)
    for criterion in "AD":
        design = oed.evaluate(reduced, [1, 4], criterion=criterion)
        assert design.value == pytest.approx(twin.value(criterion, [1, 4]), rel=1e-8)


def test_the_exact_route_takes_the_cheaper_way():
    few, many = (problem_of(problems.source, prior=PRIOR, count=count) for count in (6, 200))
    assert oed.reduce(few).solves < 30
    reduced = oed.reduce(many)
    assert reduced.solves < 60
    assert oed.evaluate(reduced, [7, 99]).value == pytest.approx(
        twin_of(many).value("A", [7, 99]), 1e-7
    )


def test_one_sweep_serves_all_reading_times():
    def solves(times):
        return oed.reduce(
            problem_of(problems.initial_state, domain=unit_mesh(2, 8), times=times)
        ).solves

    # Each further time costs two solves with the prior for each of six sensors, and no sweep.
    assert solves([0.1, 0.2, 0.3, 0.4]) - solves([0.4]) == 3 * 2 * 6


def test_a_large_field_has_its_trace_estimated_with_an_honest_error(monkeypatch):
    problem = problem_of(problems.source, prior=PRIOR, goal=None, domain=unit_mesh(2, 24))
    exact = oed.reduce(problem).target
    monkeypatch.setattr("oed.reduction.fields.EXACT_NODES", 10)
    estimated = oed.reduce(problem).target
    assert exact.trace_error == 0 < estimated.trace_error < 0.01 * exact.unseen_trace
    assert abs(estimated.unseen_trace - exact.unseen_trace) < 4 * estimated.trace_error


def test_nearly_free_and_redundant_readings_leave_no_negative_variance():
    V = problems.lagrange(unit_mesh(2, 8))
    points = np.array([[0.3, 0.4], [0.3, 0.4], [0.3, 0.4 + 1e-9], [0.7, 0.6]])
    sensors = oed.PointSensors(points, noise_std=1e-10)
    reduced = oed.reduce(
        oed.Problem(problems.source(V), PRIOR, sensors, oed.PointGoal(points[::3]))
    )
    np.testing.assert_allclose(
        oed.evaluate(reduced, [0, 1, 3]).goal_std, [2**-0.5 * 1e-10, 1e-10], 1e-3
    )


@pytest.mark.parametrize("preconditioner", ["prior", "low-rank"])
def test_both_forms_of_the_d_gradient_agree(preconditioner):
    goal = oed.IntegralGoal([lambda u, m: u * dx, lambda u, m: 1e6 * m**2 * dx])
    problem, weights = problem_of(problems.initial_state, goal=goal), np.linspace(0, 1, 6)
    model = oed.reduce(problem, route="matrix-free", preconditioner=preconditioner)
    value, gradient = oed.value_and_gradient(oed.reduce(problem), weights, "D")
    for form in (1, 2):
        found = model.value_and_gradient(weights, "D", form)
        assert found[0] == pytest.approx(value, rel=1e-7)
        np.testing.assert_allclose(found[1], gradient, rtol=1e-6)


def test_matrix_free_serves_l1_and_refuses_search():
    problem = problem_of(problems.source)
    model, reduced = oed.reduce(problem, route="matrix-free"), oed.reduce(problem)
    penalty = 0.02 * oed.evaluate(reduced, []).value
    designs = [oed.select(each, 2, method="l1", penalty=penalty) for each in (model, reduced)]
    assert designs[0].names == designs[1].names
    assert designs[0].value == pytest.approx(designs[1].value, rel=1e-7)
    with pytest.raises(oed.InputError, match="matrix-free"):
        oed.select(model, 2)


def on_nodes(cells, goal=None):
    model = problems.initial_state(problems.lagrange(unit_mesh(2, cells)))
    sensors = oed.NodeSensors(times=[0.3, 0.5], noise_std=0.05)
    return oed.Problem(model, PRIOR, sensors, goal or oed.PointGoal(problems.sites(2, 3), 0.6))


@pytest.mark.parametrize("criterion", "AD")
@pytest.mark.parametrize("goal", [None, oed.UnknownGoal()])
def test_low_rank_is_within_its_stated_error(goal, criterion):
    problem = on_nodes(20, goal)
    reduced = oed.reduce(problem, route="low-rank", tolerance=1e-4, budget=3, criterion=criterion)
    design = oed.select(reduced, 3, criterion=criterion, method="greedy")
    exact = oed.evaluate(oed.reduce(problem, route="exact"), design.names, criterion=criterion)
    assert reduced.G.shape[2] < 200
    assert abs(design.value - exact.value) <= design.error <= 1e-4 * abs(design.value)
    assert design.bound_scope == "estimated"
    assert not design.proven


def test_low_rank_solves_follow_the_rank_and_auto_takes_them():
    coarse = oed.reduce(on_nodes(20), route="low-rank", tolerance=1e-3, budget=3)
    fine = oed.reduce(on_nodes(50), tolerance=1e-3, budget=3)
    assert fine.route == "low-rank"
    assert fine.solves <= 1.1 * coarse.solves


def test_a_flat_spectrum_is_reported(caplog):
    V = problems.lagrange(unit_mesh(1, 150))
    model = oed.SteadyModel(lambda u, m, v: (u - m) * v * dx, V, V)
    problem = oed.Problem(model, oed.NormalPrior(std=1), oed.NodeSensors(noise_std=0.1))
    oed.reduce(problem, route="low-rank")
    assert "does not decay" in caplog.text


@pytest.mark.parametrize("dimension", [1, 2])
def test_std_and_correlation_length_are_those_of_the_matern_field(dimension):
    V = problems.lagrange(unit_mesh(dimension, 60), 2)
    model = oed.SteadyModel(lambda u, m, v: (u - m) * v * dx, V, V)
    points = np.array([[0.4, 0.5], [0.6, 0.5]])[:, :dimension]
    prior = oed.BiLaplacianPrior(std=3.0, correlation_length=0.2)
    rows = oed.reduce(
        oed.Problem(model, prior, oed.PointSensors(points, noise_std=1), oed.PointGoal(points))
    ).G[:, 0]
    assert np.linalg.norm(rows[0]) == pytest.approx(3.0, rel=2e-3)
    assert rows[0] @ rows[1] / 9 == pytest.approx(0.1397, abs=1e-3)


def test_bayes_risk_and_information_gain_by_monte_carlo():
    """Theorems 3.1 and 3.3 of Attia, Alexanderian and Saibaba."""
    problem, chosen, count = (
        problem_of(problems.initial_state, prior=PRIOR, noise_std=0.1),
        [0, 3],
        200_000,
    )
    twin, reduced, rng = twin_of(problem), oed.reduce(problem), np.random.default_rng(0)
    rows = twin.forward[chosen].reshape(4, -1)
    truths = np.linalg.cholesky(twin.prior) @ rng.standard_normal((len(twin.prior), count))
    readings = rows @ truths + 0.1 * rng.standard_normal((4, count))
    gain = twin.prior @ rows.T @ np.linalg.inv(rows @ twin.prior @ rows.T + 0.01 * np.eye(4))
    means, before, after = twin.goal @ gain @ readings, twin.covariance([]), twin.covariance(chosen)
    risks = ((means - twin.goal @ truths) ** 2).sum(axis=0)
    ratio = np.linalg.solve(before, after)
    shifts = (means * np.linalg.solve(before, means)).sum(axis=0)
    divergences = (np.trace(ratio) - 3 - np.linalg.slogdet(ratio)[1] + shifts) / 2
    for criterion, samples in (("A", risks), ("D", -2 * divergences)):
        value = oed.evaluate(reduced, chosen, criterion=criterion).value
        assert abs(value - samples.mean()) < 4 * samples.std() / np.sqrt(count) < 0.02 * abs(value)
