"""How many sensors are needed, and what each one is worth."""

from dataclasses import replace
from typing import Any

import numpy as np

from oed.design.criteria import Criterion
from oed.design.effort import Alone, Deadline
from oed.design.reduced import ReducedModel
from oed.design.result import defined
from oed.design.subset.branch import branch_and_bound, subset_count
from oed.design.subset.incumbent import Subset, best_of
from oed.design.subset.rules import Rules
from oed.design.subset.search import POOL, greedy, multistart


def worth(
    reduced: ReducedModel,
    criterion: Criterion,
    rules: Rules,
    best: Subset,
    greedy_order: list[int],
    deadline: Deadline | None,
) -> dict[str, Any]:
    """The best value found for each budget, and what each sensor adds and its failure loses.

    Smaller budgets get a search of their own while a `deadline` allows.
    """
    sensors = np.array(best.sensors, dtype=int)
    own = criterion.restricted(sensors).compressed()
    own_rules = replace(rules.restricted(sensors), max_cost=np.inf)
    order = greedy(own, own_rules, own_rules.required, Deadline(np.inf))

    def value_of(places: list[int]) -> float | None:
        return defined(reduced, own.value(places), sensors[places])

    def less(a: float | None, b: float | None) -> float | None:
        return None if a is None or b is None else max(a - b, 0.0)

    steps = [value_of(order[:count]) for count in range(len(order) + 1)]
    contributions = [
        {
            "name": reduced.candidates.names[sensors[place]],
            "adds": less(steps[count], steps[count + 1]),
            "lost_if_it_fails": less(value_of(order[:count] + order[count + 1 :]), steps[-1]),
        }
        for count, place in enumerate(order)
    ]
    curve, found = [], None
    for budget in range(max(1, len(rules.required)), rules.budget + 1):
        options = [sensors[order[:budget]].tolist(), greedy_order[:budget]]
        scored = [Subset.scored(criterion, option) for option in options if option]
        found = best_of([*scored, *([found] if found else [])])
        if budget == rules.budget:
            found = best
        elif deadline is not None and not deadline.passed:
            found = _search(criterion, replace(rules, budget=budget), found, deadline.share(0.5))
        curve.append({"budget": budget, "value": defined(reduced, found.value, found.sensors)})
    return {"budgets": curve, "contributions": contributions}


def _search(criterion: Criterion, rules: Rules, start: Subset, deadline: Deadline) -> Subset:
    if subset_count(rules) <= 100_000 and len(criterion) <= POOL:
        return branch_and_bound(criterion, rules, start, deadline, Alone())[0]
    return multistart(criterion, rules, start, deadline, patience=2 * (len(criterion) <= POOL))
