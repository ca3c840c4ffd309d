"""Free positions with instruments, existing sensors and scenarios; the flow alone; the bounds.

The models here read smooth functions on a rod, so a fine scan with dense algebra finds the optimum.
"""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import oed
from oed.candidates import Candidates, Schedule
from oed.design.positions.kernels import KERNELS
from oed.design.reduced import Target
from oed.design.scenarios import Scenarios
from oed.geometry.cells import Cells, Nodes

CELLS = 12
X = np.linspace(0, 1, 2 * CELLS + 1)
LINKS = np.column_stack([np.arange(CELLS), np.arange(1, CELLS + 1)])
ROD = Cells("interval", X[::2, None], LINKS, np.array([[0.0], [1.0]]))
NODES = Nodes(ROD, 2 * LINKS[:, :1] + [0, 2, 1], np.array([[0.0], [1.0], [0.5]]))
SCAN = np.linspace(0, 1, 61)


def waves(seed, readings=1, size=6):
    """(nodes, readings, size), the rows of one instrument."""
    rng = np.random.default_rng(seed)
    frequencies, phases = 7 * rng.random((2, readings, size))
    return np.sin(frequencies * X[:, None, None] + phases) / (1 + np.arange(size))


def between(rows, points):
    """Quadratic interpolation in each cell."""
    cells = np.minimum(np.asarray(points) * CELLS, CELLS - 1).astype(int)
    t = (np.asarray(points) * CELLS - cells)[:, None, None]
    left, middle, right = (rows[2 * cells + k] for k in range(3))
    return left * (1 - t) * (1 - 2 * t) + middle * 4 * t * (1 - t) + right * t * (2 * t - 1)


def model(instruments, noise=0.3, budgets=None, existing=(), goal=None):
    """`existing` are places of sensors of the first instrument."""
    parts, blocks = {}, []
    for name, rows in instruments.items():
        fixed = list(existing) if not parts else []
        count, places = len(fixed) + len(X), np.append(fixed, X)
        names = [f"site {k}" for k in range(count)]
        parts[name] = Candidates.describe(count, noise, places, names, existing=range(len(fixed)))
        blocks += [*between(rows, fixed), *rows]
    schedule = Schedule(np.cumsum([0, *map(len, blocks)]))
    Q = np.eye(blocks[0].shape[1]) if goal is None else goal
    target = Target("unknown" if goal is None else "points", Q, mean=np.zeros(len(Q)))
    candidates = Candidates.join(parts, budgets)
    rows = np.vstack(blocks)
    return oed.ReducedModel.of_rows(rows, 0 * rows[:, 0], schedule, target, candidates, nodes=NODES)


def values(*sensors, noise=0.3, criterion="A", goal=None):
    """For each combination of places; a sensor is its rows and the places to try."""
    size, total = sensors[0][0].shape[2], 0
    for axis, (rows, points) in enumerate(sensors):
        own = between(rows, points) / noise
        total = total + np.expand_dims(own.mT @ own, [k for k in range(len(sensors)) if k != axis])
    Q = np.eye(size) if goal is None else goal
    posterior = Q @ np.linalg.inv(np.eye(size) + total) @ Q.T
    if criterion == "A":
        return np.linalg.trace(posterior)
    return np.linalg.slogdet(posterior)[1] - np.linalg.slogdet(Q @ Q.T)[1]


@pytest.mark.parametrize("method", ["auto", "flow"])
@pytest.mark.parametrize("over", ["mean", "worst"])
def test_scenarios(over, method):
    winds = [waves(seed) for seed in (1, 2, 3)]
    scenarios = Scenarios([model({"": rows}) for rows in winds], [0.2, 0.5, 0.3])

    def combined(first, second):
        each = np.array([values((rows, first), (rows, second)) for rows in winds])
        return each.max(axis=0) if over == "worst" else np.tensordot([0.2, 0.5, 0.3], each, 1)

    flow = oed.Flow(particles=8, steps=60) if method == "flow" else None
    design = oed.place(scenarios, 2, over=over, method=method, flow=flow)
    assert design.value == pytest.approx(combined(*design.positions).item(), rel=1e-10)
    assert design.bound <= design.value
    near = [np.clip(x + np.linspace(-0.01, 0.01, 41), 0, 1) for x in design.positions[:, 0]]
    assert design.value <= combined(*near).min() * (1 + 1e-5)
    assert method == "flow" or design.value <= combined(SCAN, SCAN).min() * (1 + 1e-5)
    assert len(design.details["scenarios"]) == 3


