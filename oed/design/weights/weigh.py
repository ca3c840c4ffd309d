"""Choosing weights: the methods, and where each one starts."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import qr

from oed.arrays import Array, distances
from oed.candidates import Candidates
from oed.candidates.sensors import Sensors
from oed.design.blocks import Blocks
from oed.design.criteria import Criterion
from oed.design.effort import Deadline
from oed.design.evaluation import Unreduced, need_models
from oed.design.goal import weighted
from oed.design.positions.field import free, placed
from oed.design.result import Design, defined, describe
from oed.design.scenarios import Model, Scenarios
from oed.design.terms import Term
from oed.design.weights.active_points import Insertion, active_points
from oed.design.weights.conditional_gradient import conditional_gradient
from oed.design.weights.convex_cost import with_convex_cost
from oed.design.weights.duality import Run, WeightCost
from oed.design.weights.measures import clusters
from oed.design.weights.minimax import minimax
from oed.design.weights.path_following import path_following
from oed.design.weights.total_cost import TotalCost
from oed.errors import InputError, at, one_of, positive, whole
from oed.progress import log

# Each method, and the one form of the problem that it is for, if it is not for both.
METHODS = {
    "auto": None,
    "pdap": None,
    "conditional-gradient": None,
    "spinat": "penalty",
    "path-following": "penalty",
    "fedorov-wynn": "total_weight",
    "accelerated-fedorov-wynn": "total_weight",
}
TOLERANCE = 5e-13
VAGUE = 1e8  # the information of a sensor, beside the prior's


def weigh(
    model: Model | Unreduced,
    *,
    penalty: float | None = None,
    total_weight: float | None = None,
    cost: Callable[[float], float] | None = None,
    penalty_power: float = 1.0,
    criterion: str = "A",
    method: str = "auto",
    over: str = "mean",
    forbidden: Sensors = (),
    points_per_step: int = 500,
    remove_points: bool = False,
    merge_distance: float = 0.0,
    max_iterations: int = 20_000,
    time_limit: float = 60.0,
) -> Design:
    """Spread weight over the candidates. A weight multiplies the precision of a sensor's readings.

    Args:
        model: a reduced model, or scenarios.
        penalty: the price of a unit of weight, which is added to the criterion.
        total_weight: the sum of the weights, in place of a penalty.
        cost: in place of both, a convex function of the total weight that never falls. It is
            added to the criterion, and may be infinite past some total.
        penalty_power: makes that cost `penalty` times the total weight to this power, from 1 up.
        criterion: "A" or "D".
        method: "pdap", which "auto" stands for; "conditional-gradient"; with a penalty, "spinat" or
            "path-following"; with a total weight, "fedorov-wynn" or "accelerated-fedorov-wynn".
        over: "mean" or "worst", of the scenarios' values.
        forbidden: sensors that get no weight, by name, by index or as a mask.
        points_per_step: the most that "pdap" inserts at a time.
        remove_points: after each step, thin the support to linearly independent points.
        merge_distance: replace each chain of sensors this close by one at its centre of mass.
        max_iterations: the most steps to take.
        time_limit: in seconds.

    Returns:
        The design of the candidates that have weight, with the bound that convexity gives.

    Example:
        >>> line = oed.ReducedModel.from_arrays([[1, -1], [1, 0], [1, 1]], noise_std=1.0)
        >>> design = oed.weigh(line, total_weight=1.0)
        >>> design.names, design.weights.round(6)
        (('1', '3'), array([0.5, 0.5]))
    """
    model = need_models(model, "a design of weights")
    deadline = Deadline.after(positive("time_limit", time_limit))
    weight_cost, curve, details = _costs(penalty, total_weight, cost, penalty_power)
    form = "penalty" if total_weight is None else "total_weight"
    if METHODS[one_of("method", method, METHODS)] not in (None, form):
        raise InputError(f"the method {method} needs a {METHODS[method]}; give that, or use pdap")
    method, usable = "pdap" if method == "auto" else method, _usable(model.candidates, forbidden)
    whole_set = Criterion.of(model, criterion, over, typical=usable)
    function = whole_set if len(usable) == len(whole_set) else whole_set.restricted(usable)
    positions = model.candidates.positions
    most = 1 if method == "accelerated-fedorov-wynn" else whole("points_per_step", points_per_step)
    insertion = Insertion(most, None if positions is None else positions[usable])
    steps = whole("max_iterations", max_iterations)

    def minimise(weight_cost: WeightCost, function: Criterion, start: Array) -> Run:
        common = function, weight_cost, start, deadline
        if method == "path-following":
            return path_following(*common, tolerance=1e-10, max_iterations=steps)
        if method in ("pdap", "accelerated-fedorov-wynn"):
            return solve(*common, insertion, steps, remove_points, may_be_singular(model))
        return conditional_gradient(
            *common, tolerance=1e-10, max_iterations=steps,
            threshold=method == "spinat", sparsify=remove_points,
        )  # fmt: skip

    def under(weight_cost: WeightCost, start: Array | None) -> Run:
        if start is None or not start.any():
            start = starting_weights(
                function, weight_cost, model.has_prior, method == "path-following"
            )
        if defined(model, 0.0, usable[np.flatnonzero(start)]) is None:
            raise InputError(
                "with no prior, all the candidates together do not determine the goal: the "
                "information matrix is singular; add candidates or reading times, or give a prior"
            )
        return minimax(function, weight_cost, start, deadline, partial(minimise, weight_cost))

    if curve is not None and method != "pdap":
        raise InputError("a cost that is no plain penalty needs the method pdap; use that")
    run = (
        under(weight_cost, None)
        if curve is None
        else with_convex_cost(function, curve, under, deadline)
    )
    if not run.closed(1e-6):
        log.warning(
            f"{method} stopped with a gap of {run.objective - run.bound:.3g}; the bound holds, but "
            "a better design may exist; raise time_limit or max_iterations"
        )
    support = np.flatnonzero(run.weights)
    design = describe(model, whole_set, usable[support], run.weights[support], method)
    _warn_of_tiny_weights(model, design)
    scope = "all"
    if positive("merge_distance", merge_distance, or_zero=True) and len(support):
        design = _merged(model, whole_set, design, usable, merge_distance)
        scope = "all" if design.indices is not None else "nodes"
    objective = design.value
    if objective is not None:
        objective += (curve or TotalCost(weight_cost.penalty))(float(design.weights.sum()))
    details |= {"iterations": len(run.history) - 1, "history": run.history}
    design = replace(design, objective=objective, details=design.details | details)
    return design.bounded(max(run.bound, function.floor), scope)


def _costs(
    penalty: float | None, total: float | None, cost: Callable[[float], float] | None, power: float
) -> tuple[WeightCost, TotalCost | None, dict[str, Any]]:
    """A linear cost or else a convex one, and what the design's details say of it."""
    if sum(given is not None for given in (penalty, total, cost)) != 1:
        raise InputError(
            "weights need either a penalty or a total_weight, or else a cost; give exactly one"
        )
    if positive("penalty_power", power) < 1 or (power != 1 and penalty is None):
        raise InputError("penalty_power must be 1 or more, and needs a penalty; correct it")
    if total is not None:
        return (
            WeightCost(total=positive("total_weight", total)),
            None,
            {"total_weight": float(total)},
        )
    if penalty is None:
        if not callable(cost):
            raise InputError(
                "cost must be a function of the total weight; for a number, use penalty"
            )
        return WeightCost(), TotalCost(cost), {}
    price = positive("penalty", penalty)
    if power == 1:
        return WeightCost(price), None, {"penalty": price}
    return WeightCost(), TotalCost(lambda total: price * total**power), {"penalty_power": power}


