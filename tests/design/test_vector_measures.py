"""Algorithms 8 to 11 of the thesis, against closed forms and other solvers."""

import numpy as np
import pytest
from scipy import optimize, special

from oed import InputError
from oed.design.weights.composite import minimise_composite
from oed.design.weights.vector_measures import sparse_measure


def sources(seed, m=8, n=12, d=2):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((m, n, d)), 3 * rng.standard_normal(m)


def test_with_the_identity_the_answer_is_soft_thresholding_of_each_vector():
    data = np.random.default_rng(0).standard_normal((6, 3))
    lengths = np.linalg.norm(data, axis=1, keepdims=True)
    found = sparse_measure(np.eye(18).reshape(18, 6, 3), data.ravel(), 1.2, tolerance=1e-12)
    np.testing.assert_allclose(found.point, data * np.maximum(1 - 1.2 / lengths, 0), atol=1e-6)
    assert 0 < np.count_nonzero(found.point[:, 0]) < 6


@pytest.mark.parametrize("seed", range(3))
def test_a_positive_measure_with_a_quadratic_cost_is_nonnegative_least_squares(seed):
    operator, data = sources(seed, d=1)
    stacked = np.vstack([operator[..., 0], np.full(12, np.sqrt(0.6))])
    expected, residual = optimize.nnls(stacked, np.append(data, 0))
    found = sparse_measure(operator[..., 0], data, lambda total: 0.3 * total**2, cone="positive")
    np.testing.assert_allclose(found.point, expected, atol=1e-4)
    assert found.objective - found.gap - 1e-9 <= residual**2 / 2 <= found.objective + 1e-9


def onto_wedge(vectors):
    """The cone |y| <= x."""
    edges = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    return np.maximum(vectors @ edges.T, 0) @ edges


@pytest.mark.parametrize(
    ("cost", "limit"), [(2.0, None), (0.0, 1.5), (lambda t: np.cosh(t) - 1, None), (0.5, 1.0)]
)
def test_vectors_in_a_cone_under_a_loss_that_is_not_quadratic(cost, limit):
    operator, data = sources(3, n=6)
    price = cost if callable(cost) else lambda total: cost * total

    def loss(state):
        return np.sqrt(1 + (state - data) ** 2).sum(), (state - data) / np.hypot(1, state - data)

    def polar(x):
        vectors = x[:6, None] * np.column_stack([np.cos(x[6:]), np.sin(x[6:])])
        return loss(np.tensordot(operator, vectors))[0] + price(x[:6].sum())

    bounds = [(0, None)] * 6 + [(-np.pi / 4, np.pi / 4)] * 6
    total = optimize.LinearConstraint(np.arange(12) < 6, ub=limit or 100)
    rng, options = np.random.default_rng(0), {"bounds": bounds, "constraints": total, "tol": 1e-13}
    best = min(optimize.minimize(polar, rng.random(12) - 0.3, **options).fun for _ in range(12))
    found = sparse_measure(operator, loss, cost, limit=limit, cone=onto_wedge)
    assert found.objective == pytest.approx(best, rel=1e-7)
    assert found.gap <= 1e-8 * best
    np.testing.assert_allclose(onto_wedge(found.point), found.point, atol=1e-12)


def test_conditional_gradient_is_slow_but_bounded_and_removal_keeps_it_sparse(caplog):
    x = np.linspace(0, 1, 200)
    blur = np.exp(-(((x - np.array([[0.1], [0.5], [0.9]])) / 0.4) ** 2))
    operator, data = np.dstack([blur, x * blur]), np.array([5.0, 9.0, 6.0])
    best = sparse_measure(operator, data, 0.5)
    plain, thinned = (
        sparse_measure(
            operator, data, 0.5, method="conditional-gradient", remove_points=r, max_iterations=60
        )
        for r in (False, True)
    )
    assert "stopped with a gap" in caplog.text
    assert len(best.history) < 20
    for run in (plain, thinned):
        assert run.objective - run.gap <= best.objective <= run.objective < 1.1 * best.objective
        assert (np.diff([step["objective"] for step in run.history]) <= 1e-12).all()
    counts = [np.count_nonzero(run.point.any(axis=1)) for run in (thinned, plain)]
    assert counts[0] <= 3 < counts[1]


def test_algorithm_8_with_a_cost_that_is_no_norm():
    """With the entropy on the simplex as g, v is a softmax, and the optimum is its fixed point."""
    matrix = np.random.default_rng(0).standard_normal((4, 5))

    def smooth(u):
        return np.sum((matrix @ u) ** 2) / 2, matrix.T @ matrix @ u

    def entropy(u):
        return -special.entr(u).sum()

    found = minimise_composite(
        smooth, entropy, lambda g: special.softmax(-g), np.eye(5)[0], tolerance=1e-13
    )
    root = optimize.fsolve(lambda u: u - special.softmax(-smooth(u)[1]), np.full(5, 0.2))
    np.testing.assert_allclose(found.point, root, atol=1e-6)


@pytest.mark.parametrize(
    ("cost", "message"), [(np.sqrt, "convex"), (0.0, "must grow"), (lambda t: np.nan, "number")]
)
def test_a_cost_that_gives_no_bound_is_refused(cost, message):
    with pytest.raises(InputError, match=message):
        sparse_measure(*sources(0), cost)
