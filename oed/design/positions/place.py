"""Choosing free positions."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from oed import limits
from oed.arrays import Array, distances
from oed.design.criteria import Criterion
from oed.design.effort import Deadline
from oed.design.evaluation import Unreduced, need_reduced
from oed.design.positions.descent import descend
from oed.design.positions.field import Landscape, nodes_of, sensors_at
from oed.design.positions.flow import Flow, apportion, gather
from oed.design.positions.region import Condition, Region
from oed.design.reduced import ReducedModel
from oed.design.result import Design, describe
from oed.design.subset.incumbent import Subset
from oed.design.subset.rules import Rules
from oed.design.subset.search import greedy, multistart
from oed.design.weights.active_points import Insertion
from oed.design.weights.allowance import Allowance, Run
from oed.design.weights.measures import clusters
from oed.design.weights.weigh import may_be_singular, solve, starting_weights
from oed.errors import InputError, one_of, positive, whole
from oed.geometry.cells import Cells, Located

METHODS = ("auto", "flow")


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
        method: "auto" polishes the best designs on the nodes; "flow" moves particles.
        where: a condition on coordinates x, of shape (dimension, points).
        flow: settings for the method "flow".
    """
    reduced = need_reduced(model, "a design of free positions")
    one_of("method", method, METHODS)
    limits.at_most("budget", whole("budget", budget), limits.FREE_SENSORS, "use weights")
    if flow is not None and method != "flow":
        raise InputError("settings of the flow need method = 'flow'; set it, or drop them")
    deadline, nodes = Deadline.after(positive("time_limit", time_limit)), nodes_of(reduced)
    spacing = positive("min_distance", min_distance, or_zero=True)
    region = Region(nodes.cells, spacing=spacing)
    region = (
        replace(region, part=where)
        if isinstance(where, Cells)
        else replace(region, condition=where)
    )
    assert reduced.candidates.positions is not None
    inside = np.flatnonzero(region.holds(reduced.candidates.positions))
    if not len(inside):
        raise InputError("where holds at no node of the mesh; widen it, or refine the mesh")
    sites = reduced.candidates.positions[inside]
    landscape = Landscape(Criterion.of(reduced, criterion), nodes)
    on_sites = landscape.criterion if where is None else landscape.criterion.restricted(inside)
    allowance = Allowance(total=budget)
    start = starting_weights(on_sites, allowance, reduced.has_prior)
    relaxed = solve(
        on_sites, allowance, start, deadline.share(0.25), Insertion(500, sites), 200,
        may_be_singular=may_be_singular(reduced),
    )  # fmt: skip
    rng, details = np.random.default_rng(whole("seed", seed, 0)), dict[str, Any]()
    if method == "flow":
        path = (flow or Flow()).run(landscape, region, sites, budget, rng, deadline.share(0.9))
        details = {"steps": len(path) - 1, "particles": path}
        starts = [gather(path[-1].reshape(-1, sites.shape[1]), budget)]
    else:
        starts = list(_starts(on_sites, relaxed, sites, region, budget, rng, deadline.share(0.6)))
    best: tuple[float, Located] | None = None
    for points in starts:
        anchors = sites[[distances(point[None], sites).argmin() for point in points]]
        found = region.separate(points, anchors, tries=400)
        if found is None or (best is not None and deadline.passed):
            continue
        for there, value in descend(landscape, region.separate, found, nodes.cells.diameter):
            if best is None or value < best[0]:
                best = value, there
            if deadline.passed or method == "flow":
                break
    if best is None:
        raise InputError(
            f"found no room for {budget} sensors at min_distance = {spacing:g}; lower one of them"
        )
    points = best[1].position
    placed = sensors_at(reduced, points[np.lexsort(points.T[::-1])])
    used = "polish" if method == "auto" else method
    design = describe(
        placed, Criterion.of(placed, criterion), np.arange(budget), None, used, **details
    )
    if design.value is None:
        raise InputError(
            f"with no prior, {budget} sensors do not determine the goal; raise the budget"
        )
    # The gain is convex in a sensor's row, and linear elements mix the rows of their nodes.
    everywhere = where is None and nodes.basis.degree <= 1
    return replace(design, indices=None).bounded(relaxed.bound, "all" if everywhere else "nodes")


def _starts(
    criterion: Criterion,
    relaxed: Run,
    sites: Array,
    region: Region,
    budget: int,
    rng: np.random.Generator,
    deadline: Deadline,
) -> Iterator[Array]:
    """Designs worth polishing: the best on the nodes, the rounded convex one, and random ones."""
    count = len(sites)
    rules = Rules(
        budget, np.ones(count, dtype=bool), np.ones(count), positions=sites,
        spacing=region.spacing, repeats=True,
    )  # fmt: skip
    first = Subset.scored(criterion, greedy(criterion, rules, [], deadline))
    seed = int(rng.integers(2**31))
    best = multistart(criterion, rules, first, deadline, patience=2, seed=seed)
    if len(best.sensors) == budget:
        yield sites[list(best.sensors)]
    support = np.flatnonzero(relaxed.weights)
    centres, totals = clusters(
        sites[support], relaxed.weights[support], 4 * region.cells.radii.max()
    )
    yield centres[apportion(totals, budget)]
    for _ in range(3):
        yield sites[rng.choice(count, budget, replace=count < budget)]