def _usable(candidates: Candidates, forbidden: Sensors) -> Array:
    usable = ~candidates.existing
    with at("forbidden"):
        usable[candidates.find(forbidden)] = False
    if not usable.any():
        raise InputError("every candidate is forbidden or existing; allow at least one")
    for kind in (kind for kind in candidates.instruments if kind.budget is not None):
        raise InputError(
            f"weights cannot honour the budget of the instrument {kind.name!r}, which counts whole "
            "sensors; drop it, or choose a subset"
        )
    return np.flatnonzero(usable)


def _warn_of_tiny_weights(model: Model, design: Design) -> None:
    assert design.indices is not None
    large = design.weights > 1e-7 * design.weights.max(initial=0)
    if not large.all() and defined(model, 0.0, design.indices[large]) is None:
        log.warning(
            "the information matrix is singular at the optimum; the design keeps a few tiny "
            "weights, without which the goal is not determined"
        )


def may_be_singular(model: Model) -> bool:
    """With no prior, a goal of fewer components may not need the whole unknown."""
    return any(
        not reduced.has_prior and len(weighted(reduced.target)[0]) < reduced.rank
        for reduced in Scenarios.of(model).models
    )


def starting_weights(
    criterion: Criterion, weight_cost: WeightCost, has_prior: bool, even: bool = False
) -> Array:
    """A few points, enough to make the information regular, at the best common weight."""
    shape = np.full(len(criterion), float(even))
    # Beside readings this strong, a prior is too vague to make the information regular.
    vague = criterion.rank <= 300 and any(
        np.abs(term.rows.flat).max(initial=0) ** 2 * (weight_cost.total or 1.0) > VAGUE
        for term in criterion.terms
    )
    if has_prior and not even and not vague:
        shape[criterion.value_and_gradient(shape)[1].argmin()] = 1.0
    elif not even:
        for term in (term for term in criterion.terms if term.sign > 0):
            shape[_spanning(term.rows)] = 1.0
    if weight_cost.total is not None:
        return shape * weight_cost.total / shape.sum()
    # Rows that are merged into one triangle make the search over the common weight cheap.
    pooled = replace(criterion, terms=tuple(_pooled(term, shape) for term in criterion.terms))
    low, high = -100.0, 100.0
    for _ in range(20):
        middle = (low + high) / 2
        slope = (
            pooled.value_and_gradient(np.exp([middle]))[1][0] + weight_cost.penalty * shape.sum()
        )
        low, high = (middle, high) if slope < 0 else (low, middle)
    if even and high <= -99:  # even weight does not pay, though weight at the best point may
        return shape * starting_weights(criterion, weight_cost, has_prior).mean()
    return shape * (np.exp(high) if high > -99 else 0.0)


