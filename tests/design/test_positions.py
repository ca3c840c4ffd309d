from dataclasses import replace
from functools import cache

import flow_problems
import numpy as np
import problems
import pytest
import thesis_problems
from dolfinx import mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.spatial.distance import pdist

import oed
from oed.design.criteria import Criterion
from oed.design.positions.bound import Choices, tangent_bound
from oed.design.positions.field import Landscape, sensors_at
from oed.design.positions.flow import gather
from oed.design.positions.region import Region
from oed.geometry.cells import Cells

PRIOR = oed.BiLaplacianPrior(std=0.4, correlation_length=0.6, modes=12)
CELLS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def in_hole(x):
    return (np.abs(x - 0.5) < 0.25 - 1e-12).all(axis=0)


def in_disc(x):
    return ((x - 0.4) ** 2).sum(axis=0) <= 0.3**2


@cache
def case(shape="triangle", degree=1, transient=False, hole=False, goal=False):
    """A problem on all the nodes, and its reduced model."""
    dimension = CELLS[shape]
    options = {"cell_type": mesh.CellType[shape]} if dimension > 1 else {}
    domain = problems.unit_mesh(dimension, 8 if hole else {1: 7, 2: 5, 3: 3}[dimension], **options)
    if hole:
        cells = np.arange(domain.topology.index_map(dimension).size_local, dtype=np.int32)
        domain.topology.create_connectivity(dimension, dimension)
        centres = mesh.compute_midpoints(domain, dimension, cells)[:, :dimension]
        domain = mesh.create_submesh(domain, dimension, cells[~in_hole(centres.T)])[0]
    model = (problems.initial_state if transient else problems.source)(
        problems.lagrange(domain, degree)
    )
    sensors = oed.NodeSensors(noise_std=0.01, times=[0.1, 0.3] if transient else None)
    target = oed.PointGoal(problems.sites(dimension, 2)) if goal else None
    problem = oed.Problem(model, PRIOR, sensors, target)
    return problem, oed.reduce(problem)


def value_of_point_sensors(problem, prior, points, criterion="A"):
    """From PDE solves for sensors at `points`, with none of the interpolation under test."""
    sensors = oed.PointSensors(points, noise_std=problem.sensors.noise_std, times=problem.times)
    reduced = oed.reduce(oed.Problem(problem.model, prior, sensors, problem.goal))
    return oed.evaluate(reduced, range(len(points)), criterion=criterion).value


def value_at(reduced, points, criterion="A"):
    return oed.evaluate(sensors_at(reduced, points), range(len(points)), criterion=criterion).value


@cache
def rod():
    return oed.reduce(flow_problems.poisson(200))


