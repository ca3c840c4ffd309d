"""The search for free positions: descents from several starts, or the flow of particles."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from oed.arrays import Array
from oed.design.effort import Deadline
from oed.design.positions.bound import tangent_bound
from oed.design.positions.descent import descend, polish
from oed.design.positions.field import Landscape
from oed.design.positions.flow import Flow, Particles
from oed.design.positions.starts import Start, Starts
from oed.design.terms import Term

MANY_ENTRIES, SAMPLES = 4e6, 32  # with more entries in their rows, sites are searched in samples
RANDOM_STARTS = 3
# Gains that count as none, as shares of the sensors' worth: to rank starts, to end the flow, and
# for the answer.
ROUGH, SETTLED, FINE = 1e-3, 1e-6, 1e-7


@dataclass(frozen=True, eq=False)
class Search:
    """Finds low points of a `landscape`, which the relaxation has given a `bound`."""

    landscape: Landscape
    starts: Starts
    bound: float
    rng: np.random.Generator
    deadline: Deadline

    def _value(self, start: Start) -> float:
        return replace(self.landscape, kinds=start.kinds)(start.found)[0]

    def _rank(self, start: Start) -> tuple[int, float]:
        return -len(start.kinds), self._value(start)

    def tightened(self, start: Start) -> float:
        """The bound, which a design that is about as good as the convex one may raise."""
        landscape, ones = replace(self.landscape, kinds=start.kinds), np.ones(len(start.kinds))
        if self._value(start) > self.bound + 1e-2 * landscape.worth(start.found):
            return self.bound
        return max(self.bound, tangent_bound(landscape, start.found, ones, self.starts.choices))

    def _polished(self, start: Start, share: float, deadline: Deadline, flow: Flow | None) -> Start:
        """A local minimum, to about this `share` of the sensors' worth."""
        exact, found = replace(self.landscape, kinds=start.kinds), start.found
        region, worth = replace(self.starts.region, kinds=start.kinds), exact.worth(start.found)
        # A worst case has corners, so it is approached through ever sharper smooth ones.
        widths = np.geomspace(0.03, 100 * share, 1 + 3 * (share < ROUGH))
        for width in widths if exact.criterion.sharpness else widths[:1]:
            smooth = exact.smoothed(width * worth)
            energy = smooth if flow is None else Particles(flow).energy(smooth, len(start.kinds), 1)
            found = polish(energy, region, found, share * worth, self.rng, deadline)[0]
        return Start(found, start.kinds)

    def _finished(self, trials: list[Start], flow: Flow | None = None) -> Start:
        if all(len(start.kinds) < self.starts.choices.budget for start in trials):
            trials = [*trials, self.starts.packed()]
        best = min(trials, key=self._rank)
        return self._polished(best, FINE, self.deadline, flow) if not flow or flow.polish else best

    def by_descent(self, weights: Array, has_prior: bool) -> Start:
        trials = []
        for start in self._trials(weights, has_prior):
            if len(start.kinds):
                trials.append(start := self._polished(start, ROUGH, self.deadline.share(0.2), None))
                if (value := self._value(start)) - self.tightened(start) <= 1e-9 * abs(value):
                    break
        return self._finished(trials)

    def _trials(self, weights: Array, has_prior: bool) -> Iterator[Start]:
        """The convex design's `weights` rounded, the best designs on the nodes, and random ones."""
        starts, criterion = self.starts, self.landscape.criterion
        if weights.any():
            yield starts.gathered(starts.places, weights, starts.kinds, starts.shared_out(weights))
        if len(starts.places) * criterion.tallest * criterion.rank > MANY_ENTRIES:
            yield from self._sampled(has_prior)
            return
        if len(starts.places) < len(criterion):
            criterion = criterion.restricted(starts.choices.sites)
        yield starts.on_nodes(criterion, int(self.rng.integers(2**31)), self.deadline.share(0.7))
        for _ in range(RANDOM_STARTS):
            if not self.deadline.passed:
                yield starts.random(self.rng)

    def _sampled(self, has_prior: bool) -> list[Start]:
        """The best of many quick tries. On a large model they beat one thorough search."""
        starts, criterion, deadline = (
            self.starts,
            self.landscape.criterion,
            self.deadline.share(0.6),
        )
        if has_prior:
            criterion = replace(criterion, terms=tuple(map(_leading, criterion.terms))).sketched()
        whole = len(starts.places) == len(criterion)
        on_sites, tries = (
            criterion if whole else criterion.restricted(starts.choices.sites),
            list[Start](),
        )
        while len(tries) < SAMPLES and not (tries and deadline.passed):
            found, kinds = starts.on_sample(on_sites, self.rng, deadline)
            landscape = replace(self.landscape, criterion=criterion, kinds=kinds)
            worth, region = landscape.worth(found), replace(starts.region, kinds=kinds)
            energy, size = landscape.smoothed(0.03 * worth), region.cells.diameter
            moves = itertools.islice(
                descend(energy, region.separate, found, size, 0.01 * worth), 40
            )
            tries.append(Start(min(moves, key=lambda move: move[1])[0], kinds))
        return sorted(tries, key=self._rank)[:3]

    def by_flow(self, flow: Flow, weights: Array) -> tuple[Start, Array]:
        """The sensors, and the particles at each step."""
        starts, criterion = self.starts, self.landscape.criterion
        kinds = starts.shared_out(weights)
        spread = np.bincount(starts.choices.sites, weights, len(criterion))
        gains = -criterion.value_and_gradient(spread)[1][starts.choices.sites]
        # A particle that reads nothing, as on a Dirichlet boundary, would never move.
        live, worth = starts.by_kind(np.maximum(gains, 0)), float(gains @ weights)
        landscape = replace(self.landscape, kinds=kinds).smoothed(0.01 * worth)
        path = Particles(flow).run(
            landscape, starts.region, live, kinds, SETTLED * worth, self.rng,
            self.deadline.share(0.7),
        )  # fmt: skip
        cloud, owners = np.vstack(path[-1]), kinds.repeat(path.shape[2])
        start = starts.gathered(cloud, np.ones(len(cloud)), owners, kinds)
        if flow.polish and len(start.kinds):
            start = self._polished(start, ROUGH, self.deadline.share(0.2), flow)
        return self._finished([start] * bool(len(start.kinds)), flow), path


def _leading(term: Term) -> Term:
    """The term without the directions of its goal that hardly vary."""
    if term.Q is None:
        return term
    _, stds, directions = np.linalg.svd(term.Q, full_matrices=False)
    kept = stds >= 1e-4 * stds[0]
    return replace(term, Q=stds[kept, None] * directions[kept])
