"""The course of a search: greedy choice, many starts, a proof, and the description."""

import math
import time
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from oed.arrays import Array
from oed.design.criteria import Criterion
from oed.design.effort import Deadline, Team
from oed.design.reduced import ReducedModel
from oed.design.result import Design, defined, describe, true_values
from oed.design.scenarios import Model, Scenarios
from oed.design.subset.bounds import relaxed_plane, unexplained
from oed.design.subset.branch import Proof, subset_count
from oed.design.subset.checkpoint import Checkpoint, fingerprint
from oed.design.subset.incumbent import Subset, best_of
from oed.design.subset.nodes import Node
from oed.design.subset.outlook import GRAM_READINGS
from oed.design.subset.relaxation import Relaxation
from oed.design.subset.rules import Rules
from oed.design.subset.search import greedy, multistart, pass_seconds, thrifts
from oed.design.subset.worth import worth
from oed.progress import log

QUICK_TO_ENUMERATE = 100_000
SMALLER_BUDGETS = 3.0  # seconds for their designs, or a fifth of the search if that is more
FEW_CANDIDATES = 200  # for which a proof is tried, however many readings they have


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
        began = time.monotonic()
        found = self._search(method, np.flatnonzero(self.rules.usable), deadline)
        if not self.model.has_prior:
            found = self._under_a_wider_prior(found, method, deadline)
        criterion, best, order = found.criterion, found.best, found.greedy_order
        aside = Deadline.after(max(SMALLER_BUDGETS, 0.2 * (time.monotonic() - began)))
        aside = min(aside, Deadline(deadline.end - found.finishing))
        spare_time = None if method == "greedy" else aside
        details = worth(self.model, criterion, self.rules, best, order, spare_time)
        details["greedy_value"] = defined(self.model, criterion.value(order), order, self.failures)
        design = describe(self.model, criterion, best.sensors, None, found.method, **details)
        if design.value is None:
            design.details["none_determine"] = found.bound >= best.to_beat
        return self.team.allgather(design.bounded(found.bound))[0]

    def _search(self, method: str, typical: Array, deadline: Deadline) -> _Found:
        rules, team, settings = self.rules, self.team, (self.name, self.over, self.failures)
        criterion = Criterion.of(self.model, *settings, typical=typical)
        key = partial(fingerprint, self.model, rules, *settings, method)
        checkpoint = Checkpoint(self.checkpoint, key, team)
        saved, first = checkpoint.restore(), deadline.share(0.7)
        orders = [greedy(criterion, rules, rules.required, first, t) for t in thrifts(rules)]
        began = time.monotonic()
        best = best_of(Subset.scored(criterion, order) for order in orders)
        finishing = _finishing(criterion, best, (time.monotonic() - began) / len(orders))
        deadline, bests = Deadline(deadline.end - finishing), team.allgather(best)
        best = best_of([*bests, *([Subset.scored(criterion, saved.sensors)] if saved else [])])
        patience = _patience(rules) if method in ("auto", "branch-and-bound") else 0
        method = _automatic(criterion, rules) if method == "auto" else method
        stages = _Stages(criterion, rules, team, checkpoint, self.seed, patience, deadline)
        finish = stages.without_proof if method in ("greedy", "swap") else stages.with_proof
        best, bound = finish(method, best, saved.nodes if saved else None)
        return _Found(criterion, method, orders[0], best, bound, finishing)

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


@dataclass(frozen=True, eq=False)
class _Stages:
    """What follows greedy choice. `nodes` are those that an earlier search left open."""

    criterion: Criterion
    rules: Rules
    team: Team
    checkpoint: Checkpoint
    seed: int
    patience: int
    deadline: Deadline

    def without_proof(
        self, method: str, best: Subset, nodes: list[Node] | None
    ) -> tuple[Subset, float]:
        if method == "swap":
            best = self._improved(best, 0.6, nodes)
        bound = _root_bound(self.criterion, self.rules, best, self.deadline.share(0.6))
        bound = max([min(self.team.allgather(bound)), *(node.bound for node in nodes or ())])
        root = [Node.root(self.rules, bound, best.sensors)] if self.team.rank == 0 else []
        self.checkpoint.save(best.sensors, root, now=True)
        return best, bound

    def with_proof(
        self, method: str, best: Subset, nodes: list[Node] | None
    ) -> tuple[Subset, float]:
        prune, end = method != "enumerate", self.deadline
        proof = Proof(self.criterion, self.rules, self.team, end, prune, nodes, self.checkpoint)
        if prune and nodes is None:
            # Many proofs need only a short search and a few seconds. The others need a long one.
            best = replace(self, patience=1)._improved(best, 0.15, None)
            best, _ = proof.run(best, min(end.share(0.3), Deadline.after(3.0)), None)
            if not proof.finished:
                best = replace(self, seed=self.seed + 2**31)._improved(best, 0.4, proof.heap)
        elif prune and nodes:
            best = replace(self, patience=1)._improved(best, 0.15, proof.heap)
        best, bound = proof.run(best, end.share(0.97))
        if not prune and not proof.finished:
            log.warning("time_limit ended the enumeration early; raise it, or use the method auto")
        return best, bound

    def _improved(self, best: Subset, share: float, nodes: list[Node] | None) -> Subset:
        """After many starts, for a `share` of the time. Each save keeps this member's `nodes`."""
        return multistart(
            self.criterion,
            self.rules,
            best,
            self.deadline.share(share),
            patience=self.patience,
            seed=self.seed,
            team=self.team,
            found_better=lambda better: self.checkpoint.save(better.sensors, nodes),
        )


def _equally_precise(reduced: ReducedModel) -> ReducedModel:
    """The model with each sensor's noise in step with its readings. It determines the same."""
    sizes = np.maximum.reduceat(np.abs(reduced.rows).max(axis=1), reduced.schedule.offsets[:-1])
    return replace(
        reduced, candidates=replace(reduced.candidates, noise_std=np.where(sizes > 0, sizes, 1.0))
    )


def _finishing(criterion: Criterion, best: Subset, scoring: float) -> float:
    """Seconds to keep back for describing a design, which took `scoring` seconds to score."""
    rows = len(best.sensors) * criterion.readings / len(criterion)
    scores = 20 + 2 * len(best.sensors) * bool(criterion.failures)
    return scores * scoring + 8e-10 * len(criterion.terms) * rows**3


def _patience(rules: Rules) -> int:
    """The harder the proof, the more the answer rests on the search."""
    return int(np.clip(5 * (math.log10(max(subset_count(rules), 1)) - 7.5), 2, 20))


def _automatic(criterion: Criterion, rules: Rules) -> str:
    count, size = subset_count(rules), len(criterion)
    cheap_to_score = criterion.readings <= GRAM_READINGS or count <= 100 * size
    if cheap_to_score and count <= QUICK_TO_ENUMERATE:
        return "enumerate"
    provable = cheap_to_score or size <= FEW_CANDIDATES or Relaxation.suits(criterion)
    return "branch-and-bound" if provable else "swap"


def _root_bound(criterion: Criterion, rules: Rules, best: Subset, deadline: Deadline) -> float:
    """What can be said of all subsets without branching."""
    root = Node.root(rules, unexplained(criterion, rules), best.sensors)
    if not (room := rules.room(root.chosen, root.spare)):
        return best.value
    affordable = 8 * pass_seconds(criterion) < deadline.left
    plane = relaxed_plane(criterion, rules, root, deadline.share(0.5)) if affordable else None
    return root.bound if plane is None else max(root.bound, plane.bound(root, room))
