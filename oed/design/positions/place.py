"""Choosing free positions."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from oed import limits
from oed.arrays import Array
from oed.candidates import Candidates
from oed.design.criteria import WEIGHTS_NEED_INDEPENDENCE, Criterion
from oed.design.effort import Deadline
from oed.design.evaluation import Unreduced, need_models
from oed.design.positions.bound import Choices
from oed.design.positions.descent import descend
from oed.design.positions.field import Landscape, free, inside, jumps, kinds_of, nodes_of, placed
from oed.design.positions.flow import Flow
from oed.design.positions.region import Condition, Region
from oed.design.positions.relaxation import Relaxation
from oed.design.positions.search import Search
from oed.design.positions.starts import Starts
from oed.design.result import Design, describe
from oed.design.scenarios import Model, Scenarios
from oed.design.weights.weigh import may_be_singular
from oed.errors import InputError, one_of, positive, whole
from oed.geometry.cells import Cells
from oed.progress import log

METHODS = ("auto", "flow")


def place(
    model: Model | Unreduced,
    budget: int | None = None,
    *,
    criterion: str = "A",
    method: str = "auto",
    over: str = "mean",
    where: Condition | Cells | Mapping[str, Condition | Cells | None] | None = None,
    min_distance: float = 0.0,
    flow: Flow | None = None,
    time_limit: float = 60.0,
    seed: int = 0,
) -> Design:
    """Put sensors anywhere in the domain, and not only on a list of candidates.

    The model's candidates must be all the nodes, as `NodeSensors` makes them. Readings between the
    nodes are then interpolated, so no PDE is solved. With several instruments it also chooses how
    many sensors of each to use, within their budgets. Existing sensors count as read.

    Args:
        model: a reduced model, or scenarios.
        budget: the number of sensors. It may be left out if every instrument has a budget. Fewer
            are placed, with a warning, only where `min_distance` leaves no room.
        criterion: "A" or "D".
        method: "auto" descends from the best designs on the nodes. "flow" moves particles, and
            gathers them into sensors.
        over: "mean" or "worst", of the scenarios' values.
        where: a function that takes coordinates x, (dimension, points), and gives for each point
            whether a sensor may go there. Or a dictionary with one for each instrument.
        min_distance: between any two sensors of one instrument, existing ones included.
        flow: settings for the method "flow".
        time_limit: in seconds.
        seed: of the random starts.

    Returns:
        The design. It is a local optimum, and its `bound` says how much better any other can be.

    Example:
        >>> from mpi4py import MPI
        >>> rod = oed.load_problem("demos/poisson1d/problem.toml", MPI.COMM_SELF)
        >>> oed.place(oed.reduce(rod), 2).positions.round(2)
        array([[0.16],
               [0.84]])
    """
    model = need_models(model, "a design of free positions")
    if one_of("method", method, METHODS) != "flow" and flow is not None:
        raise InputError("settings of the flow need method = 'flow'; set it, or drop them")
    deadline = Deadline.after(positive("time_limit", time_limit))
    rng = np.random.default_rng(whole("seed", seed, 0))
    starts = _starts(model, budget, where, positive("min_distance", min_distance, or_zero=True))
    at_nodes, choices = _on_nodes(model, criterion, over), starts.choices
    relaxation = Relaxation(
        at_nodes, choices, starts.places, model.has_prior, may_be_singular(model)
    )
    bound, weights = relaxation.solve(deadline.share(0.25))
    search = Search(Landscape(at_nodes, choices.nodes), starts, bound, rng, deadline)
    details: dict[str, Any] = {}
    if method == "flow":
        best, path = search.by_flow(flow or Flow(), weights)
        details = {"steps": len(path) - 1, "particles": path}
    else:
        best = search.by_descent(weights, model.has_prior)
        if model.route == "low-rank" and starts.region.is_whole:
            details = {"settles_at": starts.region.spacing}
    best = starts.unambiguous(best)
    if len(best.kinds) < choices.budget:
        log.warning(
            f"found room for only {len(best.kinds)} of the {choices.budget} sensors at "
            f"min_distance = {min_distance:g}; lower it to place them all"
        )
    order = np.lexsort((*best.found.position.T[::-1], best.kinds))
    used = "polish" if method == "auto" else method
    design = _described(model, best.found.position[order], best.kinds[order], criterion, over, used)
    design = replace(design, details=design.details | details)
    if starts.region.is_whole:
        return _bounded(model, design, search.tightened(best), "all")
    # On the edge of a region, a sensor between the nodes can beat every design on them.
    return _bounded(model, design, min(search.tightened(best), design.value or 0.0), "nodes")


def rescored(model: Model, design: Design) -> Design:
    """A design of free positions, on a low-rank model that has since become exact in its cells.

    If they may go anywhere, its sensors make their last small moves within those cells.
    """
    assert design.positions is not None
    points, kinds = design.positions, kinds_of(model.candidates, design)
    over, spacing = design.details.get("over", "mean"), design.details.get("settles_at")
    if spacing is not None and not (isinstance(model, Scenarios) or jumps(nodes_of(model))):
        region = _starts(model, len(points), None, spacing).region
        found = region.cells.locate(points)._replace(position=points)
        region = replace(region, kinds=kinds, held=(found.cell, found.cell))
        landscape = Landscape(_on_nodes(model, design.criterion, over), nodes_of(model), kinds)
        slack = 1e-12 * landscape.worth(found)
        moves = descend(landscape, region.separate, found, region.cells.diameter, slack)
        points = min(itertools.islice(moves, 200), key=lambda move: move[1])[0].position
    new = _described(model, points, kinds, design.criterion, over, design.method)
    new = replace(new, details=design.details | new.details)
    return _bounded(model, new, design.bound, design.details.get("bound_covers", "estimated"))


def _on_nodes(model: Model, name: str, over: str) -> Criterion:
    """The criterion with each instrument's nodes as candidates."""
    criterion, existing = (
        Criterion.of(model, name, over, interpolable=True),
        model.candidates.existing,
    )
    if criterion.is_correlated:
        raise InputError(WEIGHTS_NEED_INDEPENDENCE)
    return criterion.restricted(np.flatnonzero(~existing)) if existing.any() else criterion


