"""Posteriors against dense algebra and independent optimisers."""

import logging
from functools import cache

import numpy as np
import problems
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import differences, lagrange, outputs, problem_of, sites, unit_mesh
from scipy import optimize, sparse

# isort: split
from dolfinx import fem, mesh

import oed

GAMMA, DELTA = 0.3, 2.0
SMOOTH = oed.BiLaplacianPrior(gamma=GAMMA, delta=DELTA, mean=0.2)


def covariance_of(problem):
    return problems.bilaplacian_covariance(problem.model.unknown, GAMMA, DELTA)


def conditioned(covariance, rows, noise, misfit):
    """The shift of the mean, and the posterior covariance."""
    gain = np.linalg.solve(rows @ covariance @ rows.T + noise, rows @ covariance).T
    return gain @ misfit, covariance - gain @ rows @ covariance


def close(found, expected, tolerance=1e-8):
    assert np.shape(found) == np.shape(expected)
    assert np.abs(found - expected).max() <= tolerance * np.abs(expected).max()


@cache
def everywhere(make):
    """A linear model read at 9 sites and all steps: readings and goal at m = 0, and their slope."""
    domain = unit_mesh(2)
    timed = {} if make is problems.source else {"times": 0.1 * np.arange(6)}
    problem = problem_of(make, prior=SMOOTH, count=9, domain=domain, **timed)
    return problem, outputs(problem, np.zeros(25)), differences(problem, step=1.0)


@settings(max_examples=30)
@given(
    st.sampled_from([problems.source, problems.initial_state, problems.varying_source]),
    st.integers(0, 10**6),
    st.sampled_from([(0, 0), (0.4, 0), (0, 0.2), (0.4, 0.2)]),
    st.sampled_from([3, 8, 40]),
)
def test_linear_posterior(make, seed, correlation, count):
    """Some readings, in any order, by name, index or place, off the candidates and their times."""
    whole, offset, slope = everywhere(make)
    rng, steps = np.random.default_rng(seed), 1 if whole.times is None else 6
    sensors = oed.PointSensors(
        sites(2, 6),
        noise_std=0.01,
        times=None if steps == 1 else [0.1, 0.3],
        noise_correlation=oed.NoiseCorrelation(*correlation),
    )
    problem = oed.Problem(whole.model, SMOOTH, sensors, whole.goal)
    picked = rng.permutation(9 * steps)[:count]
    site, step = np.divmod(picked, steps)
    points, times = sites(2, 9)[site], 0.1 * step
    where = [
        point if k >= 6 else [point, k, str(k + 1)][rng.integers(3)]
        for k, point in zip(site, points, strict=True)
    ]
    own = [rng.choice([None, 0.003, 0.05]) for _ in picked]
    std = np.array([value or 0.01 for value in own])
    noise = np.outer(std, std)
    for scale, at in zip(correlation, (points, times[:, None]), strict=True):
        gaps = np.linalg.norm(at[:, None] - at, axis=2)
        noise *= np.exp(-gaps / scale) if scale else gaps == 0
    covariance, rows, goal = covariance_of(problem), slope[picked], slope[-3:]
    truth = rng.multivariate_normal(np.full(25, 0.2), covariance)
    values = offset[picked] + rows @ truth + rng.multivariate_normal(0 * std, noise)
    misfit = values - offset[picked] - 0.2 * rows.sum(axis=1)
    shift, after = conditioned(covariance, rows, noise, misfit)

    readings = oed.Readings(values, where, None if steps == 1 else times, own)
    posterior = oed.infer(problem, readings)
    close(posterior.mean, 0.2 + shift)
    close(posterior.std, np.sqrt(np.diag(after)))
    close(posterior.goal_mean, offset[-3:] + goal @ (0.2 + shift))
    close(posterior.goal_std, np.sqrt(np.diag(goal @ after @ goal.T)))
    expected = misfit @ np.linalg.solve(rows @ covariance @ rows.T + noise, misfit)
    assert posterior.chi_square == pytest.approx(expected, rel=1e-8)
    close(oed.estimate(problem, readings).unknown, 0.2 + shift)


def matrix_problem(rows, prior, noise_std=0.1):
    size = rows.shape[1]
    sensors = oed.MatrixSensors(rows, noise_std=noise_std, times=[0])
    return oed.Problem(oed.MatrixModel(size, np.eye(size)), prior, sensors)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([1.0, 1e5]))