def _pooled(term: Term, shape: Array) -> Term:
    triangle = np.linalg.qr(term.stack(np.flatnonzero(shape)), mode="r")
    return replace(term, rows=Blocks.even(triangle[None]))


def _spanning(blocks: Blocks) -> Array:
    """Candidates whose readings span those of all, by pivoted QR; on a sample if that will do."""
    rows, size = blocks.flat, blocks.width
    sample = np.sort(np.random.default_rng(0).permutation(len(rows))[: 20 * size + 1000])
    for tried in (sample, np.arange(len(rows))):
        triangle, order = qr(rows[tried].T, mode="r", pivoting=True)
        pivots = np.abs(np.diag(triangle))
        if len(pivots) == size and pivots[-1] > 1e-3 * pivots[0]:
            break
    picked = tried[order[: len(pivots)][pivots >= 1e-9 * pivots[0]]]
    return np.unique(np.searchsorted(blocks.layout.starts, picked, side="right") - 1)


def solve(
    criterion: Criterion,
    weight_cost: WeightCost,
    start: Array,
    deadline: Deadline,
    insertion: Insertion,
    steps: int,
    sparsify: bool = False,
    may_be_singular: bool = False,
) -> Run:
    """Active points, also where the information matrix is singular at the optimum.

    The criterion has no gradient there. A shrinking share of the regular `start` is then kept in
    the design, so that every iterate is regular and every bound valid.
    """

    def descend(function: Criterion, weight_cost: WeightCost, weights: Array) -> Run:
        return active_points(
            function, weight_cost, weights, deadline, tolerance=TOLERANCE, max_iterations=steps,
            insertion=insertion, sparsify=sparsify,
        )  # fmt: skip

    if not may_be_singular:
        return descend(criterion, weight_cost, start)
    run, loose = Run(criterion, weight_cost, start), start
    for share in np.geomspace(1e-2, 1e-11, 10):
        kept = share * start
        left = (
            weight_cost
            if weight_cost.total is None
            else WeightCost(total=weight_cost.total - kept.sum())
        )
        rest = criterion.given(criterion.roots(np.flatnonzero(kept), kept[kept > 0]))
        loose = descend(
            rest, left, loose * (1 if left.total is None else left.total / loose.sum())
        ).weights
        run.visit(loose + kept)
        if run.closed(1e-10):
            break
    reached, value = run.objective, criterion.value_and_gradient(loose)[0]
    if value + weight_cost.penalty * loose.sum() <= reached + 1e-10 * abs(reached):
        run.visit(loose)
    return run


def _merged(
    model: Model, criterion: Criterion, design: Design, usable: Array, distance: float
) -> Design:
    candidates, scenarios = model.candidates, Scenarios.of(model)
    if design.positions is None or candidates.positions is None or design.indices is None:
        raise InputError("merge_distance needs the sensors' positions; give them")
    kinds, nearest = candidates.instrument[design.indices], list[int]()
    groups = [
        clusters(design.positions[kinds == kind], design.weights[kinds == kind], distance)
        for kind in np.unique(kinds)
    ]
    centres, totals = (np.concatenate(parts) for parts in zip(*groups, strict=True))
    everywhere = len(usable) == np.count_nonzero(~candidates.existing)
    if everywhere and all(reduced.nodes for reduced in scenarios.models):
        instruments = np.unique(kinds).repeat([len(own) for own, _ in groups])
        model = placed(model, centres, np.searchsorted(free(candidates), instruments))
        criterion = Criterion.of(model, design.criterion, design.details.get("over", "mean"))
        merged = describe(model, criterion, np.arange(len(centres)), totals, design.method)
        return replace(merged, indices=None)
    # Readings are known only at the candidates, so take the one nearest to each centre.
    for kind, (own_centres, _) in zip(np.unique(kinds), groups, strict=True):
        own = usable[candidates.instrument[usable] == kind]
        nearest += own[distances(own_centres, candidates.positions[own]).argmin(axis=1)].tolist()
    return describe(model, criterion, nearest, totals, design.method)