def _bounded(model: Model, design: Design, bound: float | None, scope: str) -> Design:
    """What a low-rank model leaves out is noise to the goal, so its bound holds without error."""
    finite = all(reduced.target.kind != "field" for reduced in Scenarios.of(model).models)
    if not (design.error and finite):
        return design.bounded(bound, scope)
    design = replace(design, details=design.details | {"bound_covers": scope})
    known = design.error <= 1e-10 * abs(design.value or 0)
    bounded = replace(design, error=0.0).bounded(bound, scope if known else "estimated")
    return replace(bounded, error=design.error)


def _starts(model: Model, budget: int | None, where: Any, spacing: float) -> Starts:
    """Check the rules, and find the nodes that they allow."""
    nodes, candidates = nodes_of(model), model.candidates
    budget, quotas = _budgets(candidates, budget)
    assert candidates.positions is not None
    movable = free(candidates)
    names = [candidates.instruments[k].name for k in movable]
    for name in where if isinstance(where, Mapping) else ():
        one_of("each instrument in where", name, [kind.name for kind in candidates.instruments])
    own = [
        _region(nodes.cells, where.get(n) if isinstance(where, Mapping) else where) for n in names
    ]
    fixed = candidates.existing & np.isin(candidates.instrument, movable)
    existing = candidates.positions[fixed], np.searchsorted(movable, candidates.instrument[fixed])
    region = replace(own[0], spacing=spacing, existing=existing, own=tuple(own) * (len(own) > 1))
    places = candidates.positions[~candidates.existing]
    if jumps(nodes):
        cells = np.argsort(nodes.dofmap.ravel()) // nodes.dofmap.shape[1]
        places = inside(nodes.cells, np.tile(cells, len(own)), places)
    held = np.array([each.holds(places[: len(places) // len(own)]) for each in own])
    for name in (name for name, nodes in zip(names, held, strict=True) if not nodes.any()):
        whose = f" for {name}" * bool(name)
        raise InputError(f"where holds at no node of the mesh{whose}; widen it, or refine the mesh")
    sites = np.flatnonzero(held & (quotas > 0)[:, None])
    # With linear elements the gain peaks at a node. With others it may peak between them.
    between = region.is_whole and nodes.basis.degree > 1
    starts = Starts(region, places[sites], Choices(nodes, sites, budget, quotas, between))
    if not starts.has_room():
        raise InputError("every node is too near an existing sensor; lower min_distance")
    return starts


def _region(cells: Cells, where: Any) -> Region:
    if not (where is None or callable(where) or isinstance(where, Cells)):
        raise InputError("where must be a function of the coordinates, such as lambda x: x[0] < 1")
    return Region(cells, part=where) if isinstance(where, Cells) else Region(cells, where)


def _budgets(candidates: Candidates, budget: int | None) -> tuple[int, Array]:
    """The number of sensors to place, and the most of each kind."""
    own = [candidates.instruments[k].budget for k in free(candidates)]
    if budget is None and None in own:
        raise InputError("give a budget, which is the number of sensors")
    most = sum(quota or 0 for quota in own) if budget is None else whole("budget", budget)
    quotas = np.array([most if quota is None else min(quota, most) for quota in own])
    if not quotas.any():
        raise InputError("every instrument has a budget of 0; raise one")
    most = min(most, int(quotas.sum()))
    limits.at_most("budget", most, limits.FREE_SENSORS, "use weights")
    return most, quotas


def _described(
    model: Model, points: Array, kinds: Array, criterion: str, over: str, method: str
) -> Design:
    own = placed(model, points, kinds)
    design = describe(own, Criterion.of(own, criterion, over), range(len(points)), None, method)
    if design.value is None:
        raise InputError(
            f"with no prior, {len(points)} sensors do not determine the goal; raise the budget, "
            "or give a prior"
        )
    return replace(design, indices=None)
