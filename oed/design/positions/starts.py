"""Designs that are worth polishing. Each lies in the region and keeps its sensors apart."""

from dataclasses import dataclass

import numpy as np

from oed.arrays import Array, distances
from oed.design.criteria import Criterion
from oed.design.effort import Deadline
from oed.design.positions.region import Region, nearest
from oed.design.subset.incumbent import Subset
from oed.design.subset.rules import Rules
from oed.design.subset.search import fill, greedy, multistart
from oed.geometry.cells import Located

PUSHES = 120


@dataclass(frozen=True, eq=False)
class Starts:
    """`sites` are the nodes in the region. A start has fewer sensors where it finds no room."""

    region: Region
    sites: Array
    budget: int

    def _rules(self, spacing: float) -> Rules:
        ones, repeats = np.ones(len(self.sites)), 1 if spacing else self.budget
        return Rules(
            self.budget, ones > 0, ones, positions=self.sites, spacing=spacing, repeats=repeats
        )

    def near(self, points: Array) -> Located:
        """`points` pushed apart; failing that, the nearest sites that are still open."""
        found = self.region.separate(points, nearest(self.sites, points), PUSHES)
        if found is not None:
            return found
        rules, chosen = self._rules(self.region.spacing), list[int]()
        for point in points:
            allowed = np.flatnonzero(rules.open(chosen))
            if len(allowed):
                chosen.append(int(allowed[distances(point[None], self.sites[allowed]).argmin()]))
        return self._on(chosen)

    def _on(self, chosen: list[int]) -> Located:
        return self.region.cells.locate(self.sites[chosen])._replace(position=self.sites[chosen])

    def random(self, rng: np.random.Generator) -> Located:
        count = len(self.sites)
        return self.near(self.sites[rng.choice(count, self.budget, replace=count < self.budget)])

    def on_nodes(self, criterion: Criterion, seed: int, deadline: Deadline) -> Located:
        """The best that a search among the sites finds; `criterion` has them as candidates."""
        rules = self._rules(self.region.spacing)
        first = Subset.scored(criterion, greedy(criterion, rules, [], deadline))
        best = multistart(criterion, rules, first, deadline, patience=2, seed=seed)
        return self._on(list(best.sensors))

    def packed(self) -> Located:
        """Row after row, which fits most. An exact fit may fall short of `spacing` by rounding."""
        spacing, order = self.region.spacing, np.arange(len(self.sites))
        tight, loose = (fill(self._rules(s), [], order) for s in (spacing, spacing * (1 - 1e-12)))
        if len(tight) >= len(loose):
            return self._on(tight)
        points = self.sites[loose]
        return self.region.separate(points, points, PUSHES) or self._on(loose)