@pytest.mark.parametrize(
    ("budget", "budgets"),
    [(2, None), (None, {"a": 1, "b": 1}), (2, {"b": 1}), (3, {"a": 2, "b": 0})],
)
def test_instruments_keep_their_budgets_beside_existing_sensors(budget, budgets):
    rows = {"a": waves(4), "b": 2 * waves(5, readings=2)}
    design = oed.place(model(rows, budgets=budgets, existing=[0.37]), budget)
    old, kinds = (rows["a"], [0.37]), [name.split(":")[0] for name in design.names]
    own = [(rows[kind], x) for kind, x in zip(kinds, design.positions, strict=True)]
    assert design.value == pytest.approx(values(old, *own).item(), rel=1e-10)
    assert design.prior_value == pytest.approx(values(old).item())
    allowed = [
        pair
        for pair in itertools.combinations_with_replacement("ab", 2)
        if all(pair.count(kind) <= most for kind, most in (budgets or {}).items())
    ]
    assert tuple(kinds) in allowed
    best = min(values(old, *((rows[kind], SCAN) for kind in pair)).min() for pair in allowed)
    assert design.bound <= design.value <= best * (1 + 1e-7)


def test_spacing_holds_within_an_instrument_and_from_its_existing_sensors():
    peak = np.exp(-(((X - 0.5) / 0.3) ** 2))[:, None, None]
    reduced = model({"a": peak, "b": peak}, budgets={"a": 2, "b": 1}, existing=[0.51])
    for method in ("auto", "flow"):
        flow = oed.Flow(particles=4, steps=20) if method == "flow" else None
        design = oed.place(reduced, min_distance=0.15, method=method, flow=flow)
        assert design.names == ("a:1", "a:2", "b:1")
        assert abs(design.positions[:2, 0] - 0.51).min() >= 0.15
        assert method == "flow" or design.positions[:, 0] == pytest.approx(
            [0.36, 0.66, 0.5], abs=1e-4
        )
        assert design.positions[2, 0] == pytest.approx(0.5, abs=1e-4)


@settings(max_examples=12, derandomize=True, deadline=None)
@given(
    st.integers(0, 1000),
    st.sampled_from("AD"),
    st.sampled_from([1.0, 1e-2, 1e-4]),
    st.sampled_from([None, 1, 4]),
    st.booleans(),
)
def test_the_bound_holds_at_any_noise(seed, criterion, noise, components, two):
    rows = {"a": waves(seed), **({"b": waves(seed + 1, 2)} if two else {})}
    goal = components and np.random.default_rng(seed).standard_normal((components, 6))
    reduced = model(rows, noise, {"b": 1} if two else None, goal=goal)
    design = oed.place(reduced, 2, criterion=criterion, time_limit=0.3)
    options = {"noise": noise, "criterion": criterion, "goal": goal}
    scanned = [values((rows["a"], SCAN), (other, SCAN), **options).min() for other in rows.values()]
    assert design.bound <= min(scanned) + 1e-7 * abs(min(scanned))


@pytest.mark.parametrize(("criterion", "share"), [("A", 0.5), ("D", 0.9)])
def test_at_low_noise_the_bound_closes_most_of_the_convex_gap(criterion, share):
    rows = waves(7, size=10)
    reduced = model(
        {"": rows}, 1e-3, goal=None if criterion == "D" else np.diag(0.7 ** np.arange(10))
    )
    design = oed.place(reduced, 2, criterion=criterion)
    convex = oed.weigh(reduced, total_weight=2, criterion=criterion).value
    assert criterion == "D" or design.bound > np.sum(0.49 ** np.arange(2, 10))  # two readings
    assert design.bound - convex > share * (design.value - convex)