@pytest.mark.parametrize("method", ["auto", "flow"])
@pytest.mark.parametrize(
    ("budget", "a", "trace"), [(2, 0.158274, 39.950723), (8, 0.123526, 39.096175)]
)
def test_the_rod_meets_the_reference(budget, a, trace, method):
    design = oed.place(rod(), budget, method=method)
    assert design.positions.ravel() == pytest.approx(np.repeat([a, 1 - a], budget // 2), abs=5e-4)
    assert design.prior_value - design.value == pytest.approx(40.583333 - trace, rel=1e-4)
    assert design.proven


@pytest.mark.parametrize(
    ("shape", "a", "trace"), [("square", 0.34074, 0.57710), ("cross", 0.26227, 0.91173)]
)
def test_the_schroedinger_problem_meets_the_reference(shape, a, trace):
    reduced = oed.reduce(flow_problems.schroedinger(48, shape))
    for method in ("auto", "flow"):
        design = oed.place(reduced, 4, method=method)
        assert np.abs(design.positions - 0.5) == pytest.approx(0.5 - a, abs=1e-3)
        assert pdist(design.positions).min() > 0.3
        assert (design.bound, design.value) == pytest.approx((trace, trace), abs=1e-3)


@pytest.mark.parametrize(
    ("options", "criterion", "method"),
    [
        ({"shape": "interval", "degree": 2}, "D", "auto"),
        ({}, "A", "auto"),
        ({"transient": True, "goal": True}, "D", "flow"),
        ({"shape": "tetrahedron"}, "A", "flow"),
    ],
)
def test_a_design_is_a_local_optimum_with_the_value_of_real_sensors(options, criterion, method):
    problem, reduced = case(**options)
    flow = oed.Flow(particles=8, steps=40) if method == "flow" else None
    design = oed.place(reduced, 3, criterion=criterion, method=method, flow=flow)
    points = design.positions
    real = value_of_point_sensors(problem, PRIOR, points, criterion)
    assert design.bound <= design.value == pytest.approx(real, rel=1e-8)
    assert design.bound_scope == "all"
    rng = np.random.default_rng(0)
    for _ in range(100):
        moved = points.copy()
        moved[rng.integers(3)] += 1e-3 * rng.standard_normal(points.shape[1])
        assert value_at(reduced, moved, criterion) >= design.value - 1e-7 * abs(design.value)


@pytest.mark.parametrize(("shape", "degree"), [("triangle", 2), ("hexahedron", 1)])
@pytest.mark.parametrize("criterion", "AD")
def test_spatial_gradients_match_finite_differences(shape, degree, criterion):
    reduced = case(shape, degree, goal=True)[1]
    points, direction = problems.sites(CELLS[shape], 3, 5), problems.sites(CELLS[shape], 3, 6)
    landscape = Landscape(Criterion.of(reduced, criterion), reduced.nodes)
    gradient = landscape(reduced.nodes.cells.locate(points))[1]
    ahead, behind = (value_at(reduced, points + s * direction, criterion) for s in (1e-6, -1e-6))
    assert np.vdot(gradient, direction) == pytest.approx((ahead - behind) / 2e-6, rel=1e-5)


@pytest.mark.parametrize(
    ("shape", "degree"),
    [("interval", 3), ("triangle", 2), ("quadrilateral", 2), ("tetrahedron", 2)],
)
@pytest.mark.parametrize("criterion", "AD")
def test_the_bound_finds_the_largest_gain_between_the_nodes(shape, degree, criterion):
    reduced, dimension = case(shape, degree, goal=True)[1], CELLS[shape]
    points = problems.sites(dimension, 2, 7)

    def gains(others):
        weights = np.append([1, 1], np.zeros(len(others)))
        both = sensors_at(reduced, np.vstack([points, others]))
        return -oed.value_and_gradient(both, weights, criterion)[1]

    sample = np.random.default_rng(0).random((5000, dimension))
    sampled = gains(sample)
    first = sample[sampled[2:].argmax()]
    options = {"xatol": 1e-7, "fatol": np.inf}
    peak = -minimize(lambda x: -gains([x])[2], first, method="Nelder-Mead", options=options).fun
    landscape = Landscape(Criterion.of(reduced, criterion), reduced.nodes)
    choices = Choices(reduced.nodes, np.arange(len(reduced.G)), 2, np.array([2]), between=True)
    bound = tangent_bound(landscape, reduced.nodes.cells.locate(points), np.ones(2), choices)
    claimed = (value_at(reduced, points, criterion) + sampled[:2].sum() - bound) / 2
    assert peak * (1 - 1e-9) <= claimed <= peak * (1 + 1e-4)


@pytest.mark.parametrize(("method", "where"), [("auto", None), ("flow", in_disc)])
def test_sensors_keep_out_of_holes_inside_where_and_apart(method, where):
    reduced = case(transient=True, hole=True)[1]
    flow = oed.Flow(particles=5, steps=15) if method == "flow" else None
    spacing = 0.3 if where else 0.7
    design = oed.place(reduced, 3, method=method, flow=flow, where=where, min_distance=spacing)
    assert len(design.positions) == 3
    assert pdist(design.positions).min() >= spacing
    assert design.bound_scope == ("nodes" if where else "all")
    visited = np.append(design.positions, design.details.get("particles", [])).reshape(-1, 2)
    assert where is None or where(visited.T).all()
    assert not in_hole(visited.T).any()


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.floats(0.01, 0.2))
def test_separated_points_obey_every_rule(seed, spacing):
    region = Region(
        case(transient=True, hole=True)[1].nodes.cells, lambda x: x[0] < 0.9, None, spacing
    )
    points = np.random.default_rng(seed).uniform(-0.2, 1.2, (3, 2)).repeat(2, axis=0)
    found = region.separate(points, np.full((6, 2), 0.1), 120).position
    assert pdist(found).min() >= spacing
    assert (np.abs(found - 0.5) <= 0.5 + 1e-12).all()
    assert (found[:, 0] < 0.9).all()
    assert not in_hole(found.T).any()


def test_min_distance_meets_a_constrained_optimiser():
    design = oed.place(rod(), 4, min_distance=0.0777, method="flow")
    other = minimize(
        lambda x: value_at(rod(), x[:, None]),
        [0.1, 0.2, 0.8, 0.9],
        constraints={"type": "ineq", "fun": lambda x: np.diff(x) - 0.0777},
        tol=1e-12,
    )
    assert np.diff(design.positions.ravel()).min() >= 0.0777
    assert design.positions.ravel() == pytest.approx(other.x, abs=1e-4)


def test_a_sensor_finds_the_best_place_along_the_edge_of_where():
    reduced = case(transient=True, hole=True)[1]
    design = oed.place(reduced, 1, where=in_disc)
    angles = np.linspace(0, 2 * np.pi, 200)
    rim = 0.4 + 0.3 * np.column_stack([np.cos(angles), np.sin(angles)])
    scanned = min(value_at(reduced, point[None]) for point in rim[~in_hole(rim.T)])
    assert design.value <= scanned * (1 + 1e-7)


def test_sensors_on_a_wall_stay_on_it():
    reduced = case(transient=True, hole=True)[1]
    corners = np.column_stack([np.ones(9), np.linspace(0, 1, 9)])
    edges = np.column_stack([np.arange(8), np.arange(1, 9)])
    wall = Cells("interval", corners, edges, np.array([[0.0], [1.0]]))
    design = oed.place(reduced, 1, where=wall)
    assert design.positions[0, 0] == pytest.approx(1, abs=1e-12)
    scanned = min(value_at(reduced, np.array([[1, y]])) for y in np.linspace(0, 1, 101))
    assert design.value <= scanned * (1 + 1e-9)


def test_an_exact_fit_is_found_and_no_room_gives_fewer_sensors(caplog):
    reduced = case("interval", 2)[1]
    design = oed.place(reduced, 8, min_distance=1 / 7, method="flow")
    assert design.positions.ravel() == pytest.approx(np.linspace(0, 1, 8))
    design = oed.place(reduced, 4, min_distance=0.4, method="flow")
    assert len(design.positions) == 3
    assert pdist(design.positions).min() >= 0.4
    assert "room for only 3 of the 4" in caplog.text


def test_no_prior():
    problem = thesis_problems.convection(3)
    reduced = oed.reduce(problem)
    design = oed.place(reduced, 3, method="flow")
    real = value_of_point_sensors(problem, oed.NoPrior(mean=[3, 0.5, 0.25]), design.positions)
    assert design.value == pytest.approx(real, rel=1e-8)
    assert design.bound == pytest.approx(oed.weigh(reduced, total_weight=3).value)
    with pytest.raises(oed.InputError, match="raise the budget"):
        oed.place(reduced, 2, time_limit=1)


@pytest.mark.parametrize(("alpha", "beta"), [(0, 0), (0.3, 0.02)])
def test_a_step_of_the_flow_follows_the_first_variation(alpha, beta):
    """Algorithms 1 and 2, with each gradient by differences of the first variation."""
    start = np.random.default_rng(1).uniform(0.1, 0.9, (2, 3, 1))
    flow = oed.Flow(steps=1, step=1e-3, variance=alpha, repulsion=beta, repulsion_length=0.1)
    path = oed.place(rod(), 2, method="flow", flow=replace(flow, start=start)).details["particles"]

    def variation(x, own):
        cloud = sensors_at(rod(), np.vstack([*start, [x]]))
        utility = -2 * oed.value_and_gradient(cloud, [1 / 3] * 6 + [0])[1][-1]
        repulsion = 2 * np.exp(-((x - start[1 - own]) ** 2) / (2 * 0.1**2)).mean()
        return utility - alpha * (x - start[own].mean()) ** 2 - beta * repulsion

    for own, i in np.ndindex(2, 3):
        x = start[own, i, 0]
        slope = (variation(x + 1e-6, own) - variation(x - 1e-6, own)) / 2e-6
        assert (path[1, own, i, 0] - x) / 1e-3 == pytest.approx(slope, rel=1e-5)


def test_repulsion_parts_sensors_that_would_coincide():
    plain, parted = (
        oed.place(rod(), 4, method="flow", flow=oed.Flow(particles=10, repulsion=beta))
        for beta in (0, 0.01)
    )
    assert pdist(plain.positions).min() < 1e-4 < 0.01 < pdist(parted.positions).min()
    assert plain.value < parted.value < plain.value * 1.001


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_gathering_gives_each_cluster_its_share(seed):
    rng = np.random.default_rng(seed)
    shares, centres = rng.integers(1, 4, 3), np.array([[0, 0], [0, 1], [1, 0]])
    cloud = centres.repeat(20 * shares + rng.integers(-2, 3, 3), axis=0)
    cloud = rng.permutation(cloud + 0.01 * rng.standard_normal(cloud.shape))
    sensors = gather(cloud, np.ones(len(cloud)), shares.sum()).round()
    assert sorted(sensors.tolist()) == centres.repeat(shares, axis=0).tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": lambda x: x[0] > 2}, "holds at no node"),
        ({"where": lambda x: x.T > 0}, "one truth value for each"),
        ({"where": "x > 0"}, "a function of"),
        ({"flow": oed.Flow()}, "need method = 'flow'"),
        ({"method": "flow", "flow": oed.Flow(start=np.ones((3, 2, 1)))}, r"\(2, particles, 1\)"),
        ({"min_distance": -1}, "min_distance"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(oed.InputError, match=message):
        oed.place(rod(), 2, **options)


@pytest.mark.parametrize("criterion", "AD")
def test_a_large_model_starts_from_a_sketch_and_keeps_a_true_bound(criterion, monkeypatch):
    V = problems.lagrange(problems.unit_mesh(2, 10))
    prior = oed.BiLaplacianPrior(std=1, correlation_length=0.5)
    sensors, goal = oed.NodeSensors(noise_std=0.01), oed.PointGoal([[0.33, 0.52], [0.7, 0.25]])
    reduced = oed.reduce(oed.Problem(problems.source(V), prior, sensors, goal))
    whole = oed.place(reduced, 2, criterion=criterion)
    monkeypatch.setattr("oed.design.criteria.SKETCH_ROWS", 8)
    monkeypatch.setattr("oed.design.criteria.WORTH_SKETCHING", 0)
    sketched = oed.place(reduced, 2, criterion=criterion)
    assert sketched.value == pytest.approx(whole.value, rel=1e-4)
    assert sketched.bound <= oed.weigh(reduced, total_weight=2, criterion=criterion).value


def test_positions_from_a_low_rank_model_get_their_exact_value(tmp_path):
    from commandline import run

    free = [
        "mesh.cells=[16, 16]",
        "sensors={noise_std=0.01}",
        'design={kind="positions", budget=2}',
    ]
    exact, sketched = (
        run(tmp_path, *free, f"solver.route={route}") for route in ("exact", "low-rank")
    )
    assert sketched["rank"] < 17**2 / 2
    assert sketched["value"] == pytest.approx(exact["value"], rel=1e-6)
    assert sketched["bound_scope"] == "all"
    assert sketched["bound"] <= exact["bound"] * (1 + 1e-6)
    points = [sensor["position"] for sensor in sketched["sensors"]]
    real = run(tmp_path, free[0], f"sensors={{points={points}, noise_std=0.01}}", "design.budget=2")
    assert sketched["value"] == pytest.approx(real["value"], rel=1e-9)
