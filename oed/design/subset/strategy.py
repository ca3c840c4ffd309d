"""The course of a search: greedy choice, many starts, a proof, and the description."""

import time
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from oed.design.blocks import Indices
from oed.design.criteria import Criterion
from oed.design.effort import Deadline, Team
from oed.design.reduced import ReducedModel
from oed.design.result import Design, defined, describe, true_values
from oed.design.scenarios import Model, Scenarios
from oed.design.subset.bounds import relaxed_bound
from oed.design.subset.branch import branch_and_bound, subset_count
from oed.design.subset.checkpoint import Checkpoint, fingerprint
from oed.design.subset.incumbent import Subset, best_of
from oed.design.subset.nodes import Node
from oed.design.subset.outlook import GRAM_READINGS
from oed.design.subset.rules import Rules
from oed.design.subset.search import greedy, multistart, thrifts
from oed.design.subset.worth import worth
from oed.progress import log

QUICK_TO_ENUMERATE = 100_000


@dataclass(frozen=True, eq=False)
class _Found:
    criterion: Criterion
    method: str
    greedy_order: list[int]
    best: Subset
    bound: float
    finishing: float  # the seconds that describing it will take


@dataclass(frozen=True, eq=False)
class Search:
    """A subset problem, and who searches it."""

    model: Model
    rules: Rules
    name: str
    over: str
    failures: int
    seed: int
    team: Team
    checkpoint: Path | None

    def run(self, method: str, deadline: Deadline) -> Design:
        """The best design that `method` finds, with a bound and the worth of its sensors."""
        found = self._search(method, np.flatnonzero(self.rules.usable), deadline)
        if not Scenarios.of(self.model).has_prior:
            found = self._under_a_wider_prior(found, method, deadline)
        criterion, best, order = found.criterion, found.best, found.greedy_order
        spare_time = None if method == "greedy" else Deadline(deadline.end - found.finishing)
        details = worth(self.model, criterion, self.rules, best, order, spare_time)
        details["greedy_value"] = defined(self.model, criterion.value(order), order, self.failures)
        design = describe(self.model, criterion, best.sensors, None, found.method, **details)
        if design.value is None:
            design.details["none_determine"] = found.bound >= best.to_beat
        return self.team.allgather(design.bounded(found.bound))[0]

    def _search(self, method: str, typical: Indices, deadline: Deadline) -> _Found:
        rules, team = self.rules, self.team
        criterion = Criterion.of(self.model, self.name, self.over, self.failures, typical=typical)
        key = partial(
            fingerprint,
            self.model,
            rules,
            self.name,
            self.over,
            self.failures,
            method,
            np.asarray(typical).tobytes(),
        )
        checkpoint = Checkpoint(self.checkpoint, key, team)
        saved, first = checkpoint.restore(), deadline.share(0.7)
        orders = [greedy(criterion, rules, rules.required, first, t) for t in thrifts(rules)]
        began = time.monotonic()
        best = best_of(Subset.scored(criterion, order) for order in orders)
        finishing = (12 + 2 * len(best.sensors) * bool(self.failures)) * (time.monotonic() - began)
        deadline = Deadline(deadline.end - finishing)
        best = best_of(
            [*team.allgather(best), *([Subset.scored(criterion, saved.sensors)] if saved else [])]
        )
        count, thorough = subset_count(rules), method in ("auto", "branch-and-bound")
        if method == "auto":
            method = _automatic(criterion, count)
        open_nodes = saved.nodes if saved else None
        if method in ("swap", "branch-and-bound") and (open_nodes is None or method == "swap"):
            # The harder the proof, the more the answer rests on the search.
            patience = (
                int(np.clip(5 * (count.bit_length() * 0.301 - 7.5), 2, 24)) if thorough else 0
            )
            share = deadline.share(0.4 if method == "branch-and-bound" else 0.6)
            best = multistart(
                criterion, rules, best, share,
                patience=patience, seed=self.seed, team=team,
                found_better=lambda better: checkpoint.save(better.sensors, None),
            )  # fmt: skip
        if method in ("enumerate", "branch-and-bound"):
            best, bound = branch_and_bound(
                criterion, rules, best, deadline.share(0.97), team,
                prune=method != "enumerate", open_nodes=open_nodes, checkpoint=checkpoint,
            )  # fmt: skip
            if method == "enumerate" and bound < best.to_beat:
                log.warning(
                    "time_limit ended the enumeration early; raise it, or use the method auto"
                )
        else:
            bound = max(
                [
                    _root_bound(criterion, rules, best, deadline.share(0.5)),
                    *(n.bound for n in open_nodes or ()),
                ]
            )
            checkpoint.save(
                best.sensors, [Node.root(rules, bound, best.sensors)][team.rank :], now=True
            )
        return _Found(criterion, method, orders[0], best, min(team.allgather(bound)), finishing)

    def _under_a_wider_prior(self, found: _Found, method: str, deadline: Deadline) -> _Found:
        """Search again while the stand-in for no prior is too narrow beside the sensors found."""
        for _ in range(3):
            sensors = np.array(found.best.sensors, dtype=int)
            true = self._true_value(found)
            if np.isinf(true):
                alike = replace(
                    self, model=Scenarios.of(self.model).map(_equally_precise), checkpoint=None
                )
                trial = alike._search(
                    method, np.flatnonzero(self.rules.usable), deadline.share(0.5)
                )
                if np.isinf(alike._true_value(trial)):
                    return found
                sensors = np.array(trial.best.sensors, dtype=int)
            elif true <= found.best.to_tie:
                return found
            again = replace(self, checkpoint=None)._search(method, sensors, deadline)
            if self._true_value(again) > true + 1e-9 * abs(true):
                return found
            found = again
        return found

    def _true_value(self, found: _Found) -> float:
        values = true_values(self.model, found.criterion, np.array(found.best.sensors, dtype=int))
        return float(self.team.allgather(found.criterion.combine(values))[0])


def _equally_precise(reduced: ReducedModel) -> ReducedModel:
    """The model with each sensor's noise in step with its readings. It determines the same."""
    sizes = np.maximum.reduceat(np.abs(reduced.rows).max(axis=1), reduced.schedule.offsets[:-1])
    return replace(
        reduced, candidates=replace(reduced.candidates, noise_std=np.where(sizes > 0, sizes, 1.0))
    )


def _automatic(criterion: Criterion, count: int) -> str:
    if criterion.readings > GRAM_READINGS and count > max(100 * len(criterion), 0):
        return "swap"
    return "enumerate" if count <= QUICK_TO_ENUMERATE else "branch-and-bound"


def _root_bound(criterion: Criterion, rules: Rules, best: Subset, deadline: Deadline) -> float:
    """What can be said of all subsets without branching."""
    root = Node.root(rules, criterion.floor, best.sensors)
    if not rules.room(root.chosen, root.spare):
        return best.value
    bound = relaxed_bound(criterion, rules, root, deadline)[0]
    if criterion.name == "A":  # so many rows can explain at most so many principal directions
        rows = (rules.budget - criterion.failures) * criterion.tallest
        unexplained = (
            np.sum(np.linalg.svd(t.Q, compute_uv=False)[rows:] ** 2)
            for t in criterion.terms
            if t.Q is not None
        )
        bound = max(
            bound, float(criterion.combine(criterion.total(unexplained))) - 1e-12 * abs(best.value)
        )
    return bound
