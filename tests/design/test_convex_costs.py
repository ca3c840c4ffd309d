"""Convex costs of the total weight, moving sensors, and the bound and the clock of l1."""

import itertools
import time

import numpy as np
import pytest
import thesis_problems
from scipy import optimize

import oed
from oed.design.weights.movement import position_sensitivity

FORWARD = np.random.default_rng(0).standard_normal((8, 3))


def dense(weights, criterion="A", rows=FORWARD, prior=1.0):
    covariance = np.linalg.inv(prior * np.eye(rows.shape[1]) + rows.T * weights @ rows)
    return np.trace(covariance) if criterion == "A" else np.linalg.slogdet(covariance)[1]


@pytest.mark.parametrize("criterion", "AD")
@pytest.mark.parametrize(
    ("cost", "limit"),
    [
        (lambda total: 0.05 * total**2, 100),
        (lambda total: np.expm1(total / 3), 100),
        (lambda total: 0.01 * total if total <= 2 else np.inf, 2),
        (lambda total: 5 * max(total - 1.5, 0), 1.5),
    ],
)
def test_a_convex_cost_meets_a_general_optimiser(cost, limit, criterion):
    reduced = oed.ReducedModel.from_arrays(FORWARD, prior_root=np.eye(3), noise_std=1)
    design = oed.weigh(reduced, cost=cost, criterion=criterion)
    best = optimize.minimize(
        lambda w: dense(w, criterion) + cost(min(w.sum(), limit - 1e-12)) * (limit > 1.5),
        np.full(8, 0.1), bounds=[(0, None)] * 8, tol=1e-14,
        constraints=optimize.LinearConstraint(np.ones(8), ub=limit),
    )  # fmt: skip
    assert design.objective == pytest.approx(best.fun, rel=2e-6)
    assert best.fun - 1e-5 <= design.bound <= best.fun + 1e-8


def test_a_power_of_the_total_has_a_closed_form_and_a_concave_cost_is_refused():
    one = oed.ReducedModel.from_arrays([[1.0]], noise_std=1)
    design = oed.weigh(one, penalty=4, penalty_power=2)  # 1 / w + 4 w²
    assert (design.weights[0], design.objective) == pytest.approx((0.5, 3.0), rel=1e-6)
    with pytest.raises(oed.InputError, match="convex"):
        oed.weigh(one, cost=np.sqrt)


def readings(points, a):
    x, y = points.T
    return np.column_stack(
        [x * np.exp(-a * x) * np.sin(2 * y), y * np.exp(-4 * y - (x - 1) ** 2) * 3]
    )


@pytest.mark.parametrize("to", ["penalty", "total_weight", "prior", "model"])
def test_sensors_move_as_the_optimum_of_the_smooth_problem_does(to):
    """The second sensor would be best at x = 1, so it stays on the edge x = 0.9."""
    grid = np.array(list(itertools.product(np.linspace(0, 0.9, 46), np.linspace(0, 1.2, 61))))

    def model(a):
        rows = readings(grid, a)
        return oed.ReducedModel.from_arrays(
            rows, prior_root=3 * np.eye(2), noise_std=1, positions=grid
        )

    form = {"total_weight": 9.0} if to == "total_weight" else {"penalty": 0.2}
    design = oed.weigh(model(2.5), merge_distance=0.1, **form)
    found = position_sensitivity(model(2.5), design, model(2.5001) if to == "model" else to, 1e-4)

    def optimum(change):
        a, spread, price, total = np.array([2.5, np.log(3), 0.2, 9.0]) + change * (
            np.array(["model", "prior", "penalty", "total_weight"]) == to
        )

        def objective(v):
            weights = v[:2] * (total / v[:2].sum() if to == "total_weight" else 1)
            rows = readings(np.array([v[2:4], [0.9, v[4]]]), a)
            cost = (v[:2].sum() - total) ** 2 if to == "total_weight" else price * weights.sum()
            return dense(weights, "A", rows, np.exp(-2 * spread)) + cost

        start = np.delete(np.append(design.weights, design.positions), 4)
        best = optimize.root(
            lambda v: [objective(v + 1e-20j * e).imag * 1e20 for e in np.eye(5)], start, tol=1e-13
        ).x
        return np.array([objective(best), *np.insert(best, 4, 0.9)])

    expected = (optimum(1e-4) - optimum(-1e-4)) / 2e-4
    assert design.positions[1, 0] == 0.9
    assert found.objective == pytest.approx(expected[0], rel=1e-3)
    assert found.weights == pytest.approx(expected[1:3], rel=2e-3)
    moves = expected[3:]
    assert found.positions.ravel() == pytest.approx(moves, abs=5e-3 * np.abs(moves).max())


def test_sensors_on_a_mesh_move_as_on_a_finer_one():
    rates = []
    for level in (5, 6):
        reduced = oed.reduce(thesis_problems.two_sources(level))
        goal = reduced.weighted([1.0001, 1])
        design = oed.weigh(reduced, penalty=1, merge_distance=thesis_problems.merge_distance(level))
        rates.append(position_sensitivity(reduced, design, goal, 1e-4).positions)
    assert np.abs(rates[1]).max() > 1e-3
    assert rates[0] == pytest.approx(rates[1], abs=0.05 * np.abs(rates[1]).max())


@pytest.mark.parametrize("criterion", "AD")
@pytest.mark.parametrize("rules", [{}, {"required": [1]}, {"max_cost": 2.5}])
def test_l1_gives_the_bound_of_the_convex_relaxation(criterion, rules):
    costs = np.linspace(0.5, 2, 8)
    reduced = oed.ReducedModel.from_arrays(FORWARD, prior_root=np.eye(3), noise_std=1, costs=costs)
    design = oed.select(reduced, 3, criterion=criterion, method="l1", penalty=0.1, **rules)
    allowed = [
        weights
        for weights in map(np.array, itertools.product((0, 1), repeat=8))
        if weights.sum() <= 3 and weights @ costs <= rules.get("max_cost", 99)
        if weights[rules.get("required", [])].all()
    ]
    assert design.bound <= min(dense(weights, criterion) for weights in allowed)
    relaxed = optimize.minimize(
        dense, np.full(8, 0.3), (criterion,), bounds=[(0, 1)] * 8,
        constraints=optimize.LinearConstraint(np.ones(8), ub=3),
    )  # fmt: skip
    assert design.bound >= relaxed.fun - 0.02 * abs(relaxed.fun)


def test_l1_stops_a_slow_model_on_time(caplog, monkeypatch):
    reduced = oed.ReducedModel.from_arrays(FORWARD, prior_root=np.eye(3), noise_std=1)
    clock = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])

    class Slow:
        candidates = reduced.candidates

        def value_and_gradient(self, weights, criterion):
            clock[0] += 1
            return oed.value_and_gradient(reduced, weights, criterion)

        def describe(self, chosen, weights, criterion):
            clock[0] += 2
            return oed.evaluate(reduced, chosen, weights, criterion)

    design = oed.select(Slow(), 3, method="l1", time_limit=20)
    assert 15 <= clock[0] <= 20
    assert "time_limit ended" in caplog.text
    assert len(design.names) == 3
    assert design.bound <= oed.select(reduced, 3).value