def test_vector_unknown_with_or_without_prior(seed, has_prior, units):
    rng = np.random.default_rng(seed)
    scale = units ** np.array([-1.0, 0, 0, 1])
    rows, root, mean = rng.standard_normal((7, 4)), rng.standard_normal((4, 6)), rng.random(4)
    prior = oed.NoPrior(mean=mean * scale)
    if has_prior:
        prior = oed.NormalPrior(covariance=root @ root.T * np.outer(scale, scale), mean=prior.mean)
    problem = matrix_problem(rows / scale, prior)
    readings = oed.simulate(problem, scale, seed=seed)
    after = np.linalg.inv(100 * rows.T @ rows + has_prior * np.linalg.inv(root @ root.T))
    expected = mean + 100 * after @ rows.T @ (readings.values - rows @ mean)
    posterior = oed.infer(problem, readings)
    for found in (posterior.mean, posterior.goal_mean, oed.estimate(problem, readings).unknown):
        close(found / scale, expected)
    for found in (posterior.std, posterior.goal_std):
        close(found / scale, np.sqrt(np.diag(after)))
    assert posterior.freedom == (7 if has_prior else 3)


@pytest.mark.parametrize("count", [4, 40])
def test_samples_have_the_posterior_covariance(count):
    problem = problem_of(problems.source, prior=SMOOTH, goal=None, count=count, noise_std=0.001)
    posterior = oed.infer(problem, oed.simulate(problem), samples=4000)
    rows = differences(problem, step=1.0)
    after = conditioned(covariance_of(problem), rows, 1e-6 * np.eye(count), np.zeros(count))[1]
    white = np.linalg.solve(np.linalg.cholesky(after), (posterior.samples - posterior.mean).T)
    assert np.abs(white @ white.T / 4000 - np.eye(25)).max() < 5 * np.sqrt(2 / 4000)
    assert posterior.goal_mean is None


def test_intervals_cover_simulated_truths():
    noise = oed.NoiseCorrelation(0.3, 0.2)
    problem = problem_of(problems.initial_state, prior=SMOOTH, noise_correlation=noise)
    goal_hits, field_hits, chi_squares = [], [], []
    for seed in range(200):
        truth = oed.draw_truth(problem, seed)
        posterior = oed.infer(problem, oed.simulate(problem, seed=seed), samples=0)
        error = outputs(problem, truth)[-3:] - posterior.goal_mean
        goal_hits.append(np.abs(error) < 1.96 * posterior.goal_std)
        field_hits.append(np.abs(truth - posterior.mean) < 1.96 * posterior.std)
        chi_squares.append(posterior.chi_square)
    assert np.mean(goal_hits) == pytest.approx(0.95, abs=0.025)
    assert np.mean(field_hits) == pytest.approx(0.95, abs=0.015)
    assert np.mean(chi_squares) == pytest.approx(12, abs=3 * np.sqrt(24 / 200))


@pytest.mark.parametrize(
    ("make", "prior"),
    [
        (problems.conductivity, SMOOTH),
        (problems.reaction, SMOOTH),
        (problems.vector_unknown, oed.NormalPrior(std=0.5, mean=[0.5, 1.0, 0.4])),
        (problems.vector_unknown, oed.NoPrior(mean=[0.5, 1.0, 0.4])),
    ],
)
def test_nonlinear_map_point_and_laplace(make, prior):
    problem = problem_of(make, prior=prior, domain=unit_mesh(1, 6), dimension=1, noise_std=0.002)
    size = problem.model.unknown.size
    mean = np.broadcast_to(prior.mean, size)
    covariance = covariance_of(problem) if prior is SMOOTH else 0.25 * np.eye(3)
    whiten = prior.informative * np.linalg.inv(np.linalg.cholesky(covariance))
    readings = oed.simulate(problem, mean + 0.5 * np.cos(np.arange(size)))

    def residuals(m):
        return np.append((outputs(problem, m)[:-3] - readings.values) / 0.002, whiten @ (m - mean))

    best = optimize.least_squares(residuals, mean, "3-point", xtol=1e-12, ftol=1e-14, gtol=None)
    after, goal = np.linalg.inv(best.jac.T @ best.jac), differences(problem, best.x)[-3:]
    posterior = oed.infer(problem, readings)
    close(posterior.mean, best.x, 1e-6)
    close(posterior.goal_mean, outputs(problem, best.x)[-3:], 1e-6)
    close(posterior.std, np.sqrt(np.diag(after)), 1e-5)
    close(posterior.goal_std, np.sqrt(np.diag(goal @ after @ goal.T)), 1e-5)
    assert posterior.chi_square == pytest.approx(2 * best.cost, rel=1e-8)


def test_line_search_reaches_a_distant_map_point():
    """The state goes as exp(-m), so a full first step would be thousands of units too long."""
    model = oed.SteadyModel(
        lambda u, m, v: problems.diffusion(u, v, ufl.exp(m[0])) - v * ufl.dx,
        lagrange(unit_mesh(1)),
        1,
        dirichlet=[oed.Dirichlet(problems.left)],
    )
    sensors = oed.PointSensors([1.0], noise_std=1e-6)
    problem = oed.Problem(model, oed.NormalPrior(std=10.0, mean=5.0), sensors)
    close(oed.infer(problem, oed.Readings([np.exp(3) / 2], ["1"])).mean, [-3.0])


