"""Designs that are worth polishing. Each lies in the region and keeps its sensors apart."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from oed.arrays import Array, distances
from oed.design.criteria import Criterion
from oed.design.effort import Deadline
from oed.design.positions.bound import Choices
from oed.design.positions.field import inside, jumps
from oed.design.positions.flow import gather
from oed.design.positions.region import Region, nearest
from oed.design.subset.incumbent import Subset
from oed.design.subset.rules import Rules
from oed.design.subset.search import descend, fill, greedy, multistart
from oed.geometry.cells import Located

PUSHES = 120
SAMPLE = 250  # sites of each kind


class Start(NamedTuple):
    """Where the sensors are, and the kind of each."""

    found: Located
    kinds: Array


@dataclass(frozen=True, eq=False)
class Starts:
    """The choices' sites are at `places`. A start has fewer sensors where it finds no room."""

    region: Region
    places: Array
    choices: Choices

    @cached_property
    def kinds(self) -> Array:
        return self.choices.sites // self.choices.size

    def by_kind(self, worth: Array | None = None) -> list[Array]:
        """The places of each kind's sites, but for those whose `worth` is next to nothing."""
        worth, found = np.ones(len(self.places)) if worth is None else worth, []
        for own in (self.kinds == kind for kind in range(len(self.choices.quotas))):
            found.append(self.places[own & (worth >= 1e-6 * worth[own].max(initial=0))])
        return found

    def _rules(self, spacing: float) -> Rules:
        budget, ones = self.choices.budget, np.ones(len(self.places))
        usable, several = ones > 0, len(self.choices.quotas) > 1
        for point, kind in zip(*self.region.existing or ((), ()), strict=True):
            usable &= (self.kinds != kind) | (distances(point[None], self.places)[0] >= spacing)
        return Rules(
            budget, usable, ones, positions=self.places, spacing=spacing,
            repeats=1 if spacing else budget, instrument=self.kinds if several else None,
            quotas=self.choices.quotas if several else None,
        )  # fmt: skip

    def near(self, points: Array, kinds: Array) -> Start:
        """`points` pushed apart; failing that, the nearest sites that are still open."""
        region = replace(self.region, kinds=kinds)
        if (
            found := region.separate(points, nearest(self.by_kind(), points, kinds), PUSHES)
        ) is not None:
            return Start(found, kinds)
        rules, chosen = self._rules(region.spacing), list[int]()
        for point, kind in zip(points, kinds, strict=True):
            if len(allowed := np.flatnonzero(rules.open(chosen) & (self.kinds == kind))):
                chosen.append(int(allowed[distances(point[None], self.places[allowed]).argmin()]))
        return self._on(chosen)

    def _on(self, chosen: list[int] | Array) -> Start:
        points = self.places[chosen]
        return Start(self.region.cells.locate(points)._replace(position=points), self.kinds[chosen])

    def shared_out(self, weights: Array) -> Array:
        """The kinds of the sensors, as near to the sites' `weights` as the quotas allow."""
        quotas, kinds = self.choices.quotas, list[int]()
        wanted = np.bincount(self.kinds, weights, len(quotas))
        for _ in range(self.choices.budget):
            counts = np.bincount(kinds, minlength=len(quotas))
            kinds.append(int(np.where(counts < quotas, wanted - counts, -np.inf).argmax()))
        return np.sort(kinds)

    def gathered(self, points: Array, weights: Array, owners: Array, kinds: Array) -> Start:
        """Sensors of these sorted `kinds`, where the `points` of their kind have weight."""
        parts = []
        for kind, count in zip(*np.unique(kinds, return_counts=True), strict=True):
            own = (owners == kind) & (weights > 0)
            own = own if own.any() else weights > 0
            parts.append(gather(points[own], weights[own], count))
        return self.near(np.vstack(parts), kinds)

    def random(self, rng: np.random.Generator) -> Start:
        chosen = fill(self._rules(0.0), [], rng.random(len(self.places)))
        return self.near(self.places[chosen], self.kinds[chosen])

    def on_nodes(self, criterion: Criterion, seed: int, deadline: Deadline) -> Start:
        """The best that a search among the sites finds; `criterion` has them as candidates."""
        rules = self._rules(self.region.spacing)
        first = Subset.scored(criterion, greedy(criterion, rules, [], deadline))
        best = multistart(criterion, rules, first, deadline, patience=2, seed=seed)
        return self._on(list(best.sensors))

    def on_sample(
        self, criterion: Criterion, rng: np.random.Generator, deadline: Deadline
    ) -> Start:
        """Where swaps lead from a random design, among a random sample of the sites."""
        rules = self._rules(self.region.spacing)
        size = (SAMPLE + 10 * self.choices.budget) * len(self.choices.quotas)
        pool = np.sort(rng.permutation(np.flatnonzero(rules.usable))[:size])
        rules = rules.restricted(pool)
        first = fill(rules, [], rng.random(len(pool)))
        return self._on(
            pool[[*descend(criterion.restricted(pool), rules, first, deadline).sensors]]
        )

    def unambiguous(self, start: Start) -> Start:
        """Where readings jump between cells, the same sensors strictly inside theirs."""
        if not jumps(self.choices.nodes):
            return start
        points = inside(self.region.cells, start.found.cell, start.found.position)
        found = replace(self.region, kinds=start.kinds).separate(points, start.found.position)
        return start if found is None else Start(found, start.kinds)

    def has_room(self) -> bool:
        return bool(self._rules(self.region.spacing).usable.any())

    def packed(self) -> Start:
        """Row after row, which fits most. An exact fit may fall short of `spacing` by rounding."""
        spacing, order = self.region.spacing, np.arange(len(self.places))
        tight, loose = (fill(self._rules(s), [], order) for s in (spacing, spacing * (1 - 1e-12)))
        if len(tight) >= len(loose):
            return self._on(tight)
        start, points = self._on(loose), self.places[loose]
        found = replace(self.region, kinds=start.kinds).separate(points, points, PUSHES)
        return start if found is None else Start(found, start.kinds)