def test_the_flow_alone_finds_the_optimum_and_one_step_does_not():
    peaks = np.exp(-(((X[:, None] - [0.3, 0.8]) / 0.2) ** 2))[:, None]
    reduced, fine = model({"": peaks}), np.linspace(0, 1, 1001)
    best = fine[[*np.unravel_index(values((peaks, fine), (peaks, fine)).argmin(), (1001, 1001))]]
    flow = oed.Flow(particles=10, polish=False)
    settled, cut = (
        oed.place(reduced, 2, method="flow", flow=replace(flow, steps=steps)) for steps in (2000, 1)
    )
    assert settled.positions[:, 0] == pytest.approx(np.sort(best), abs=1e-3)
    assert cut.value > 1.001 * settled.value
    for design in (settled, cut):
        assert np.isin(design.positions, design.details["particles"][-1]).all()
    particles = settled.details["particles"]
    assert np.abs(particles[-1].reshape(-1, 1) - best).min(axis=1).max() < 5e-3


@pytest.mark.parametrize("name", KERNELS)
def test_each_kernel_is_positive_definite_and_steers_the_flow(name):
    kernel, points = KERNELS[name], 3 * np.random.default_rng(0).random((60, 3))
    assert np.linalg.eigvalsh(kernel(np.linalg.norm(points[:, None] - points, axis=2))[0])[0] > 0
    start = np.random.default_rng(1).uniform(0.3, 0.7, (2, 3, 1))
    flow = oed.Flow(
        steps=1, step=1e-4, repulsion_length=0.1, start=start, polish=False, kernel=name
    )
    plain, pushed = (
        oed.place(model({"": waves(0)}), 2, method="flow", flow=replace(flow, repulsion=beta))
        for beta in (0, 1)
    )
    speeds = (pushed.details["particles"] - plain.details["particles"])[1] / 1e-4
    for own, i in np.ndindex(2, 3):
        x = start[own, i] + np.array([[-1e-6], [1e-6]])
        energies = 2 * kernel(np.abs(x - start[1 - own].T) / 0.1)[0].mean(axis=1)
        assert speeds[own, i, 0] == pytest.approx((energies[0] - energies[1]) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("method", ["auto", "flow"])
def test_each_instrument_keeps_to_its_own_region(method):
    peak = np.exp(-(((X - 0.5) / 0.3) ** 2))[:, None, None]
    reduced = model({"a": peak, "b": peak}, budgets={"a": 1, "b": 1})
    where = {"a": lambda x: x[0] < 0.3, "b": lambda x: x[0] > 0.81}
    design = oed.place(reduced, where=where, method=method)
    assert design.positions[:, 0] == pytest.approx([0.3, 0.81], abs=1e-6)
    assert design.bound_scope == "nodes"


def test_a_large_model_is_searched_in_samples(monkeypatch):
    monkeypatch.setattr("oed.design.positions.search.MANY_ENTRIES", 0)
    monkeypatch.setattr("oed.design.positions.search.SAMPLES", 6)
    rows = waves(3)
    design = oed.place(model({"": rows}, 0.01), 2)
    assert design.value <= values((rows, SCAN), (rows, SCAN), noise=0.01).min()


def test_readings_that_jump_between_cells_are_taken_on_the_better_side():
    rows = np.random.default_rng(0).standard_normal((2 * CELLS, 1, 3))
    nodes = Nodes(ROD, np.arange(2 * CELLS).reshape(-1, 2), ROD.reference_nodes)
    options = {"prior_root": np.eye(3), "noise_std": 1, "positions": X[::2][LINKS].ravel()}
    reduced = replace(oed.ReducedModel.from_arrays(rows, **options), nodes=nodes)
    for seed in range(3):
        design = oed.place(reduced, 2, seed=seed)
        assert design.value <= oed.select(reduced, 2, repeats=2).value * (1 + 1e-5)