@pytest.mark.parametrize("dense_work", [0, 1e9])
def test_precise_readings_take_few_steps(dense_work, monkeypatch):
    """With or without the preconditioner, the result is a stationary point that fits."""
    monkeypatch.setattr("oed.inference.estimate.MOST_STEPS", 20)
    monkeypatch.setattr("oed.inference.estimate.DENSE_WORK", dense_work)
    problem = problem_of(problems.conductivity, prior=SMOOTH, noise_std=1e-6)
    readings = oed.simulate(problem)
    found = oed.estimate(problem, readings).unknown
    rows = differences(problem, found)[:-3]
    misfit = readings.values - outputs(problem, found)[:-3] + rows @ (found - 0.2)
    close(
        found - 0.2, conditioned(covariance_of(problem), rows, 1e-12 * np.eye(6), misfit)[0], 1e-5
    )


def test_nonlinear_goal_of_a_linear_model():
    goal = oed.IntegralGoal(lambda u, m: (u**2 + ufl.exp(m)) * ufl.dx)
    problem = problem_of(problems.source, prior=SMOOTH, goal=goal, noise_std=1e-5)
    readings, rows = oed.simulate(problem), differences(problem, step=1.0)[:-1]
    misfit = readings.values - outputs(problem, np.full(25, 0.2))[:-1]
    shift, after = conditioned(covariance_of(problem), rows, 1e-10 * np.eye(6), misfit)
    posterior, slope = oed.infer(problem, readings), differences(problem, 0.2 + shift)[-1:]
    close(posterior.mean, 0.2 + shift)
    close(posterior.goal_mean, outputs(problem, 0.2 + shift)[-1:])
    close(posterior.goal_std, np.sqrt(slope @ after @ slope.T)[0], 1e-6)


@pytest.mark.parametrize("family", ["P1", "DG0"])
def test_total_variation_minimises_its_cost(family):
    if family == "P1":
        V, changes = lagrange(unit_mesh(1, 20)), np.diff(np.eye(21), axis=0)
        side, floor = 1.0, 0.05 / 20
    else:
        V = fem.functionspace(unit_mesh(2, 5, cell_type=mesh.CellType.quadrilateral), ("DG", 0))
        line, side, floor = np.diff(np.eye(5), axis=0), 0.2, 0.05 * np.hypot(0.2, 0.2)
        changes = np.vstack([np.kron(line, np.eye(5)), np.kron(np.eye(5), line)])
    x = oed.node_coordinates(V)
    rows = np.random.default_rng(0).random((12, len(x)))
    sensors = oed.MatrixSensors(rows, noise_std=0.05, times=[0])
    goal = oed.IntegralGoal(lambda u, m: m * ufl.dx)
    prior = oed.NormalPrior(std=1.0, mean=lambda x: x[0])
    problem = oed.Problem(oed.MatrixModel(V, sparse.eye_array(len(x))), prior, sensors, goal)
    truth = x[:, 0] + (x[:, 0] > 0.42)
    readings = oed.simulate(problem, truth)

    def sizes(m):
        return np.hypot(changes @ (m - x[:, 0]), floor)

    def cost(m):
        return 200 * np.sum((rows @ m - readings.values) ** 2) + 20 * side * sizes(m).sum()

    def gradient(m):
        edges = changes.T @ (changes @ (m - x[:, 0]) / sizes(m))
        return 400 * rows.T @ (rows @ m - readings.values) + 20 * side * edges

    def hessian(m):
        return 400 * rows.T @ rows + 20 * side * (changes.T * floor**2 / sizes(m) ** 3) @ changes

    best = optimize.minimize(cost, truth, method="trust-exact", jac=gradient, hess=hessian)
    posterior = oed.infer(problem, readings, regulariser=oed.TotalVariation(20, 0.05))
    assert cost(posterior.mean) == pytest.approx(best.fun, rel=1e-8)
    close(posterior.mean, best.x, 1e-4)
    integral = problems.mass(problem.model.unknown).sum(axis=0)
    close(posterior.goal_mean, [integral @ posterior.mean])
    close(
        posterior.goal_std, [np.sqrt(integral @ np.linalg.solve(hessian(best.x), integral))], 1e-3
    )
    smooth = oed.infer(problem, readings).mean
    assert np.linalg.norm(posterior.mean - truth) < 0.3 * np.linalg.norm(smooth - truth)


