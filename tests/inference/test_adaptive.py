"""Fohring and Haber's smoother (3.5), their monitors and their cooling, against dense algebra."""

import numpy as np
import problems
import pytest
import ufl
from problems import lagrange, unit_mesh
from scipy import linalg, optimize

import oed
from oed.inference.cooling import cool
from oed.inference.noisy import DynamicsNoise

N, STEPS, NOISE = 7, 3, 0.05
X = np.linspace(0, 1, N)
RNG = np.random.default_rng(0)
STEP = 0.7 * np.eye(N, k=-1) + 0.3 * np.eye(N) + 0.05 * RNG.standard_normal((N, N))
SEEN = RNG.random((5, N))
PRIOR = 0.3 * np.exp(-np.abs(X[:, None] - X) / 0.4)
NOISES = [0.04 * np.exp(-np.abs(X[:, None] - X) / 0.2), 0.01 * np.eye(N), np.diag(0.01 + X / 9)]
SITES, TIMES = np.array([0, 1, 2, 0, 3, 4, 1]), np.array([0, 0, 1, 1, 2, 2, 2])
READINGS = oed.Readings(1 + RNG.standard_normal(7), SITES, TIMES)
GENERAL = [oed.NormalPrior(covariance=NOISES[0]), 0.1, oed.NormalPrior(std=np.sqrt(0.01 + X / 9))]


@pytest.fixture(scope="module")
def problem():
    model = oed.MatrixModel(lagrange(unit_mesh(1, N - 1)), STEP)
    sensors = oed.MatrixSensors(SEEN, times=[STEPS], noise_std=NOISE)
    return oed.Problem(model, oed.NormalPrior(covariance=PRIOR, mean=0.2), sensors)


def reading(sites, times):
    pairs = zip(sites, times, strict=True)
    return np.array([np.kron(np.eye(STEPS + 1)[k], SEEN[i]) for i, k in pairs]) / NOISE


def dynamics(step=STEP, noises=NOISES):
    """The paper's T' Q^-1 T, on all the states."""
    T = np.kron(np.eye(STEPS, STEPS + 1, 1), np.eye(N)) - np.kron(np.eye(STEPS, STEPS + 1), step)
    return T.T @ np.linalg.inv(linalg.block_diag(*noises)) @ T


BACKGROUND = np.concatenate([np.linalg.matrix_power(STEP, k) @ np.full(N, 0.2) for k in range(4)])
ROWS = reading(SITES, TIMES)
MISFIT = READINGS.values / NOISE - ROWS @ BACKGROUND


def precision(every_state):
    regularised = np.diag([1, *[every_state] * STEPS])
    return dynamics() + np.kron(regularised, np.linalg.inv(PRIOR))


def smoothed(every_state, used=slice(None)):
    rows = ROWS[used]
    return np.linalg.solve(precision(every_state) + rows.T @ rows, rows.T @ MISFIT[used])


@pytest.mark.parametrize("every_state", [False, True])
def test_the_smoother_with_a_general_covariance(problem, every_state):
    noise = DynamicsNoise(GENERAL, every_state)
    found = oed.estimate(problem, READINGS, times=range(4), dynamics_std=noise)
    np.testing.assert_allclose(found.states.ravel(), BACKGROUND + smoothed(every_state), atol=1e-7)
    posterior = oed.infer(problem, READINGS, dynamics_std=noise)
    covariance = np.linalg.inv(precision(every_state) + ROWS.T @ ROWS)
    np.testing.assert_allclose(posterior.mean, found.states[0], atol=1e-7)
    np.testing.assert_allclose(posterior.std**2, np.diag(covariance)[:N], rtol=1e-7)


@pytest.mark.parametrize("route", ["exact", "low-rank", "matrix-free"])
@pytest.mark.parametrize("successive", [False, True])
def test_the_criterion_is_equation_3_8(problem, route, successive):
    change = smoothed(True) - successive * smoothed(True, TIMES < 2)
    lumped = np.tile(problems.mass(problem.model.state).sum(axis=1), STEPS + 1)
    rows = np.vstack([ROWS, np.sqrt([[0.3], [2.0]]) * reading([2, 4], [3, 3])])
    expected = (lumped * change**2) @ np.diag(np.linalg.inv(precision(True) + rows.T @ rows))
    monitor = oed.Monitor(function=np.square, successive=successive)
    model = oed.next_survey(
        problem, READINGS, monitor=monitor, dynamics_std=DynamicsNoise(GENERAL, True), route=route
    )
    assert oed.evaluate(model, [2, 4], [0.3, 2.0]).value == pytest.approx(expected, rel=1e-6)


def test_a_monitor_of_successive_estimates_of_the_unknown(problem):
    earlier = oed.Readings(READINGS.values[:4], SITES[:4], TIMES[:4])
    now, before = (oed.infer(problem, readings) for readings in (READINGS, earlier))
    lumped = problems.mass(problem.model.state).sum(axis=1)
    for successive in (True, earlier):
        monitor = oed.Monitor(function=np.square, successive=successive)
        value = oed.evaluate(oed.next_survey(problem, READINGS, monitor=monitor), []).value
        assert value == pytest.approx((lumped * (now.mean - before.mean) ** 2) @ now.std**2)


def variation(states, weight=2.0, smoothing=0.1):
    slopes = np.diff(states.reshape(-1, N)) * (N - 1)
    return weight * np.sqrt(slopes**2 + smoothing**2).sum() / (N - 1)


