"""Choosing weights: the methods, and where each one starts."""

from dataclasses import replace

import numpy as np
from scipy.linalg import qr

from oed.arrays import Array, distances
from oed.design.criteria import Criterion
from oed.design.effort import Deadline
from oed.design.evaluation import Unreduced, need_reduced
from oed.design.positions.field import sensors_at
from oed.design.reduced import ReducedModel
from oed.design.result import Design, defined, describe
from oed.design.terms import flatten
from oed.design.weights.active_points import Insertion, active_points
from oed.design.weights.conditional_gradient import conditional_gradient
from oed.design.weights.duality import Run, WeightCost
from oed.design.weights.measures import clusters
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


def weigh(
    model: ReducedModel | Unreduced,
    *,
    penalty: float | None = None,
    total_weight: float | None = None,
    criterion: str = "A",
    method: str = "auto",
    forbidden: list[str] | list[int] | tuple[()] = (),
    points_per_step: int = 500,
    remove_points: bool = False,
    merge_distance: float = 0.0,
    max_iterations: int = 20_000,
    time_limit: float = 60.0,
) -> Design:
    """Spread weight over the candidates, at a `penalty` per unit or up to a `total_weight`.

    Args:
        method: "pdap", which "auto" stands for, or another of `METHODS`.
        points_per_step: the most that "pdap" inserts at a time.
        remove_points: after each step, thin the support to linearly independent points.
        merge_distance: replace each chain of sensors this close by one at its centre of mass.
    """
    reduced = need_reduced(model, "a design of weights")
    deadline = Deadline.after(positive("time_limit", time_limit))
    if (penalty is None) == (total_weight is None):
        raise InputError("weights need either a penalty or a total_weight; give exactly one")
    form, amount = ("total_weight", total_weight) if penalty is None else ("penalty", penalty)
    amount = positive(form, amount)
    weight_cost = WeightCost(total=amount) if penalty is None else WeightCost(penalty=amount)
    if METHODS[one_of("method", method, METHODS)] not in (None, form):
        raise InputError(f"the method {method} needs a {METHODS[method]}; give that, or use pdap")
    method = "pdap" if method == "auto" else method
    with at("forbidden"):
        usable = np.delete(np.arange(len(reduced.candidates)), reduced.candidates.find(forbidden))
    if not len(usable):
        raise InputError("every candidate is forbidden; allow at least one")
    whole_set = Criterion.of(reduced, criterion)
    function = whole_set if len(usable) == len(whole_set) else whole_set.restricted(usable)
    positions = reduced.candidates.positions
    most = 1 if method == "accelerated-fedorov-wynn" else whole("points_per_step", points_per_step)
    insertion = Insertion(most, None if positions is None else positions[usable])
    steps = whole("max_iterations", max_iterations)
    start = starting_weights(function, weight_cost, reduced.has_prior, method == "path-following")
    if defined(reduced, 0.0, usable[np.flatnonzero(start)]) is None:
        raise InputError(
            "with no prior, all the candidates together do not determine the goal: the "
            "information matrix is singular; add candidates or reading times, or give a prior"
        )
    if method == "path-following":
        run = path_following(
            function, weight_cost, start, deadline, tolerance=1e-10, max_iterations=steps
        )
    elif method in ("pdap", "accelerated-fedorov-wynn"):
        run = solve(
            function,
            weight_cost,
            start,
            deadline,
            insertion,
            steps,
            remove_points,
            may_be_singular(reduced),
        )
    else:
        run = conditional_gradient(
            function, weight_cost, start, deadline, tolerance=1e-10, max_iterations=steps,
            threshold=method == "spinat", sparsify=remove_points,
        )  # fmt: skip
    if not run.closed(1e-6):
        log.warning(
            f"{method} stopped with a gap of {run.objective - run.bound:.3g}; the bound holds, but "
            "a better design may exist; raise time_limit or max_iterations"
        )
    support = np.flatnonzero(run.weights)
    design = describe(reduced, whole_set, usable[support], run.weights[support], method)
    scope = "all"
    if positive("merge_distance", merge_distance, or_zero=True) and len(support):
        design = _merged(reduced, design, usable, merge_distance)
        scope = "all" if design.indices is not None else "nodes"
    objective = design.value
    if objective is not None:
        objective += weight_cost.penalty * float(design.weights.sum())
    details = {form: amount, "iterations": len(run.history) - 1, "history": run.history}
    bound = max(run.bound, function.floor)
    return replace(design, objective=objective, details=details).bounded(bound, scope)


def may_be_singular(reduced: ReducedModel) -> bool:
    """With no prior, a goal of fewer components may not need the whole unknown."""
    weights, Q = reduced.target.weights, reduced.target.Q
    return (
        not reduced.has_prior
        and (len(Q) if weights is None else np.count_nonzero(weights)) < Q.shape[1]
    )


def starting_weights(
    criterion: Criterion, weight_cost: WeightCost, has_prior: bool, even: bool = False
) -> Array:
    """A few points, enough to make the information regular, at the best common weight."""
    shape = np.full(len(criterion), float(even))
    if has_prior and not even:
        shape[criterion.value_and_gradient(shape)[1].argmin()] = 1.0
    elif not even:
        shape[_spanning(criterion)] = 1.0
    if weight_cost.total is not None:
        return shape * weight_cost.total / shape.sum()
    # Rows that are merged into one triangle make the search over the common weight cheap.
    rows = [
        qr(flatten(term.rows[shape > 0]), mode="r")[0][: criterion.rank] for term in criterion.terms
    ]
    pooled = replace(
        criterion,
        terms=tuple(replace(t, rows=r[None]) for t, r in zip(criterion.terms, rows, strict=True)),
    )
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


def _spanning(criterion: Criterion) -> Array:
    """Candidates whose readings span those of all, by pivoted QR; on a sample if that will do."""
    rows, size = flatten(criterion.terms[0].rows), criterion.rank
    sample = np.sort(np.random.default_rng(0).permutation(len(rows))[: 20 * size + 1000])
    for tried in (sample, np.arange(len(rows))):
        triangle, order = qr(rows[tried].T, mode="r", pivoting=True)
        pivots = np.abs(np.diag(triangle))
        if len(pivots) == size and pivots[-1] > 1e-3 * pivots[0]:
            break
    return np.unique(tried[order[: len(pivots)][pivots >= 1e-9 * pivots[0]]] // criterion.times)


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
    else:
        log.warning(
            "the information matrix is singular at the optimum; the design keeps a few tiny "
            "weights, without which the goal is not determined"
        )
    return run


def _merged(reduced: ReducedModel, design: Design, usable: Array, distance: float) -> Design:
    positions = reduced.candidates.positions
    if design.positions is None or positions is None:
        raise InputError("merge_distance needs the sensors' positions; give them")
    centres, totals = clusters(design.positions, design.weights, distance)
    if reduced.nodes is None or len(usable) < len(positions):
        # Readings are known only at the candidates, so take the one nearest to each centre.
        nearest = [
            usable[distances(centre[None], positions[usable]).argmin()] for centre in centres
        ]
        return describe(
            reduced, Criterion.of(reduced, design.criterion), nearest, totals, design.method
        )
    moved = sensors_at(reduced, centres)
    everyone = np.arange(len(centres))
    merged = describe(moved, Criterion.of(moved, design.criterion), everyone, totals, design.method)
    return replace(merged, indices=None)
