"""Each kind of model: its solution, its derivatives and its adjoint."""

import numpy as np
import problems
import pytest
from problems import diffusion, dx, lagrange, outputs, problem_of, ufl, unit_mesh

import oed
from oed.models import solution as models
from oed.observations.functionals import Jacobian, numbered


def check_derivatives(problem):
    rng, space = np.random.default_rng(1), problem.model.unknown
    at = space.gather(problem.mean) + 0.1 * rng.standard_normal(space.size)
    directions = rng.standard_normal((space.size, 2))
    steps = {*problem.readings.steps, *problem.prediction.steps}
    with problem.model.linearize(at[space.ids], steps) as solution:
        jacobian = Jacobian(
            solution, [problem.readings, *problem.prediction.linearize(solution)[0]]
        )
        pushed = jacobian.space.gather(jacobian.push(directions[space.ids]))
        weights = rng.standard_normal((len(pushed), 3))
        pulled = space.gather(jacobian.pull(weights[jacobian.space.ids]))
        ((read, _),) = numbered([problem.readings.at(solution)])
        rows = space.gather(read.pull_rows(solution, np.arange(read.count)))
    for direction, slope in zip(1e-5 * directions.T, pushed.T, strict=True):
        difference = (outputs(problem, at + direction) - outputs(problem, at - direction)) / 2e-5
        np.testing.assert_allclose(slope, difference, atol=1e-6 * np.abs(slope).max())
    np.testing.assert_allclose(pulled.T @ directions, weights.T @ pushed, rtol=1e-9)
    np.testing.assert_allclose(rows.T @ directions, pushed[: rows.shape[1]], atol=1e-11)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("make", problems.MODELS)
def test_derivatives_match_differences_and_adjoints_match_them(make, dimension):
    check_derivatives(problem_of(make, dimension))


@pytest.mark.parametrize("make", [problems.reaction, problems.vector_unknown])
def test_derivatives_of_nonlinear_integral_goals(make):
    first = (lambda m: m[0]) if make is problems.vector_unknown else (lambda m: m)
    goal = oed.IntegralGoal([lambda u, m: u**2 * ufl.exp(first(m)) * dx, lambda u, m: u * ufl.ds])
    check_derivatives(problem_of(make, goal=goal))


def test_a_long_nonlinear_run_keeps_one_factorisation(monkeypatch):
    monkeypatch.setattr(models, "MOST_FACTORS", 1)
    monkeypatch.setattr(models, "KEPT_MATRICES", 1)
    problem = problem_of(problems.reaction)
    check_derivatives(problem)
    with problem.model.linearize(problem.mean, [4]) as solution:
        assert len({id(solution.solver(step)) for step in range(1, 5)}) == 1


@pytest.mark.parametrize("make", problems.MODELS)
def test_only_affine_models_are_called_affine(make):
    problem = problem_of(make)
    at = problem.model.unknown.gather(problem.mean)
    bend = outputs(problem, at + 0.1) - 2 * outputs(problem, at) + outputs(problem, at - 0.1)
    assert problem.affine == (np.abs(bend).max() < 1e-12)


def test_implicit_euler_has_the_closed_form():
    V = lagrange(unit_mesh(1))
    model = oed.TransientModel(
        lambda u, u_t, m, v, t: (u_t + m[0] * u - t) * v * dx, V, 1, initial=2.0, time_step=0.25
    )
    sensors = oed.PointSensors([0.3], times=[0, 0.25, 0.5], noise_std=1)
    reduced = oed.reduce(oed.Problem(model, oed.NormalPrior(std=1, mean=3), sensors))
    first = (2 + 0.25 * 0.25) / 1.75
    np.testing.assert_allclose(reduced.predicted[0], [2, first, (first + 0.25 * 0.5) / 1.75])


def test_flow_between_plates_is_parabolic():
    domain = unit_mesh(2)
    y = ufl.SpatialCoordinate(domain)[1]
    wind = oed.navier_stokes(domain, 0.01, [y * (1 - y), 0])
    height = wind.function_space.tabulate_dof_coordinates()[:, 1]
    expected = np.column_stack([height * (1 - height), 0 * height])
    np.testing.assert_allclose(wind.x.array.reshape(-1, 2), expected, atol=1e-10)


def test_a_singular_system_is_refused():
    def floating(V):
        return oed.SteadyModel(lambda u, m, v: diffusion(u, v) - m * v * dx, V, V)

    with pytest.raises(oed.InputError, match="singular"):
        oed.reduce(problem_of(floating))


def test_equations_without_a_solution_are_an_error():
    def runaway(V):
        return oed.SteadyModel(lambda u, m, v: (u**2 + 1 + m) * v * dx, V, V, guess=1.0)

    with pytest.raises(oed.ComputationError, match="did not converge"):
        oed.reduce(problem_of(runaway))


def test_iterative_solvers_agree_and_fail_loudly():
    def with_options(**petsc):
        return lambda V: oed.SteadyModel(
            lambda u, m, v: diffusion(u, v) + (ufl.grad(u)[0] - m) * v * dx,
            V,
            V,
            dirichlet=[oed.Dirichlet()],
            petsc=petsc,
        )

    values = [
        oed.evaluate(
            oed.reduce(problem_of(make, domain=unit_mesh(3, 5), dimension=3)), [0, 1]
        ).value
        for make in (with_options(), with_options(pc_type="gamg"))
    ]
    assert values[1] == pytest.approx(values[0], rel=1e-8)
    with pytest.raises(oed.ComputationError, match="did not converge"):
        oed.reduce(problem_of(with_options(pc_type="none", ksp_max_it=1)))
