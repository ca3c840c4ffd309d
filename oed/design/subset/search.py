"""Good subsets quickly: greedy choice, descent by swaps, and many seeded starts."""

import time
from collections.abc import Callable, Iterable, Sequence
from itertools import chain

import numpy as np

from oed.arrays import Array
from oed.design.criteria import Criterion
from oed.design.effort import Alone, Deadline, Team
from oed.design.subset.incumbent import Subset, best_of, first_lowest
from oed.design.subset.neighbours import Additions, swaps
from oed.design.subset.rules import Rules

STARTS_PER_ROUND = 16
POOL = 1500


def fill(rules: Rules, chosen: Iterable[int], preference: Array) -> list[int]:
    """Add candidates, the lowest `preference` first, while the rules allow any."""
    chosen, order = list(chosen), np.argsort(preference, kind="stable")
    # Among very many candidates, the rules are asked about a few thousand at a time.
    while len(waiting := order[rules.open(chosen)[order]][:4096]):
        kept = np.union1d(waiting, np.array(chosen, dtype=int))
        few, waiting = rules.restricted(kept), np.searchsorted(kept, waiting)
        taken = np.searchsorted(kept, chosen).tolist()
        while len(waiting := waiting[few.open(taken)[waiting]]):
            taken.append(int(waiting[0]))
            waiting = np.roll(waiting, -1)  # repeats take turns
        chosen = kept[taken].tolist()
    return chosen


def greedy(
    criterion: Criterion,
    rules: Rules,
    start: Sequence[int],
    deadline: Deadline,
    thrift: float = 0.0,
) -> list[int]:
    """Add the best sensor again and again. Gains count per cost to the power `thrift`."""
    if not rules.open(start).any():
        return list(start)
    many = len(criterion) > POOL + 4 * rules.budget
    if many and pass_seconds(criterion) * (2 + rules.budget / 50) > deadline.left:
        return _greedy_on_a_sample(criterion, rules, start, deadline, thrift)
    additions, last_call = Additions(criterion, start), deadline.share(0.6)
    while True:
        began, values = time.monotonic(), additions.values()
        if thrift or deadline.passed:
            prices = np.maximum(rules.costs, 1e-9 * rules.costs.max()) ** thrift
            values = (values - additions.current) / prices
        if deadline.passed:  # the best few would be much alike, so draw in step with the gains
            chances = np.random.default_rng(0).exponential(size=len(values))
            return fill(rules, additions.chosen, values / chances)
        best = first_lowest(np.where(rules.open(additions.chosen), values, np.inf))
        if not rules.open([*additions.chosen, best]).any():
            return [*additions.chosen, best]
        additions.add(best)
        needed = (time.monotonic() - began) * (rules.budget - len(additions.chosen))
        if many and last_call.passed and needed > deadline.left:
            return _greedy_on_a_sample(criterion, rules, additions.chosen, deadline, thrift)


def _greedy_on_a_sample(
    criterion: Criterion, rules: Rules, start: Sequence[int], deadline: Deadline, thrift: float
) -> list[int]:
    """Greedy choice when there is no time to score every candidate at every step."""
    rng, allowed = np.random.default_rng(0), np.flatnonzero(rules.open(start))
    size = POOL + 3 * (rules.budget - len(start))
    pool = np.union1d(rng.permutation(allowed)[:size], np.array(start, dtype=int))
    places = np.searchsorted(pool, start).tolist()
    chosen = pool[
        greedy(criterion.restricted(pool), rules.restricted(pool), places, deadline, thrift)
    ]
    return fill(rules, chosen.tolist(), rng.random(len(criterion)))


