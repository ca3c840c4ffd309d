import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from dense import Dense, resolved_log_det
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import oed
from oed.design.criteria import Criterion

seeds = st.integers(0, 10**6)


def test_a_case_worked_by_hand():
    # m ~ N(0, diag(4, 1)); one reading of m1 + m2 with variance 1; the goal is m1.
    # Its posterior variance is 4 - 4^2 / (4 + 1 + 1) = 4/3.
    reduced = oed.ReducedModel.from_arrays(
        [[1, 1]], noise_std=1, prior_covariance=np.diag([4, 1]), goal=[[1, 0]]
    )
    a, d = (oed.evaluate(reduced, [0], criterion=name) for name in "AD")
    assert (a.value, a.prior_value, a.goal_std[0] ** 2) == pytest.approx((4 / 3, 4, 4 / 3))
    assert (d.value, d.prior_value) == pytest.approx((np.log(1 / 3), 0))


@given(seeds, st.sampled_from("AD"), st.sampled_from([0, 1, 3]), st.booleans(), st.booleans())
def test_values_match_dense_algebra(seed, name, goal, prior, correlated):
    dense = Dense.random(
        seed, goal=goal, prior=prior, length=0.4 * correlated, lag=1.5 * correlated
    )
    design = oed.evaluate(dense.reduced(), [0, 2, 3, 5], criterion=name)
    assert design.value == pytest.approx(dense.value(name, [0, 2, 3, 5]), rel=1e-8)
    assert design.goal_std**2 == pytest.approx(np.diag(dense.covariance([0, 2, 3, 5])), rel=1e-8)


@given(seeds, st.sampled_from("AD"), st.sampled_from([0, 2]), st.booleans())
def test_derivatives_in_the_weights_match_finite_differences(seed, name, goal, prior):
    dense = Dense.random(seed, goal=goal, prior=prior)
    criterion = Criterion.of(dense.reduced(), name)
    weights, direction = np.random.default_rng(seed).uniform(0.2, 1, (2, 7))
    values = [dense.value(name, range(7), weights + step * direction) for step in (-1e-5, 1e-5)]
    gradients = [criterion.value_and_gradient(weights + s * direction)[1] for s in (-1e-5, 0, 1e-5)]
    assert gradients[1] @ direction == pytest.approx(np.diff(values)[0] / 2e-5, rel=1e-6)
    roots = criterion.roots(range(7), weights)
    curvature = criterion.curvature_at(roots, direction)
    for product in (criterion.hessian_at(roots) @ direction, curvature):
        assert product == pytest.approx((gradients[2] - gradients[0]) / 2e-5, rel=1e-5, abs=1e-9)


@pytest.mark.parametrize("noise", [1e-3, 1e-7, 1e-11])
def test_redundant_and_nearly_exact_readings_keep_their_digits(noise):
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 6)))[0]
    forward = np.vstack([turn[0], turn[0], turn[0], turn[1]])
    reduced = oed.ReducedModel.from_arrays(
        forward, noise_std=noise, prior_root=np.eye(6), goal=turn[:1]
    )
    exact = 1 / (1 + 3 / noise**2)
    assert oed.evaluate(reduced, [0, 1, 2]).value == pytest.approx(exact, rel=1e-6, abs=0)
    best = oed.select(reduced, 3)
    assert best.indices.tolist() == [0, 1, 2]
    assert best.value == pytest.approx(exact, rel=1e-6, abs=0)


@pytest.mark.parametrize("resolution", [None, 0.5])
def test_d_of_a_singular_goal_follows_the_resolution(resolution):
    dense = Dense.random(1, size=6, goal=3)
    dense.goal = np.vstack([dense.goal, dense.goal[:2] + 1e-6, 1e-2 * np.ones((1, 6))])
    reduced = dense.reduced()
    reduced = replace(reduced, target=reduced.target.weighted(None, resolution))
    expected = resolved_log_det(dense.covariance([]), dense.covariance([1, 4]), resolution)
    assert oed.evaluate(reduced, [1, 4], criterion="D").value == pytest.approx(expected, rel=1e-6)


def test_with_no_prior_too_few_sensors_have_no_value():
    reduced = Dense.random(0, times=1, prior=False).reduced()
    design = oed.evaluate(reduced, [0, 1])
    assert (design.value, design.prior_value) == (None, None)
    with pytest.raises(oed.InputError, match="do not determine"):
        oed.select(reduced, 2)


def test_with_no_prior_a_goal_can_be_determined_before_the_unknown():
    forward = [[2e6, 0, 0], [0, 1e-6, 0], [1, 1, 1]]
    reduced = oed.ReducedModel.from_arrays(forward, noise_std=1, goal=[[1e6, 0, 0]])
    assert oed.evaluate(reduced, [0]).value == pytest.approx(0.25)


@pytest.mark.parametrize("name", "AD")
@pytest.mark.parametrize("prior", [True, False])
def test_past_readings_count_like_sensors(name, prior):
    dense = Dense.random(3, prior=prior)
    taken = oed.Readings(np.zeros(6), [0, 0, 1, 1, 2, 2], times=[1, 2] * 3)
    design = oed.evaluate(dense.reduced().given(taken), [1, 4], criterion=name)
    assert design.prior_value == pytest.approx(dense.value(name, [0, 1, 2]))
    assert design.value == pytest.approx(dense.value(name, [0, 1, 2, 1, 4]))


def test_operators_serve_as_well_as_arrays():
    rng = np.random.default_rng(0)
    forward, std = rng.standard_normal((4, 4200)), rng.uniform(0.5, 1, 4200)
    reduced = oed.ReducedModel.from_arrays(
        aslinearoperator(forward), noise_std=0.1, prior_root=aslinearoperator(sparse.diags(std))
    )
    link = forward * std**2
    gain = np.trace(np.linalg.solve(link @ forward.T + 0.01 * np.eye(4), link @ link.T))
    assert oed.evaluate(reduced, range(4)).value == pytest.approx(std @ std - gain, rel=1e-12)


def test_design_needs_no_solver_stack():
    script = """
import sys
sys.modules.update(dict.fromkeys(["dolfinx", "petsc4py", "slepc4py", "mpi4py", "ufl", "basix"]))
import numpy as np, oed
reduced = oed.ReducedModel.from_arrays(np.eye(3), noise_std=[3, 1, 2], prior_root=np.eye(3))
assert oed.select(reduced, 1).names == ("2",) and oed.weigh(reduced, total_weight=1).proven
oed.place, oed.sensitivity
"""
    subprocess.run([sys.executable, "-c", script], check=True)
