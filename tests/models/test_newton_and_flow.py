"""Nonlinear and iterative solves in awkward units, and flows that cannot be."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import dx

import oed
from oed.linalg.solvers import Solver
from oed.models import flow


def state_of(model):
    with model.linearize(np.zeros(1), [1]) as solution:
        return solution.states[1]


@pytest.mark.parametrize("unit", [1.0, 1e-15])
def test_a_field_in_small_units_is_converged_too(unit):
    line = mesh.create_unit_interval(MPI.COMM_SELF, 4)
    V = fem.functionspace(
        line, basix.ufl.mixed_element([basix.ufl.element("P", "interval", 1)] * 2)
    )
    small = fem.Constant(line, unit)

    def residual(u, m, v):
        return ((u[0] - 50 - m[0]) * v[0] + ((u[1] / small) ** 3 + u[1] / small - 10) * v[1]) * dx

    found = np.sort(state_of(oed.SteadyModel(residual, V, 1)))
    np.testing.assert_allclose(found, np.repeat([2 * unit, 50], 5), rtol=1e-9)


def test_a_large_offset_does_not_pass_for_convergence():
    line = mesh.create_unit_interval(MPI.COMM_SELF, 4)
    V, lift = fem.functionspace(line, ("P", 1)), fem.Constant(line, 0.0)

    def model():
        def residual(u, m, v):
            return (
                ((u - 1e10) ** 2 - (1 + ufl.SpatialCoordinate(line)[0]) ** 2 + lift + m[0]) * v * dx
            )

        return oed.SteadyModel(residual, V, 1, guess=1e10 + 3)

    np.testing.assert_allclose(np.sort(state_of(model())) - 1e10, np.linspace(1, 2, 5), atol=1e-4)
    lift.value = 9.0
    with pytest.raises(oed.ComputationError, match="did not converge"):
        state_of(model())


def test_an_iterative_solver_resolves_a_small_drop_on_a_large_pressure():
    square = mesh.create_unit_square(MPI.COMM_SELF, 24, 24)
    V, x = fem.functionspace(square, ("P", 1)), ufl.SpatialCoordinate(square)[0]
    model = oed.SteadyModel(
        lambda u, m, v: 1e12 * ufl.exp(m[0]) * ufl.dot(ufl.grad(u), ufl.grad(v)) * dx,
        V,
        1,
        dirichlet=[oed.Dirichlet(value=1e5 + 0.01 * x)],
        petsc={"pc_type": "gamg"},
    )
    expected = 0.01 * V.tabulate_dof_coordinates()[:, 0]
    np.testing.assert_allclose(state_of(model) - 1e5, expected, atol=2e-9)


def wall_of(square, *speeds):
    """A lid, an inflow on the left and an outflow on the right."""
    x, y = ufl.SpatialCoordinate(square)
    lid, inflow, outflow = (fem.Constant(square, float(speed)) for speed in speeds)
    sides = ufl.conditional(x < 1e-9, inflow, 0.0) + ufl.conditional(x > 1 - 1e-9, outflow, 0.0)
    return [ufl.conditional(y > 1 - 1e-9, lid, 6 * y * (1 - y) * sides), 0.0]


@pytest.mark.parametrize(
    ("speeds", "outcome"),
    [
        ((1, 0, 0), "sound"),
        ((1, 0.5, 0.5), "sound"),
        ((0, 1, 0.99), "warning"),
        ((1, 0.018, 0), "refusal"),
        ((1, 1e-5, 0), "refusal"),
    ],
)
def test_a_wall_must_balance_whatever_its_speed_along_itself(speeds, outcome, caplog):
    square = mesh.create_unit_square(MPI.COMM_SELF, 32, 32)
    points = square.geometry.x
    points[:, 1] **= 1 + 0.05 * points[:, 0]  # so that the lid's corners leak unequally
    if outcome == "refusal":
        with pytest.raises(oed.InputError, match="balance"):
            flow.check_wall(square, wall_of(square, *speeds))
    else:
        flow.check_wall(square, wall_of(square, *speeds))
        assert ("balance" in caplog.text) == (outcome == "warning")


def test_a_flow_started_from_a_coarser_mesh_is_the_same_and_needs_one_factorisation(monkeypatch):
    from commandline import ROOT

    domain = oed.read_mesh(ROOT / "meshes/buildings.msh", MPI.COMM_SELF, 1)
    refresh, sizes = Solver.refresh, []

    def counted(solver, check=True):
        sizes.append(solver.matrix.shape[0])
        refresh(solver, check)

    monkeypatch.setattr(Solver, "refresh", counted)
    given = domain.mesh, 0.01, wall_of(domain.mesh, 1, 0, 0), MPI.COMM_SELF
    started = flow.shared_velocity(*given, domain.coarse)
    assert sizes.count(max(sizes)) == 1
    np.testing.assert_allclose(started, flow.shared_velocity(*given), atol=1e-10)
