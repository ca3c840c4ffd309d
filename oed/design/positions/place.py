"""Choosing free positions."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from oed import limits
from oed.arrays import Array
from oed.design.criteria import Criterion
from oed.design.effort import Deadline
from oed.design.evaluation import Unreduced, need_reduced
from oed.design.positions.bound import tangent_bound
from oed.design.positions.descent import Energy, polish
from oed.design.positions.field import Landscape, nodes_of, sensors_at
from oed.design.positions.flow import Flow, gather
from oed.design.positions.region import Condition, Region
from oed.design.positions.starts import Starts
from oed.design.reduced import ReducedModel
from oed.design.result import Design, describe
from oed.design.weights.active_points import Insertion
from oed.design.weights.duality import Run, WeightCost
from oed.design.weights.weigh import may_be_singular, solve, starting_weights
from oed.errors import InputError, one_of, positive, whole
from oed.geometry.cells import Cells, Located
from oed.progress import log

METHODS = ("auto", "flow")
RANDOM_STARTS = 3
# Gains that count as none, as shares of the sensors' worth: to rank starts, to end the flow, and
# for the answer.
ROUGH, SETTLED, FINE = 1e-3, 1e-6, 1e-7


def place(
    model: ReducedModel | Unreduced,
    budget: int,
    *,
    criterion: str = "A",
    method: str = "auto",
    where: Condition | Cells | None = None,
    min_distance: float = 0.0,
    flow: Flow | None = None,
    time_limit: float = 60.0,
    seed: int = 0,
) -> Design:
    """Put `budget` sensors anywhere in the domain. The model's candidates must be all the nodes.

    Args:
        budget: fewer are placed, with a warning, only where `min_distance` leaves no room.
        method: "auto" polishes the best designs on the nodes; "flow" moves particles, and then
            the sensors that they gather into.
        where: a condition on coordinates x, of shape (dimension, points).
        flow: settings for the method "flow".
    """
    reduced = need_reduced(model, "a design of free positions")
    one_of("method", method, METHODS)
    limits.at_most("budget", whole("budget", budget), limits.FREE_SENSORS, "use weights")
    if flow is not None and method != "flow":
        raise InputError("settings of the flow need method = 'flow'; set it, or drop them")
    if not (where is None or callable(where) or isinstance(where, Cells)):
        raise InputError("where must be a function of the coordinates, such as lambda x: x[0] < 1")
    deadline, nodes = Deadline.after(positive("time_limit", time_limit)), nodes_of(reduced)
    spacing = positive("min_distance", min_distance, or_zero=True)
    region = Region(nodes.cells, spacing=spacing)
    region = (
        replace(region, part=where)
        if isinstance(where, Cells)
        else replace(region, condition=where)
    )
    assert reduced.candidates.positions is not None
    new = np.flatnonzero(~reduced.candidates.existing)
    inside = np.flatnonzero(region.holds(reduced.candidates.positions[new]))
    if not len(inside):
        raise InputError("where holds at no node of the mesh; widen it, or refine the mesh")
    sites = reduced.candidates.positions[new[inside]]
    at_nodes = Criterion.of(reduced, criterion, interpolable=True)
    landscape = Landscape(
        at_nodes if len(new) == len(at_nodes) else at_nodes.restricted(new), nodes
    )
    exact = landscape.criterion if where is None else landscape.criterion.restricted(inside)
    on_sites = exact.sketched() if reduced.has_prior else exact
    rng = np.random.default_rng(whole("seed", seed, 0))

    weight_cost = WeightCost(total=budget)
    even = starting_weights(on_sites, weight_cost, reduced.has_prior)
    relaxed = solve(
        on_sites, weight_cost, even, deadline.share(0.25), Insertion(500, sites), 200,
        may_be_singular=may_be_singular(reduced),
    )  # fmt: skip
    bound = relaxed.bound
    # With linear elements the gain peaks at a node. With others it may peak between them.
    between_nodes = where is None and nodes.basis.degree > 1
    if between_nodes and relaxed.witness is not None:
        support = np.flatnonzero(relaxed.witness)
        found = nodes.cells.locate(sites[support])
        bound = tangent_bound(landscape, found, relaxed.witness[support], budget)
    elif on_sites is not exact and relaxed.witness is not None:
        (check := Run(exact, weight_cost, relaxed.witness)).visit(relaxed.witness)
        bound = check.bound
    bound = max(bound, exact.floor)

    def tightened(found: Located) -> float:
        """The bound, which a design that is as good as the convex one may raise."""
        value, weights = landscape(found)[0], np.ones(len(found.cell))
        if between_nodes and value <= relaxed.objective + 1e-9 * abs(value):
            return max(bound, tangent_bound(landscape, found, weights, budget))
        return bound

    starts, details = Starts(region, sites, budget), dict[str, Any]()
    energy: Energy = landscape
    if method == "flow":
        flow = flow or Flow()
        gains = -on_sites.value_and_gradient(relaxed.weights)[1]
        # A particle that reads nothing, as on a Dirichlet boundary, would never move.
        live, slack = sites[gains >= 1e-6 * gains.max()], SETTLED * float(gains @ relaxed.weights)
        path = flow.run(landscape, region, live, budget, slack, rng, deadline.share(0.7))
        details, cloud = {"steps": len(path) - 1, "particles": path}, np.vstack(path[-1])
        trials = iter([starts.near(gather(cloud, np.ones(len(cloud)), budget))])
        energy = flow.energy(landscape, budget, 1)
    else:
        trials = _trials(starts, on_sites, relaxed.weights, rng, deadline)
    polished = []
    for start in trials:
        slack = ROUGH * landscape.worth(start)
        found, value = polish(energy, region, start, slack, rng, deadline.share(0.2))
        polished.append((found, value))
        if method == "auto" and where is None and value - tightened(found) <= 1e-9 * abs(value):
            break
    if all(len(found.cell) < budget for found, _ in polished):
        packed = starts.packed()
        polished.append((packed, energy(packed)[0]))
    best = min(polished, key=lambda pair: (-len(pair[0].cell), pair[1]))[0]
    best = polish(energy, region, best, FINE * landscape.worth(best), rng, deadline)[0]
    if len(best.cell) < budget:
        log.warning(
            f"found room for only {len(best.cell)} of the {budget} sensors at min_distance = "
            f"{spacing:g}; lower it to place them all"
        )
    used = "polish" if method == "auto" else method
    design = _described(reduced, best.position, criterion, used, details)
    return design.bounded(tightened(best), "all" if where is None else "nodes")


def _trials(
    starts: Starts,
    on_sites: Criterion,
    weights: Array,
    rng: np.random.Generator,
    deadline: Deadline,
) -> Iterator[Located]:
    """The convex design's `weights` rounded, the best design on the nodes, and random ones."""
    support = np.flatnonzero(weights)
    if len(support):
        yield starts.near(gather(starts.sites[support], weights[support], starts.budget))
    yield starts.on_nodes(on_sites, int(rng.integers(2**31)), deadline.share(0.7))
    for _ in range(RANDOM_STARTS):
        if not deadline.passed:
            yield starts.random(rng)


def _described(
    reduced: ReducedModel, points: Array, criterion: str, method: str, details: dict[str, Any]
) -> Design:
    placed = sensors_at(reduced, points[np.lexsort(points.T[::-1])])
    everyone = np.arange(len(points))
    design = describe(placed, Criterion.of(placed, criterion), everyone, None, method, **details)
    if design.value is None:
        raise InputError(
            f"with no prior, {len(points)} sensors do not determine the goal; raise the budget, "
            "or give a prior"
        )
    return replace(design, indices=None)
