"""Small problems of every kind, and their derivatives by finite differences."""

# isort: off
from mpi4py import MPI

# isort: on
import basix.ufl
import numpy as np
import ufl
from dense import Dense
from dolfinx import fem, mesh
from ufl import dot, ds, dx, exp, grad, inner

import oed
from oed.observations.functionals import Jacobian


def unit_mesh(dimension, cells=None, comm=MPI.COMM_SELF, **options):
    make = {1: mesh.create_unit_interval, 2: mesh.create_unit_square, 3: mesh.create_unit_cube}
    return make[dimension](comm, *[cells or {1: 12, 2: 4, 3: 2}[dimension]] * dimension, **options)


def lagrange(domain, degree=1):
    return fem.functionspace(domain, ("Lagrange", degree))


def diffusion(u, v, conductivity=1.0):
    return conductivity * dot(grad(u), grad(v)) * dx


def left(x):
    return x[0] < 1e-9


def source(V):
    return oed.SteadyModel(
        lambda u, m, v: diffusion(u, v) + (grad(u)[0] - m) * v * dx,
        V,
        V,
        dirichlet=[oed.Dirichlet("boundary", 0.5)],
    )


def conductivity(V):
    return oed.SteadyModel(
        lambda u, m, v: diffusion(u, v, exp(m)) - v * dx, V, V, dirichlet=[oed.Dirichlet(left)]
    )


def nonlinear(V):
    return oed.SteadyModel(
        lambda u, m, v: diffusion(u, v, 1 + u**2) + (u**3 - 2) * v * dx + (u - m) * v * ds, V, V
    )


def vector_unknown(V):
    return oed.SteadyModel(
        lambda u, m, v: diffusion(u, v, 1 + m[0]) + (m[1] * grad(u)[0] - 1) * v * dx,
        V,
        3,
        dirichlet=[oed.Dirichlet(left, lambda m: m[2] ** 2 + m[0])],
    )


def boundary_value(V):
    return oed.SteadyModel(
        lambda u, m, v: diffusion(u, v) + u * v * dx,
        V,
        V,
        dirichlet=[oed.Dirichlet(left, lambda m: m)],
    )


def initial_state(V):
    return oed.TransientModel(
        lambda u, u_t, m, v: diffusion(u, v, 0.1) + (u_t + grad(u)[0]) * v * dx,
        V,
        V,
        initial=lambda m: m,
        time_step=0.1,
    )


def varying_source(V):
    return oed.TransientModel(
        lambda u, u_t, m, v, t: diffusion(u, v) + (u_t - ufl.cos(3 * t) * m) * v * dx,
        V,
        V,
        initial=1.0,
        time_step=0.1,
        dirichlet=[oed.Dirichlet(left, lambda t: t)],
    )


def reaction(V):
    return oed.TransientModel(
        lambda u, u_t, m, v, t: diffusion(u, v, (1 + t) * exp(m)) + (u_t + u**2) * v * dx,
        V,
        V,
        initial=lambda m: 1 + m**2 + ufl.SpatialCoordinate(V.mesh)[0],
        time_step=0.1,
        dirichlet=[oed.Dirichlet(left, lambda m, t: 1 + t * m)],
    )


def elasticity(V):
    dimension = V.mesh.geometry.dim
    W = fem.functionspace(V.mesh, ("Lagrange", 1, (dimension,)))
    return oed.SteadyModel(
        lambda u, m, v: (exp(m) * inner(ufl.sym(grad(u)), grad(v)) - v[1]) * dx,
        W,
        V,
        dirichlet=[oed.Dirichlet(left, [0.0] * dimension)],
    )


def mixed(V):
    cell = V.mesh.basix_cell()
    elements = [basix.ufl.element("P", cell, degree) for degree in (1, 2)]

    def residual(u, m, v):
        (a, b), (p, q) = ufl.split(u), ufl.split(v)
        return diffusion(a, p) + diffusion(b, q) + ((a - m) * p + (b + a * b - 1) * q) * dx

    W = fem.functionspace(V.mesh, basix.ufl.mixed_element(elements))
    return oed.SteadyModel(residual, W, V, dirichlet=[oed.Dirichlet(left, 0.2, component=1)])


MODELS = [
    source,
    conductivity,
    nonlinear,
    vector_unknown,
    boundary_value,
    initial_state,
    varying_source,
    reaction,
    elasticity,
    mixed,
]


def sites(dimension, count=6, seed=0):
    return np.random.default_rng(seed).uniform(0.05, 0.95, (count, dimension))


def problem_of(make, dimension=2, prior=None, goal="points", count=6, domain=None, **sensors):
    domain = domain or unit_mesh(dimension)
    model = make(lagrange(domain))
    component = 1 if make in (elasticity, mixed) else None
    if prior is None and make is vector_unknown:
        prior = oed.NormalPrior(std=[0.3, 0.5, 0.2], mean=[0.5, 1.0, 0.4])
    prior = prior or oed.BiLaplacianPrior(std=0.4, correlation_length=0.6, mean=0.2)
    times = None if model.time_step is None else [0.1, 0.3]
    if goal == "points":
        goal = oed.PointGoal(sites(dimension, 3, 1), times and 0.4, component=component)
    sensors = {"noise_std": 0.01, "times": times, "component": component, **sensors}
    return oed.Problem(model, prior, oed.PointSensors(sites(dimension, count), **sensors), goal)


def outputs(problem, unknown):
    """The readings and then the goal, for an unknown in canonical order."""
    steps = {*problem.readings.steps, *problem.prediction.steps}
    with problem.model.linearize(unknown[problem.model.unknown.ids], steps) as solution:
        goal = problem.prediction.linearize(solution)[1]
        return np.append(
            Jacobian(solution, [problem.readings]).values(), [] if goal is None else goal
        )


def differences(problem, at=None, step=1e-4):
    """The Jacobian of `outputs` by central differences."""
    at = problem.model.unknown.gather(problem.mean) if at is None else at
    moves = step * np.eye(len(at))
    return np.transpose([outputs(problem, at + d) - outputs(problem, at - d) for d in moves]) / (
        2 * step
    )


def dense_matrix(form, space):
    matrix = fem.assemble_matrix(fem.form(form)).to_dense()
    order = np.argsort(space.ids)
    return matrix[np.ix_(order, order)]


def mass(space):
    V = space.function_space
    return dense_matrix(ufl.TrialFunction(V) * ufl.TestFunction(V) * dx, space)


def bilaplacian_covariance(space, gamma, delta, robin=True):
    V = space.function_space
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stiffness, boundary = dense_matrix(diffusion(u, v), space), dense_matrix(u * v * ds, space)
    operator = (
        gamma * stiffness + delta * mass(space) + robin * np.sqrt(gamma * delta) / 1.42 * boundary
    )
    inverse = np.linalg.inv(operator)
    return inverse @ mass(space) @ inverse


def dense_twin(problem, covariance, at=None, step=1e-4):
    """The same problem for textbook algebra. A field goal is measured in L2."""
    jacobian, candidates = differences(problem, at, step), problem.candidates
    split = problem.readings.space.size
    goal = jacobian[split:]
    if not len(goal):
        goal = np.linalg.cholesky(mass(problem.model.unknown)).T
    forward = jacobian[:split].reshape(len(candidates), -1, jacobian.shape[1])
    return Dense(
        forward, covariance, goal, candidates.noise_std, candidates.positions, candidates.costs
    )
