"""Algorithms 1 and 2 with a field as the goal, and with instruments, against dense algebra."""

import numpy as np
import problems
import pytest
from problems import lagrange, sites, unit_mesh

import oed

N = 9
RNG = np.random.default_rng(0)
STEP, SEEN = RNG.random((N, N)) / 5, RNG.standard_normal((5, N))
X = np.linspace(0, 1, N)
PRIOR = np.exp(-np.abs(X[:, None] - X))


@pytest.mark.parametrize("route", ["matrix-free", "low-rank"])
@pytest.mark.parametrize("criterion", "AD")
@pytest.mark.parametrize("goal", ["field", "points"])
def test_instruments_existing_sensors_and_past_readings(goal, criterion, route):
    model = oed.MatrixModel(lagrange(unit_mesh(1, N - 1)), STEP)
    drift = oed.NoiseCorrelation(time=2.0)
    instruments = {
        "a": oed.MatrixSensors(SEEN[:3], times=[1, 2], noise_std=0.1, noise_correlation=drift),
        "b": oed.MatrixSensors(SEEN[3:], times=[0], noise_std=0.3, existing=["2"]),
    }
    target = oed.PointGoal(X[[2, 6]], time=0) if goal == "points" else None
    problem = oed.Problem(model, oed.NormalPrior(covariance=PRIOR), instruments, target)
    reduced = oed.next_survey(problem, oed.Readings([0.2], ["b:1"], [3]), route=route)
    correlation = 0.01 * np.exp(-np.array([[0, 0.5], [0.5, 0]]))
    pairs = [np.array([row @ STEP, row @ STEP @ STEP]) for row in SEEN[:3]]
    informations = [rows.T @ np.linalg.solve(correlation, rows) for rows in pairs]
    informations.append(np.outer(SEEN[3], SEEN[3]) / 0.09)
    known = np.array([SEEN[4], SEEN[3] @ np.linalg.matrix_power(STEP, 3)]) / 0.3
    Q = np.eye(N)[[2, 6]] if target else np.linalg.cholesky(problems.mass(model.state)).T

    def value(weights):
        precision = np.linalg.inv(PRIOR) + known.T @ known + np.tensordot(weights, informations, 1)
        after, before = (Q @ covariance @ Q.T for covariance in (np.linalg.inv(precision), PRIOR))
        return (
            np.trace(after)
            if criterion == "A"
            else np.log(np.linalg.det(after) / np.linalg.det(before))
        )

    weights = np.array([0.3, 0.0, 1.2, 0.7])
    found, gradient = oed.value_and_gradient(reduced, [*weights, 0], criterion)
    assert found == pytest.approx(value(weights), rel=1e-8)
    slopes = [value(weights + 1e-20j * unit).imag * 1e20 for unit in np.eye(4)]
    assert gradient == pytest.approx([*slopes, 0], rel=1e-7)
    design = oed.evaluate(reduced, ["a:2"], criterion=criterion)
    assert (design.value, design.prior_value) == pytest.approx(
        (value([0, 1, 0, 0]), value([0] * 4))
    )


def test_l1_bounds_every_subset_without_a_reduced_model():
    sensors = oed.PointSensors(sites(2), noise_std=0.01)
    prior = oed.BiLaplacianPrior(std=1, correlation_length=0.5)
    problem = oed.Problem(problems.source(lagrange(unit_mesh(2))), prior, sensors)
    free, exact = (oed.reduce(problem, route=route) for route in ("matrix-free", "exact"))
    design, twin = (oed.select(model, 2, method="l1", penalty=1e-3) for model in (free, exact))
    assert design.names == twin.names
    assert (design.value, design.bound) == pytest.approx((twin.value, twin.bound), rel=1e-4)
    assert 0.8 * design.value < design.bound <= oed.select(exact, 2).value
