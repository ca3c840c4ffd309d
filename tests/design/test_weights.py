from dataclasses import replace

import numpy as np
import pytest
from dense import Dense
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog, minimize

import oed

x = np.linspace(-1, 1, 201)
quadratic = oed.ReducedModel.from_arrays(np.vander(x, 3), noise_std=1, positions=x)


def test_classical_designs_for_quadratic_regression():
    a, d = (oed.weigh(quadratic, total_weight=1, criterion=name) for name in "AD")
    assert a.positions.ravel() == pytest.approx([-1, 0, 1])
    assert a.weights == pytest.approx([1 / 4, 1 / 2, 1 / 4])
    assert d.weights == pytest.approx([1 / 3] * 3)
    assert (a.value, d.value) == pytest.approx((8, np.log(27 / 4)))
    assert a.proven
    assert d.proven


@settings(max_examples=60)
@given(
    st.integers(0, 10**6), st.sampled_from("AD"), st.booleans(), st.sampled_from([1e-3, 0.3, 50])
)
def test_pdap_meets_a_general_optimiser(seed, name, prior, penalty):
    dense = Dense.random(seed, n=9, size=4, goal=2 * prior, prior=prior)
    design = oed.weigh(dense.reduced(), penalty=penalty, criterion=name)

    def objective(weights):
        return dense.value(name, range(9), weights) + penalty * weights.sum()

    other = minimize(objective, np.ones(9), bounds=[(1e-9, None)] * 9).fun
    own = dense.value(name, design.indices, design.weights) + penalty * design.weights.sum()
    assert design.objective == pytest.approx(own, rel=1e-9, abs=1e-12)
    assert design.bound <= design.objective <= other + 1e-9 * abs(other)
    assert design.objective - design.bound <= 1e-9 * abs(other) + 1e-12
    if len(design.weights):
        same = oed.weigh(dense.reduced(), total_weight=design.weights.sum(), criterion=name)
        assert same.value == pytest.approx(design.value, rel=1e-8)
        assert same.proven


@pytest.mark.parametrize("name", "AD")
@pytest.mark.parametrize(
    ("method", "form", "accuracy"),
    [
        ("conditional-gradient", "penalty", 1e-2),
        ("spinat", "penalty", 1e-2),
        ("path-following", "penalty", 1e-8),
        ("fedorov-wynn", "total_weight", 1e-2),
        ("accelerated-fedorov-wynn", "total_weight", 1e-9),
    ],
)
def test_other_methods_close_in_with_a_valid_bound(method, form, accuracy, name):
    best = oed.weigh(quadratic, criterion=name, **{form: 2.0}).objective
    design = oed.weigh(quadratic, criterion=name, method=method, max_iterations=500, **{form: 2.0})
    assert design.bound <= best + 1e-12
    assert best - 1e-12 <= design.objective <= best + accuracy * max(abs(best), 1)


@pytest.mark.parametrize("method", ["pdap", "conditional-gradient", "spinat", "path-following"])
@pytest.mark.parametrize("penalty", [1.0, 5.0])
def test_a_penalty_that_only_the_best_point_or_none_can_pay(method, penalty):
    """With one parameter, the weight w on a reading g minimises 1 / (1 + g^2 w) + penalty w."""
    reduced = oed.ReducedModel.from_arrays(2 * x[:, None] ** 8, noise_std=1, prior_covariance=[[1]])
    weight = max(2 / np.sqrt(penalty) - 1, 0) / 4
    design = oed.weigh(reduced, penalty=penalty, method=method, max_iterations=200)
    assert design.objective == pytest.approx(1 / (1 + 4 * weight) + penalty * weight, rel=1e-8)


def test_point_removal_keeps_the_support_small_and_the_value():
    bent = oed.ReducedModel.from_arrays(np.vander(x, 3) / (1 + 9 * x**4)[:, None], noise_std=1)
    plain, thinned = (
        oed.weigh(
            bent, penalty=1, method="conditional-gradient", max_iterations=60, remove_points=flag
        )
        for flag in (False, True)
    )
    assert len(thinned.names) <= 5 < len(plain.names)  # five moments fix the information
    assert thinned.objective == pytest.approx(plain.objective, rel=1e-2)


@pytest.mark.parametrize("goal", [[0, 1, 0], [0.333**2, 0.333, 1], [0.25, 0.5, 1], [4, 2, 1]])
def test_an_optimum_with_singular_information_meets_elfvings_programme(goal):
    forward = np.vander(x, 3)
    reduced = oed.ReducedModel.from_arrays(forward, noise_std=1, goal=[goal], positions=x)
    least = linprog(np.ones(402), A_eq=np.hstack([forward.T, -forward.T]), b_eq=goal).fun ** 2
    design = oed.weigh(reduced, total_weight=1)
    assert design.value == pytest.approx(least, rel=1e-8)
    assert least * (1 - 1e-6) <= design.bound <= least * (1 + 1e-12)


def test_candidates_that_cannot_determine_the_goal_are_refused():
    reduced = oed.ReducedModel.from_arrays([[1, 1], [2, 2]], noise_std=1)
    with pytest.raises(oed.InputError, match="singular"):
        oed.weigh(reduced, penalty=1)


@pytest.mark.parametrize("form", ["penalty", "total_weight"])
def test_sensitivities_match_solving_again(form):
    dense = Dense.random(3, n=9, size=4)
    reduced, step = dense.reduced(), 1e-6
    design = oed.weigh(reduced, **{form: 0.7})
    tilted = replace(
        dense, forward=dense.forward + step * Dense.random(4, n=9, size=4).forward
    ).reduced()
    wider = replace(dense, prior=dense.prior * np.exp(2 * step)).reduced()
    for to, moved in [
        (form, oed.weigh(reduced, **{form: 0.7 + step})),
        ("prior", oed.weigh(wider, **{form: 0.7})),
        (tilted, oed.weigh(tilted, **{form: 0.7})),
    ]:
        found = oed.sensitivity(reduced, design, to, step)
        assert found.objective == pytest.approx(
            (moved.objective - design.objective) / step, rel=1e-4
        )
        assert found.weights == pytest.approx((moved.weights - design.weights) / step, abs=1e-4)


def test_wasserstein_distance_of_a_shift_and_a_gain():
    a = oed.evaluate(quadratic, [0, 100], [1, 3])
    b = oed.evaluate(quadratic, [10, 100], [2, 6])
    assert oed.wasserstein_distance(a, b) == pytest.approx(0.25 * 0.1 + 4)


def test_confidence_ellipses_lie_at_the_right_mahalanobis_distance():
    dense = Dense.random(0)
    reduced = dense.reduced()
    outline = oed.confidence_ellipse(reduced, oed.evaluate(reduced, [1, 2]), level=0.5)
    distances = np.sum(outline * np.linalg.solve(dense.covariance([1, 2]), outline.T).T, axis=1)
    assert distances == pytest.approx(2 * np.log(2))
