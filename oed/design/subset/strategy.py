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
        if not Scenarios.of(self.model).has_prior:
            found = self._under_a_wider_prior(found, method, deadline)
        criterion, best, order = found.criterion, found.best, found.greedy_order
        aside = Deadline.after(max(SMALLER_BUDGETS, 0.2 * (time.monotonic() - began)))
        spare_time = (
            None if method == "greedy" else min(Deadline(deadline.end - found.finishing), aside)
        )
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
        nodes = saved.nodes if saved else None
        if method in ("greedy", "swap"):
            if method == "swap":
                best = self._improved(
                    criterion, best, patience, deadline.share(0.6), checkpoint, None
                )
            earlier = [node.bound for node in nodes or ()]
            bound = min(
                team.allgather(
                    max([_root_bound(criterion, rules, best, deadline.share(0.6)), *earlier])
                )
            )
            root = [Node.root(rules, bound, best.sensors)] if team.rank == 0 else []
            checkpoint.save(best.sensors, root, now=True)
        else:
            proof = Proof(
                criterion, rules, team, deadline, method != "enumerate", nodes, checkpoint
            )
            if method == "branch-and-bound":
                patience = patience if nodes is None else 1
                best = self._before_the_proof(
                    criterion, best, patience, deadline, checkpoint, proof
                )
            best, bound = proof.run(best, deadline.share(0.97))
            if method == "enumerate" and not proof.finished:
                log.warning(
                    "time_limit ended the enumeration early; raise it, or use the method auto"
                )
        return _Found(criterion, method, orders[0], best, bound, finishing)

    def _before_the_proof(
        self,
        criterion: Criterion,
        best: Subset,
        patience: int,
        deadline: Deadline,
        checkpoint: Checkpoint,
        proof: Proof,
    ) -> Subset:
        """A short search and a short try at the proof. If that fails, a long search."""
        best = self._improved(criterion, best, 1, deadline.share(0.15), checkpoint, None)
        best, _ = proof.run(best, min(deadline.share(0.3), Deadline.after(3.0)), None)
        if proof.finished:
            return best
        longer = replace(self, seed=self.seed + 2**31)
        return longer._improved(
            criterion, best, patience, deadline.share(0.4), checkpoint, proof.heap
        )

    def _improved(
        self,
        criterion: Criterion,
        best: Subset,
        patience: int,
        deadline: Deadline,
        checkpoint: Checkpoint,
        nodes: list[Node] | None,
    ) -> Subset:
        return multistart(
            criterion, self.rules, best, deadline,
            patience=patience, seed=self.seed, team=self.team,
            found_better=lambda better: checkpoint.save(better.sensors, nodes),
        )  # fmt: skip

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
    small = criterion.readings <= GRAM_READINGS or size <= FEW_CANDIDATES
    if count <= QUICK_TO_ENUMERATE and (small or count <= 100 * size):
        slow = criterion.readings > GRAM_READINGS and count > 100 * size
        return "branch-and-bound" if slow else "enumerate"
    return (
        "branch-and-bound"
        if small or count <= 100 * size or Relaxation.suits(criterion)
        else "swap"
    )


def _root_bound(criterion: Criterion, rules: Rules, best: Subset, deadline: Deadline) -> float:
    """What can be said of all subsets without branching."""
    root = Node.root(rules, unexplained(criterion, rules), best.sensors)
    if not (room := rules.room(root.chosen, root.spare)):
        return best.value
    affordable = 8 * pass_seconds(criterion) < deadline.left
    plane = relaxed_plane(criterion, rules, root, deadline.share(0.5)) if affordable else None
    return root.bound if plane is None else max(root.bound, plane.bound(root, room))
