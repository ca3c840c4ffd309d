"""Rays, functionals, matrices and models from step matrices, against closed forms."""

import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import lagrange, unit_mesh
from scipy import sparse

# isort: split
from dolfinx import fem, mesh

import oed

PRIOR = oed.NormalPrior(std=1.0)


def readings_of(V, sensors, field):
    """What the sensors read of a state that is `field`."""
    still = oed.MatrixModel(V, sparse.eye_array(len(oed.node_coordinates(V))))
    return oed.simulate(oed.Problem(still, PRIOR, sensors), field).values


EXACT = {"noise_std": 1e-300, "times": [0.0]}


@pytest.mark.parametrize(
    ("dimension", "cell"),
    [(1, None), (2, "triangle"), (2, "quadrilateral"), (3, "tetrahedron"), (3, "hexahedron")],
)
def test_rays_integrate_a_quadratic(dimension, cell):
    options = {"cell_type": getattr(mesh.CellType, cell)} if cell else {}
    V = lagrange(unit_mesh(dimension, 3, **options), 2)
    starts, ends = np.random.default_rng(0).random((2, 12, dimension))
    starts[0], ends[0] = 0.0, 1.0  # through vertices
    starts[1], ends[1] = 0.0, np.eye(dimension)[0]  # along the boundary
    starts[2], ends[2] = 1 / 3, 1 / 3 + np.eye(dimension)[0] / 2  # along inner edges

    def field(x):
        return 1 + x[0] ** 2 - 3 * x[0] * x[-1] + x[-1]

    simpson = (field(starts.T) + 4 * field((starts + ends).T / 2) + field(ends.T)) / 6
    found = readings_of(V, oed.RaySensors(starts, ends, **EXACT), field)
    assert found == pytest.approx(simpson * np.linalg.norm(ends - starts, axis=1), abs=1e-11)


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_rays_through_cells_read_their_chords(seed):
    V = fem.functionspace(unit_mesh(2, 5, cell_type=mesh.CellType.quadrilateral), ("DG", 0))
    rng, centres = np.random.default_rng(seed), oed.node_coordinates(V)
    values, start, end = rng.random(25), [-0.5, rng.random()], [1.5, rng.random()]
    start, along = np.array(start), np.subtract(end, start)
    walls = np.sort([(centres + side - start) / along for side in (-0.1, 0.1)], axis=0)
    chords = np.maximum(walls[1].min(axis=1) - walls[0].max(axis=1), 0) * np.linalg.norm(along)
    found = readings_of(V, oed.RaySensors([start], [end], **EXACT), values)
    assert found == pytest.approx([chords @ values], rel=1e-9)


def test_functionals_and_matrices():
    V = lagrange(unit_mesh(2), 2)
    x = ufl.SpatialCoordinate(V.mesh)
    forms = [lambda u: u * ufl.dx, lambda u: x[1] * u * ufl.ds, lambda u: u.dx(0) * ufl.dx]
    found = readings_of(V, oed.FunctionalSensors(forms, **EXACT), lambda x: x[0] ** 2)
    assert found == pytest.approx([1 / 3, 5 / 6, 1], rel=1e-12)
    nodes = oed.node_coordinates(V)
    matrix = np.random.default_rng(0).standard_normal((3, len(nodes)))
    for given_as in (np.array, sparse.coo_array, np.ndarray.tolist):
        found = readings_of(V, oed.MatrixSensors(given_as(matrix), **EXACT), lambda x: x[1])
        assert found == pytest.approx(matrix @ nodes[:, 1], rel=1e-12)


@settings(max_examples=16)
@given(st.integers(0, 10**6), st.booleans(), st.booleans(), st.sampled_from([2, 40]))
def test_step_matrices_give_the_products(seed, varying, driven, size):
    rng = np.random.default_rng(seed)
    steps = list(rng.standard_normal((3, 5, 5))) if varying else [rng.standard_normal((5, 5))] * 3
    initial, source = rng.standard_normal((2, 5, size))
    implicit, seen = 4 * np.eye(5) + rng.random((5, 5)), rng.standard_normal((2, 5))
    extra = {"source": source, "implicit": implicit} if driven else {}
    model = oed.MatrixModel(
        5, steps if varying else steps[0], time_step=0.5, unknown=size, initial=initial, **extra
    )
    maps = [initial]
    for step in steps:
        moved = step @ maps[-1]
        maps.append(np.linalg.solve(implicit, moved + source) if driven else moved)
    forward = np.stack([seen @ maps[k] for k in (0, 3, 1)], axis=1)
    mean = rng.standard_normal(size)
    sensors = oed.MatrixSensors(seen, noise_std=0.5, times=[0, 1.5, 0.5])
    problem = oed.Problem(model, oed.NormalPrior(std=1.0, mean=mean), sensors)
    reduced = oed.reduce(problem)
    assert reduced.predicted == pytest.approx(forward @ mean, rel=1e-10)
    expected = np.trace(np.linalg.inv(np.eye(size) + 4 * forward[1].T @ forward[1]))
    assert oed.evaluate(reduced, [1]).value == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("sensors", "message"),
    [
        (oed.RaySensors([[0, 0]], [[0, 0]], **EXACT), "different points"),
        (oed.RaySensors([[0, 0, 0]], [[1, 1, 1]], **EXACT), "2 coordinates"),
        (oed.RaySensors([[0, 0], [2, 0]], [[1, 1], [2, 1]], **EXACT), "ray '2' misses the mesh"),
        (oed.FunctionalSensors([lambda u: u], **EXACT), "functional 1: it must be an integral"),
        (oed.FunctionalSensors([lambda u: u * u * ufl.dx], **EXACT), "functional 1: .* linear"),
        (oed.MatrixSensors(np.ones((2, 3)), **EXACT), "must be 2 by 25"),
        (oed.MatrixSensors(np.ones(25), **EXACT), "rows and columns"),
        (oed.MatrixSensors(np.full((1, 25), np.nan), **EXACT), "finite"),
    ],
)
def test_bad_sensors_are_refused(sensors, message):
    with pytest.raises(oed.InputError, match="sensors: .*" + message):
        readings_of(lagrange(unit_mesh(2)), sensors, 1.0)


def test_bad_step_matrices_are_refused():
    with pytest.raises(oed.InputError, match="step must be 3 by 3"):
        oed.MatrixModel(3, np.eye(2))
    with pytest.raises(oed.InputError, match="give initial or source"):
        oed.MatrixModel(3, np.eye(3), unknown=2)
    model = oed.MatrixModel(3, [np.eye(3)])
    with pytest.raises(oed.InputError, match="only 1 step matrices"):
        oed.reduce(oed.Problem(model, PRIOR, oed.MatrixSensors(np.eye(3), noise_std=1, times=[2])))
    with pytest.raises(oed.InputError, match="give it a function space"):
        oed.Problem(model, PRIOR, oed.PointSensors([0.5], **EXACT))