def pass_seconds(criterion: Criterion) -> float:
    """How long it takes to score every candidate once, from a trial on a few."""
    few = np.arange(0, len(criterion), max(len(criterion) // 500, 1))
    sample, began = criterion.intact.restricted(few), time.monotonic()
    for term in sample.terms:
        np.square(term.rows.flat @ np.eye(term.rows.width, min(term.rows.width, 1000))).sum(axis=1)
    return 2 * (time.monotonic() - began) * len(criterion) / len(few)


def thrifts(rules: Rules) -> tuple[float, ...]:
    costs_matter = np.isfinite(rules.max_cost) and np.ptp(rules.costs) > 0
    return (0.0, 1.0) if costs_matter else (0.0,)


def _swap_values(criterion: Criterion, rules: Rules, subset: Subset, deadline: Deadline) -> Array:
    chosen = subset.sensors
    values = swaps(criterion, chosen)
    if values is None:
        values = np.full((len(chosen), len(criterion)), np.inf)
        for j in range(len(chosen)):
            if not deadline.passed:
                values[j] = Additions(criterion, chosen[:j] + chosen[j + 1 :]).values()
    return np.where(rules.swaps(chosen), values, np.inf)


def descend(criterion: Criterion, rules: Rules, start: Iterable[int], deadline: Deadline) -> Subset:
    """Make the best swap until none helps."""
    current = Subset.scored(criterion, start)
    while current.sensors and not deadline.passed:
        values, better = _swap_values(criterion, rules, current, deadline).ravel(), None
        # Under failures the values are hopeful, so the first swap may not keep its promise.
        for _ in range(8 if criterion.failures else 1):
            if better is None and values.min() < current.to_beat:
                out, into = divmod(place := first_lowest(values), len(criterion))
                moved = [*current.sensors[:out], *current.sensors[out + 1 :], into]
                trial = Subset.scored(criterion, greedy(criterion, rules, moved, deadline))
                better, values[place] = trial if trial.value < current.to_beat else None, np.inf
        if better is None:
            break
        current = better
    return current


def _restart(
    criterion: Criterion, rules: Rules, best: Subset, seed: list[int], deadline: Deadline
) -> Subset:
    """Descend from a random subset, or from the best one with some sensors replaced."""
    rng = np.random.default_rng(seed)
    counts = rules.counts(best.sensors) - rules.counts(rules.required)
    free = np.repeat(np.arange(len(counts)), counts)
    small = len(free) <= 20
    dropped = len(free) if small and rng.random() < 0.5 else int(rng.integers(2, 7))
    chosen = [*rules.required, *rng.permutation(free)[dropped:].tolist()]
    drawn = fill(rules, chosen, rng.random(len(criterion)))
    start = drawn[: len(chosen) + int(rng.integers(1, dropped + 2))]
    start = greedy(criterion, rules, start, deadline, rng.choice(thrifts(rules)))
    return descend(criterion, rules, start, deadline)


def multistart(
    criterion: Criterion,
    rules: Rules,
    best: Subset,
    deadline: Deadline,
    *,
    patience: int,
    seed: int = 0,
    team: Team | None = None,
    found_better: Callable[[Subset], None] = lambda best: None,
) -> Subset:
    """Improve on `best` until `patience` rounds of starts have brought nothing.

    Each start has its own seed, so the answer does not depend on the size of the team.
    """
    team = team or Alone()
    if len(criterion) > POOL + 4 * rules.budget:
        return _on_pools(criterion, rules, best, deadline, patience, seed, team, found_better)
    best = best_of(team.allgather(descend(criterion, rules, best.sensors, deadline)))
    number, idle = 0, 0
    while idle < patience and not deadline.passed_for(team):
        found = [
            _restart(criterion, rules, best, [seed, number, start], deadline)
            for start in range(team.rank, STARTS_PER_ROUND, team.size)
            if not deadline.passed
        ]
        previous, best = best, best_of([best, *chain(*team.allgather(found))])
        number, idle = number + 1, 0 if best.value < previous.to_beat else idle + 1
        found_better(best)
    return best


def _on_pools(
    criterion: Criterion,
    rules: Rules,
    best: Subset,
    deadline: Deadline,
    patience: int,
    seed: int,
    team: Team,
    found_better: Callable[[Subset], None],
) -> Subset:
    """Among very many candidates, search the most promising ones and a random sample."""
    rng, idle = np.random.default_rng(seed), 0
    usable, seconds = np.flatnonzero(rules.usable), pass_seconds(criterion)
    while idle < min(max(patience, 1), 3) and not deadline.passed_for(team):
        promising = np.zeros(0, dtype=int)
        if seconds * (3 + rules.budget / 10) < deadline.left / 2:
            values = _swap_values(criterion, rules, best, deadline.share(0.4))
            each = max(2, POOL // (4 * len(values)))
            promising = np.argpartition(values, each, axis=1)[:, :each].ravel()
        sample = rng.choice(usable, min(len(usable), POOL // 2), replace=False)
        pool = team.allgather(np.unique([*best.sensors, *promising, *sample]).astype(int))[0]
        found = multistart(
            criterion.restricted(pool),
            rules.restricted(pool),
            Subset(best.value, tuple(np.searchsorted(pool, best.sensors).tolist())),
            deadline.share(0.5),
            patience=min(patience, 2),
            seed=int(rng.integers(2**31)),
            team=team,
        )
        idle = 0 if found.value < best.to_beat else idle + 1
        best = best_of([best, Subset(found.value, tuple(pool[list(found.sensors)].tolist()))])
        found_better(best)
    return best
