"""How many sensors are needed, and what each one is worth."""

from bisect import bisect_left
from dataclasses import replace
from typing import Any

import numpy as np

from oed.arrays import Array
from oed.design.criteria import Criterion
from oed.design.effort import Alone, Deadline
from oed.design.result import defined
from oed.design.scenarios import Model
from oed.design.subset.branch import Proof, subset_count
from oed.design.subset.incumbent import Subset, best_of
from oed.design.subset.relaxation import Relaxation
from oed.design.subset.rules import Rules
from oed.design.subset.search import POOL, descend, greedy, multistart


def worth(
    model: Model,
    criterion: Criterion,
    rules: Rules,
    best: Subset,
    greedy_order: list[int],
    deadline: Deadline | None,
) -> dict[str, Any]:
    """The best design found for each budget, and what each sensor adds and its failure loses.

    Smaller budgets get a search of their own while a `deadline` allows.
    """
    hurry = Deadline.after(3.0 if deadline is None else max(0.5 * deadline.left, 0.1))
    order = _best_first(criterion, rules, best, hurry)
    own = criterion.restricted(order).compressed()
    steps = own.prefixes(np.arange(len(order)))
    paths = [(order.tolist(), steps)]
    if greedy_order and greedy_order != order.tolist():
        paths.append((greedy_order, criterion.prefixes(greedy_order)))
    curve, found = [], list[Subset]()
    for budget in range(max(1, len(rules.required)), rules.budget + 1):
        options = (
            Subset(float(values[min(budget, len(path))]), tuple(sorted(path[:budget])))
            for path, values in paths
        )
        found = [best if budget == rules.budget else best_of([*options, *found])]
        hopeful = model.has_prior or budget * criterion.tallest >= criterion.rank
        hopeful = hopeful or defined(model, 0.0, found[0].sensors) is not None
        if budget < rules.budget and hopeful and deadline is not None and not deadline.passed:
            found = [
                _search(criterion, replace(rules, budget=budget), found[0], deadline.share(0.5))
            ]
        value, sensors = found[0]
        curve.append(
            {
                "budget": budget,
                "value": defined(model, value, sensors, criterion.failures),
                "sensors": [model.candidates.names[index] for index in sensors],
            }
        )
    return {"budgets": curve, "contributions": _contributions(model, own, order, steps)}


def _best_first(criterion: Criterion, rules: Rules, best: Subset, deadline: Deadline) -> Array:
    """A design's sensors in the order in which greedy choice would take them."""
    counts = rules.counts(best.sensors) - rules.counts(rules.required)
    sensors = np.append(
        np.array(rules.required, dtype=int), np.repeat(np.arange(len(counts)), counts)
    )
    free = Rules(len(sensors), np.ones(len(sensors), dtype=bool), np.ones(len(sensors)))
    if not len(sensors):
        return sensors
    own = criterion.restricted(sensors).compressed()
    return sensors[greedy(own, free, range(len(rules.required)), deadline)]


def _contributions(
    model: Model, own: Criterion, order: Array, steps: Array
) -> list[dict[str, Any]]:
    """`own` has the sensors `order` as its candidates, and `steps` are their prefixes' values."""
    places = np.arange(len(order))
    first_defined = bisect_left(
        range(len(steps)), True, key=lambda k: defined(model, 0.0, order[:k], own.failures) == 0
    )
    losses = own.combine(own.without(places, places[:, None])) - own.intact.value(places)
    return [
        {
            "name": model.candidates.names[index],
            "adds": max(float(steps[k] - steps[k + 1]), 0.0) if k >= first_defined else None,
            "lost_if_it_fails": defined(model, max(losses[k], 0.0), np.delete(order, k)),
        }
        for k, index in enumerate(order)
    ]


def _search(criterion: Criterion, rules: Rules, start: Subset, deadline: Deadline) -> Subset:
    """A proof where that is likely to be quick, and else a few starts."""
    if subset_count(rules) <= 100_000 and len(criterion) <= POOL:
        return Proof(criterion, rules, Alone(), deadline).run(start, deadline, None)[0]
    if Relaxation.suits(criterion) and not criterion.failures:
        start, brief = descend(criterion, rules, start.sensors, deadline), deadline.share(0.4)
        return Proof(criterion, rules, Alone(), brief).run(start, brief, None)[0]
    cheap = len(criterion) * len(criterion.terms) * rules.budget <= 3000 and not criterion.failures
    return multistart(criterion, rules, start, deadline, patience=int(cheap))
