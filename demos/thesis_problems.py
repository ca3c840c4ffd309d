"""The four model problems of the thesis on sparse sensor placement.

All are on the unit square, with 2^level cells a side, a P1 state and every node as a candidate.
"""

# isort: off
from mpi4py import MPI

# isort: on
from dataclasses import replace

import numpy as np
from dolfinx import fem, mesh
from ufl import SpatialCoordinate, cos, dot, dx, exp, grad, sin

import oed


def linear_elements(level):
    square = mesh.create_unit_square(MPI.COMM_SELF, 2**level, 2**level)
    return fem.functionspace(square, ("Lagrange", 1))


def convection(level):
    """Section 4.7.1: a diffusivity and a drift, with no prior."""
    V = linear_elements(level)
    x, y = SpatialCoordinate(V.mesh)
    f = exp(3 * (x**2 + y**3))

    def residual(u, m, v):
        return (m[0] * dot(grad(u), grad(v)) + (m[1] * grad(u)[0] + m[2] * grad(u)[1] - f) * v) * dx

    model = oed.SteadyModel(residual, V, 3, dirichlet=[oed.Dirichlet("boundary")])
    return oed.Problem(model, oed.NoPrior(mean=[3, 0.5, 0.25]), oed.NodeSensors(noise_std=1))


def two_sources(level):
    """Section 4.7.2: the strengths of two sources, with sensors in [0.1, 0.9]^2."""
    V = linear_elements(level)
    x, y = SpatialCoordinate(V.mesh)
    f1, f2 = sin(x) * sin(7 * y / 3), -cos(1.777 * x) * sin(7 * y / 3)

    def residual(u, m, v):
        return (dot(grad(u), grad(v)) - (m[0] * f1 + m[1] * f2) * v) * dx

    model = oed.SteadyModel(residual, V, 2, dirichlet=[oed.Dirichlet("boundary")])
    sensors = oed.NodeSensors(lambda x: (np.abs(x - 0.5) <= 0.4).all(axis=0), noise_std=1)
    return oed.Problem(model, oed.NoPrior(), sensors)


def sine_prior(N, s):
    """The N by N sine modes of equation (5.65). With s = None, their sizes have no prior."""
    pairs = [(i, j) for i in range(1, N + 1) for j in range(1, N + 1)]
    functions = [
        lambda x, i=i, j=j: 2 * np.sin(np.pi * i * x[0]) * np.sin(np.pi * j * x[1])
        for i, j in pairs
    ]
    variances = s and [(np.pi**2 * (i**2 + j**2) + 10) ** -s / 1e-5 for i, j in pairs]
    return oed.BasisPrior(functions, variances)


def sides(x):
    return np.isclose(x[0], 0) | np.isclose(x[0], 1)


def source_field(level, N, s=2):
    """Section 5.4.1: a distributed source."""
    V = linear_elements(level)

    def residual(u, m, v):
        return (dot(grad(u), grad(v)) - m / 4 * v) * dx

    unknown = fem.functionspace(V.mesh, ("Lagrange", 2))
    model = oed.SteadyModel(residual, V, unknown, dirichlet=[oed.Dirichlet(sides)])
    return oed.Problem(model, sine_prior(N, s), oed.NodeSensors(noise_std=1))


def diffusion_field(level, N, s=2, well=False):
    """Section 5.4.2: a log-normal diffusivity, with no source (f1) or with a `well` (f2)."""
    V = linear_elements(level)
    x, y = SpatialCoordinate(V.mesh)
    f = 5 / np.sqrt(2 * np.pi * 0.01) * exp(-((x - 0.75) ** 2 + (y - 0.5) ** 2) / (2 * 0.01))

    def residual(u, m, v):
        return (exp(m / 2) * dot(grad(u), grad(v)) - (f * v if well else 0)) * dx

    unknown = fem.functionspace(V.mesh, ("Lagrange", 2))
    model = oed.SteadyModel(residual, V, unknown, dirichlet=[oed.Dirichlet(sides, x)])
    return oed.Problem(model, sine_prior(N, s), oed.NodeSensors(noise_std=1))


def with_prior(reduced, N, s):
    """A model of sine modes with no prior, cut to N by N of them and given their variances.

    Its z are the modes' sizes, so this scales columns and solves no PDE.
    """
    side = round(np.sqrt(reduced.G.shape[2]))
    kept = np.arange(side**2).reshape(side, side)[:N, :N].ravel()
    std = np.sqrt(sine_prior(N, s).variances or 1.0)
    target = replace(reduced.target, Q=reduced.target.Q[:, kept] * std)
    G = reduced.G.take(kept, axis=2) * std
    return replace(reduced, G=G, target=target, has_prior=s is not None)


def merge_distance(level):
    """Three cell diameters: weight that belongs to one sensor spreads about this far."""
    return 3 * np.sqrt(2) / 2**level
