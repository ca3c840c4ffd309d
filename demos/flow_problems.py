"""The two model problems of Mäkinen, Duncan and Helin: find a source from point readings."""

# isort: off
from mpi4py import MPI

# isort: on
import numpy as np
from dolfinx import fem, mesh
from ufl import SpatialCoordinate, dot, dx, erf, grad

import oed


def source_problem(domain, covariance, potential=0.0):
    """-Laplace u + potential u = m, with u = 0 on the boundary and P2 elements."""
    V = fem.functionspace(domain, ("Lagrange", 2))
    model = oed.SteadyModel(
        lambda u, m, v: (dot(grad(u), grad(v)) + (potential * u - m) * v) * dx,
        V,
        V,
        dirichlet=[oed.Dirichlet("boundary")],
    )
    return oed.Problem(model, oed.KernelPrior(covariance), oed.NodeSensors(noise_std=0.1))


def poisson(cells):
    """Section 6.1: a rod whose source varies most near its ends."""

    def covariance(x, z):
        sizes = (1 + 50 * (x[0] - 0.5) ** 2) * (1 + 50 * (z[0] - 0.5) ** 2)
        return sizes * np.exp(-((x[0] - z[0]) ** 2) / (2 * 0.01**2))

    return source_problem(mesh.create_unit_interval(MPI.COMM_SELF, cells), covariance)


def schroedinger(cells, shape):
    """Section 6.2 at the frequency 4, with a "square" or a "cross" as the potential."""
    square = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    width = 0.02 * np.sqrt(2)
    a, b = (
        (erf((s - 0.42) / width) - erf((s - 0.58) / width)) / 2 for s in SpatialCoordinate(square)
    )
    potential = 200 * {"square": a * b, "cross": a + b - a * b}[shape]

    def covariance(x, z):
        return np.exp(-((x - z) ** 2).sum(axis=0) / (2 * 0.5**2))

    return source_problem(square, covariance, potential - 4**2)
