"""Choosing weights: the methods, and where each one starts."""

from dataclasses import replace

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
from oed.design.positions.field import sensors_at
from oed.design.result import Design, defined, describe
from oed.design.scenarios import Model, Scenarios
from oed.design.terms import Term
from oed.design.weights.active_points import Insertion, active_points
from oed.design.weights.conditional_gradient import conditional_gradient
from oed.design.weights.duality import Run, WeightCost
from oed.design.weights.measures import clusters
from oed.design.weights.minimax import minimax
from oed.design.weights.path_following import path_following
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
        criterion: "A" or "D".
        method: "pdap", which "auto" stands for, or another of `METHODS`.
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
    if (penalty is None) == (total_weight is None):
        raise InputError("weights need either a penalty or a total_weight; give exactly one")
    form, amount = ("total_weight", total_weight) if penalty is None else ("penalty", penalty)
    amount = positive(form, amount)
    weight_cost = WeightCost(total=amount) if penalty is None else WeightCost(penalty=amount)
    if METHODS[one_of("method", method, METHODS)] not in (None, form):
        raise InputError(f"the method {method} needs a {METHODS[method]}; give that, or use pdap")
    method, usable = "pdap" if method == "auto" else method, _usable(model.candidates, forbidden)
    whole_set = Criterion.of(model, criterion, over, typical=usable)
    function = whole_set if len(usable) == len(whole_set) else whole_set.restricted(usable)
    positions = model.candidates.positions
    most = 1 if method == "accelerated-fedorov-wynn" else whole("points_per_step", points_per_step)
    insertion = Insertion(most, None if positions is None else positions[usable])
    steps = whole("max_iterations", max_iterations)
    start = starting_weights(function, weight_cost, model.has_prior, method == "path-following")
    if defined(model, 0.0, usable[np.flatnonzero(start)]) is None:
        raise InputError(
            "with no prior, all the candidates together do not determine the goal: the "
            "information matrix is singular; add candidates or reading times, or give a prior"
        )

    def minimise(function: Criterion, start: Array) -> Run:
        common = function, weight_cost, start, deadline
        if method == "path-following":
            return path_following(*common, tolerance=1e-10, max_iterations=steps)
        if method in ("pdap", "accelerated-fedorov-wynn"):
            return solve(*common, insertion, steps, remove_points, may_be_singular(model))
        return conditional_gradient(
            *common, tolerance=1e-10, max_iterations=steps,
            threshold=method == "spinat", sparsify=remove_points,
        )  # fmt: skip

    run = minimax(function, weight_cost, start, deadline, minimise)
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
        objective += weight_cost.penalty * float(design.weights.sum())
    details = {form: amount, "iterations": len(run.history) - 1, "history": run.history}
    design = replace(design, objective=objective, details=design.details | details)
    return design.bounded(max(run.bound, function.floor), scope)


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
    run, free = Run(criterion, weight_cost, start), start
    for share in np.geomspace(1e-2, 1e-11, 10):
        kept = share * start
        left = (
            weight_cost
            if weight_cost.total is None
            else WeightCost(total=weight_cost.total - kept.sum())
        )
        rest = criterion.given(criterion.roots(np.flatnonzero(kept), kept[kept > 0]))
        free = descend(
            rest, left, free * (1 if left.total is None else left.total / free.sum())
        ).weights
        run.visit(free + kept)
        if run.closed(1e-10):
            break
    reached, value = run.objective, criterion.value_and_gradient(free)[0]
    if value + weight_cost.penalty * free.sum() <= reached + 1e-10 * abs(reached):
        run.visit(free)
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
    if everywhere and len(candidates.instruments) == 1 and all(m.nodes for m in scenarios.models):
        moved = scenarios.map(lambda reduced: sensors_at(reduced, centres))
        model = moved if isinstance(model, Scenarios) else moved.models[0]
        criterion = Criterion.of(model, design.criterion, design.details.get("over", "mean"))
        merged = describe(model, criterion, np.arange(len(centres)), totals, design.method)
        return replace(merged, indices=None)
    # Readings are known only at the candidates, so take the one nearest to each centre.
    for kind, (own_centres, _) in zip(np.unique(kinds), groups, strict=True):
        own = usable[candidates.instrument[usable] == kind]
        nearest += own[distances(own_centres, candidates.positions[own]).argmin(axis=1)].tolist()
    return describe(model, criterion, nearest, totals, design.method)