@pytest.mark.parametrize("every_state", [False, True])
def test_total_variation_of_the_states(problem, every_state):
    def cost(x):
        edges = variation(x if every_state else x[:N])
        return edges + (np.sum((ROWS @ x - MISFIT) ** 2) + x @ dynamics() @ x) / 2

    best = optimize.minimize(cost, smoothed(True), jac="cs", method="BFGS", tol=1e-9)
    options = {"regulariser": oed.TotalVariation(2.0, 0.1)}
    options["dynamics_std"] = DynamicsNoise(GENERAL, every_state)
    found = oed.estimate(problem, READINGS, times=range(4), **options).states.ravel()
    assert cost(found - BACKGROUND) == pytest.approx(best.fun, rel=1e-8)
    np.testing.assert_allclose(found, BACKGROUND + best.x, atol=2e-3)
    hessian = optimize.approx_fprime(
        best.x, lambda x: [cost(x + 1e-20j * e).imag * 1e20 for e in np.eye(len(x))], 1e-7
    )
    last = problem.with_goal(oed.PointGoal([[0.5]], time=3))
    std = oed.infer(last, READINGS, **options).goal_std
    assert std**2 == pytest.approx(np.linalg.inv(hessian)[3 * N + 3, 3 * N + 3], rel=1e-2)


def test_every_state_of_a_weak_form_with_a_fixed_end():
    V = lagrange(unit_mesh(1, N - 1))
    model = oed.TransientModel(
        lambda u, u_t, m, v: problems.diffusion(u, v, 0.1) + (u_t + u.dx(0)) * v * ufl.dx,
        V, V, initial=lambda m: m, time_step=1.0, dirichlet=[oed.Dirichlet(problems.left, 0.0)],
    )  # fmt: skip
    sensors = oed.MatrixSensors(SEEN, times=[STEPS], noise_std=NOISE)
    problem = oed.Problem(model, oed.NormalPrior(std=0.5), sensors)
    u, v, mass = ufl.TrialFunction(V), ufl.TestFunction(V), problems.mass(model.state)
    form = problems.diffusion(u, v, 0.1) + u.dx(0) * v * ufl.dx
    implicit, explicit = mass + problems.dense_matrix(form, model.state), mass.copy()
    implicit[0], explicit[0] = np.eye(N)[0], 0
    free = np.delete(np.arange(4 * N), [N, 2 * N, 3 * N])
    quadratic = (
        dynamics(np.linalg.solve(implicit, explicit), [0.01 * np.eye(N)] * 3) + ROWS.T @ ROWS
    )
    quadratic, load = quadratic[np.ix_(free, free)], (READINGS.values / NOISE @ ROWS)[free]
    options = {"times": range(4), "dynamics_std": DynamicsNoise(0.1, every_state=True)}
    linear = oed.estimate(problem, READINGS, **options).states.ravel()
    expected = np.linalg.solve(quadratic + 4 * np.eye(len(free)), load)
    np.testing.assert_allclose(linear[free], expected, atol=1e-7)

    def cost(x):
        return x @ quadratic @ x / 2 - load @ x + variation(np.eye(4 * N)[:, free] @ x)

    best = optimize.minimize(cost, expected, jac="cs", method="BFGS", tol=1e-9)
    edged = oed.estimate(problem, READINGS, regulariser=oed.TotalVariation(2.0, 0.1), **options)
    np.testing.assert_allclose(edged.states.ravel()[free], best.x, atol=2e-3)


def test_cooling_stops_at_the_first_fit(problem):
    rows = ROWS @ np.vstack([np.linalg.matrix_power(STEP, k) for k in range(4)])

    def covariance(alpha):
        return np.linalg.inv(alpha * np.linalg.inv(PRIOR) + rows.T @ rows)

    cooled = cool(problem, READINGS, start=10, ratio=5)
    fits = [np.mean((rows @ covariance(a) @ rows.T @ MISFIT - MISFIT) ** 2) for a in cooled.alphas]
    assert cooled.misfits == pytest.approx(fits, rel=1e-5)
    assert fits[-1] <= 1 < fits[-2]
    std = oed.infer(cooled.problem, READINGS).std
    assert std**2 == pytest.approx(np.diag(covariance(cooled.alpha)))
    edged = cool(problem, READINGS, regulariser=oed.TotalVariation(1.0, 0.1), start=10, ratio=5)
    residuals = oed.infer(problem, READINGS, regulariser=edged.regulariser).residuals
    assert np.mean(residuals**2) == pytest.approx(edged.misfits[-1])
    assert edged.misfits[-1] <= 1 < edged.misfits[-2]


def test_what_has_no_meaning_is_refused(problem):
    source = oed.MatrixModel(N, STEP, source=np.eye(N))
    driven = oed.Problem(source, oed.NormalPrior(std=1), problem.sensors)
    for subject, noise, message in [
        (driven, DynamicsNoise(0.1, every_state=True), "initial state"),
        (problem, DynamicsNoise([0.1, 0.1]), "3 are needed"),
        (problem, DynamicsNoise(oed.NoPrior()), "needs a covariance"),
    ]:
        with pytest.raises(oed.InputError, match=message):
            oed.infer(subject, READINGS, dynamics_std=noise)
    with pytest.raises(oed.ComputationError, match="times their noise"):
        cool(problem, oed.Readings([0, 1], [0, 0], [1, 1]), steps=3)
