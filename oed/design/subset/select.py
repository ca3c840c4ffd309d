"""Choosing a subset: the methods, and which one `auto` uses."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from oed.design.criteria import Criterion
from oed.design.effort import Alone, Deadline, Team
from oed.design.evaluation import Unreduced, need_reduced
from oed.design.reduced import ReducedModel
from oed.design.result import Design, defined, describe
from oed.design.subset.bounds import relaxed_bound
from oed.design.subset.branch import GRAM_READINGS, branch_and_bound, subset_count
from oed.design.subset.incumbent import Subset, best_of
from oed.design.subset.rules import Rules
from oed.design.subset.search import fill, greedy, multistart, thrifts
from oed.design.subset.worth import worth
from oed.errors import InputError, one_of, positive, whole
from oed.progress import log

METHODS = ("auto", "greedy", "swap", "enumerate", "branch-and-bound", "l1")
QUICK_TO_ENUMERATE = 100_000


def select(
    model: ReducedModel | Unreduced,
    budget: int | None = None,
    *,
    criterion: str = "A",
    method: str = "auto",
    max_cost: float | None = None,
    required: Iterable[str | int] = (),
    forbidden: Iterable[str | int] = (),
    min_distance: float = 0.0,
    penalty: float | str | None = None,
    time_limit: float = 60.0,
    seed: int = 0,
    comm: Team | None = None,
) -> Design:
    """Choose at most `budget` of the candidates.

    Args:
        method: "auto" searches from many starts and then tries to prove the result. The others
            are "greedy", "swap", "enumerate", "branch-and-bound" and "l1".
        required, forbidden: sensors by name or index.
        penalty: for "l1" alone: a number, "l-curve" (the default), or "budget" for the one that
            leaves about `budget` weights above zero.
        time_limit: seconds of search.
        comm: an MPI communicator whose ranks share the search.
    """
    one_of("method", method, METHODS)
    one_of("criterion", criterion, "AD")
    deadline = Deadline.after(positive("time_limit", time_limit))
    whole("seed", seed, 0)
    rules = Rules.of(model.candidates, budget, max_cost, required, forbidden, min_distance)
    if method == "l1":
        design = _by_l1(model, criterion, rules, penalty)
    elif penalty is not None:
        raise InputError("a penalty belongs to the method l1 or to weights; drop it")
    else:
        reduced = need_reduced(model, f"the method {method}")
        design = _by_search(reduced, criterion, rules, method, deadline, seed, comm or Alone())
    if design.value is None:
        raise InputError(
            "with no prior, the sensors that the rules allow do not determine the goal; raise "
            "the budget, add reading times or give a prior"
        )
    return design


def _by_search(
    reduced: ReducedModel,
    name: str,
    rules: Rules,
    method: str,
    deadline: Deadline,
    seed: int,
    team: Team,
) -> Design:
    criterion = Criterion.of(reduced, name)
    orders = [
        greedy(criterion, rules, rules.required, deadline.share(0.8), t) for t in thrifts(rules)
    ]
    best = best_of(team.allgather(best_of(Subset.scored(criterion, order) for order in orders)))
    count, thorough = subset_count(rules), method in ("auto", "branch-and-bound")
    provable = len(criterion) * criterion.times <= GRAM_READINGS or count <= 100 * len(criterion)
    if method == "auto":
        quick = provable and count <= QUICK_TO_ENUMERATE
        method = "enumerate" if quick else "branch-and-bound" if provable else "swap"
    if method in ("swap", "branch-and-bound"):
        # The harder the proof, the more the answer rests on the search.
        patience = int(np.clip(5 * (len(str(count)) - 8), 2, 24)) if thorough else 0
        share = deadline.share(0.5 if method == "branch-and-bound" else 0.6)
        best = multistart(criterion, rules, best, share, patience=patience, seed=seed, team=team)
    if method in ("enumerate", "branch-and-bound"):
        prune = method != "enumerate"
        best, bound = branch_and_bound(
            criterion, rules, best, deadline.share(0.9), team, prune=prune
        )
        if not prune and bound < best.to_beat:
            log.warning("time_limit ended the enumeration early; raise it, or use the method auto")
    else:
        bound = _root_bound(criterion, rules, best, deadline.share(0.5))
    details = worth(
        reduced, criterion, rules, best, orders[0], deadline if method != "greedy" else None
    )
    details["greedy_value"] = defined(reduced, criterion.value(orders[0]), orders[0])
    design = describe(reduced, criterion, best.sensors, None, method, **details).bounded(bound)
    return team.allgather(design)[0]


def _root_bound(criterion: Criterion, rules: Rules, best: Subset, deadline: Deadline) -> float:
    """What can be said of all subsets without branching."""
    rest = np.flatnonzero(rules.open(rules.required))
    if not rules.room(rules.required, rest):
        return best.value
    start = np.isin(rest, best.sensors).astype(float)
    bound = relaxed_bound(criterion, rules, rules.required, rest, start, deadline)[0]
    term = criterion.terms[0]
    if term.Q is not None:  # k T readings can explain at most k T principal directions
        variances = np.linalg.svd(term.Q, compute_uv=False) ** 2
        bound = max(bound, criterion.constant + variances[rules.budget * criterion.times :].sum())
    return bound


def _by_l1(
    model: ReducedModel | Unreduced, name: str, rules: Rules, penalty: float | str | None
) -> Design:
    from oed.design.subset import l1

    function: l1.Smooth
    if isinstance(model, ReducedModel):
        criterion = Criterion.of(model, name)
        function = criterion.value_and_gradient
    else:
        function = partial(model.value_and_gradient, criterion=name)
    if penalty is not None and not isinstance(penalty, str):
        path = [relaxed := l1.relax(function, rules, positive("penalty", penalty))]
    elif one_of("penalty", penalty or "l-curve", ("l-curve", "budget")) == "budget":
        relaxed = (path := l1.bisect_penalty(function, rules))[-1]
    else:
        relaxed = l1.corner(path := l1.l_curve(function, rules))
    # Among equal weights, such as zeros, the sensor that is wanted most comes first.
    ranking = np.lexsort((function(relaxed.weights)[1], -relaxed.weights.round(9)))
    chosen = np.sort(fill(rules, rules.required, np.argsort(ranking)))
    details: dict[str, Any] = {
        "penalty": relaxed.penalty,
        "relaxed_weights": relaxed.weights,
        "l_curve": [
            {
                "penalty": step.penalty,
                "total_weight": float(step.weights.sum()),
                "nonzero": int(np.count_nonzero(step.weights)),
                "value": step.value,
            }
            for step in sorted(path, key=lambda step: step.penalty)
        ],
    }
    if not isinstance(model, ReducedModel):
        return replace(model.describe(chosen, None, name), method="l1", details=details)
    details |= worth(model, criterion, rules, Subset.scored(criterion, chosen), [], None)
    return describe(model, criterion, chosen, None, "l1", **details)