def test_total_variation_of_a_nonlinear_model_is_stationary():
    problem = problem_of(problems.conductivity, 1)
    readings = oed.simulate(problem, lambda x: 1.0 * (x[0] < 0.45))
    found = oed.estimate(problem, readings, regulariser=oed.TotalVariation(5.0, 0.01)).unknown
    misfit = (outputs(problem, found)[:-3] - readings.values) / 0.01**2
    changes = np.diff(np.eye(13), axis=0)
    edges = 5.0 * changes.T @ (changes @ found / np.hypot(changes @ found, 0.01 / 12))
    close(-misfit @ differences(problem, found)[:-3], edges, 1e-3)


@pytest.mark.parametrize("make", [problems.source, problems.conductivity])
def test_a_warning_comes_only_when_readings_do_not_fit(make, caplog):
    problem = problem_of(make, prior=SMOOTH, count=30)
    readings = oed.simulate(problem)
    with caplog.at_level(logging.WARNING, "oed"):
        oed.infer(problem, readings)
        assert not caplog.records
        oed.infer(problem, oed.Readings(readings.values, readings.sensors, noise_std=0.003))
    assert "do not fit the stated noise" in caplog.text


def test_simulated_readings_have_the_stated_noise():
    noise = oed.NoiseCorrelation(0.5, 0.3)
    problem = problem_of(problems.initial_state, noise_correlation=noise, noise_std=0.02)
    truth, points = np.linspace(0, 1, 25), sites(2)[[4, 1]]
    clean = outputs(problem, truth)[[8, 9, 2, 3]]
    surveys = [oed.simulate(problem, truth, ["5", points[1]], seed=k) for k in range(400)]
    assert surveys[0].times.tolist() == [0.1, 0.3, 0.1, 0.3]
    errors = [survey.values - clean for survey in surveys]
    apart, later = np.exp(-np.linalg.norm(points[0] - points[1]) / 0.5), np.exp(-0.2 / 0.3)
    expected = np.kron([[1, apart], [apart, 1]], [[1, later], [later, 1]])
    assert np.transpose(errors) @ errors / 400 / 0.02**2 == pytest.approx(expected, abs=0.2)


def test_a_reading_at_a_candidates_place_takes_its_noise():
    problem = problem_of(problems.source, 1, noise_std=np.linspace(0.01, 0.06, 6))
    named = oed.infer(problem, oed.Readings([0.52], "3"))
    close(oed.infer(problem, oed.Readings([0.52], [sites(1)[2, 0]])).std, named.std)
    with pytest.raises(oed.InputError, match="needs its own noise_std"):
        oed.infer(problem, oed.Readings([0.52], [0.5]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1.0], ["seven"], 0.1), "readings: no candidate is named 'seven'"),
        (([1.0], [6], 0.1), "readings: index 6"),
        (([1.0], [(2.0, 0.5)], 0.1), "'reading 1' at .* is outside the mesh"),
        (([1.0], [(0.5,)], 0.1), "1 coordinates"),
        (([1.0, 1.0], [(0.5, 0.5), (0.5,)], 0.1), "rows of equal length"),
        (([1.0], ["1"], 0.15), "not a whole number of steps"),
        (([1.0], ["1"]), "give the times"),
        (([np.nan], ["1"], 0.1), "finite"),
        (([1.0], ["1"], 0.1, -1), "noise_std"),
        (([1.0], ["1"], 0.1, "low"), "noise_std"),
        (([], []), "at least one reading"),
        (([1.0, 1.1], ["1", sites(2)[0]], [0.3, 3 * 0.1]), "share a place and a time"),
    ],
)
def test_bad_readings_are_refused(arguments, message):
    problem = problem_of(problems.initial_state, noise_correlation=oed.NoiseCorrelation(0.3))
    with pytest.raises(oed.InputError, match=message):
        oed.infer(problem, oed.Readings(*arguments))


def test_requests_that_cannot_be_met_are_refused():
    problem = problem_of(problems.vector_unknown, 1, oed.NoPrior(mean=[0.5, 1.0, 0.4]))
    two = oed.simulate(problem, [0.6, 1.0, 0.5], ["1", "2"])
    with pytest.raises(oed.InputError, match="do not determine the unknown"):
        oed.infer(problem, two)
    with pytest.raises(oed.InputError, match="give the truth"):
        oed.simulate(problem)
    with pytest.raises(oed.InputError, match="needs a field"):
        oed.infer(problem, two, regulariser=oed.TotalVariation(1.0))
    with pytest.raises(oed.InputError, match="time-dependent"):
        oed.infer(problem, two, dynamics_std=0.1)
    with pytest.raises(oed.InputError, match="times for both"):
        two + oed.Readings([1.0], ["1"], 0.1)


def test_a_search_that_does_not_converge_is_an_error(monkeypatch):
    monkeypatch.setattr("oed.inference.estimate.MOST_STEPS", 2)
    problem = problem_of(problems.conductivity)
    with pytest.raises(oed.ComputationError, match="did not find the MAP point"):
        oed.infer(problem, oed.simulate(problem))
