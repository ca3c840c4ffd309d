"""Which subsets are allowed."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from oed.arrays import EPSILON, Array, distances
from oed.candidates import Candidates
from oed.errors import InputError, at, positive, whole


@dataclass(frozen=True, eq=False)
class Rules:
    """At most `budget` of the `usable` candidates, with all that are `required`.

    `max_cost` and `spacing` already allow for rounding. With `repeats`, a candidate may be chosen
    more than once.
    """

    budget: int
    usable: Array
    costs: Array
    max_cost: float = np.inf
    required: tuple[int, ...] = ()
    positions: Array | None = None
    spacing: float = 0.0
    repeats: bool = False
    _clashes: dict[int, Array] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(
        cls,
        candidates: Candidates,
        budget: int | None,
        max_cost: float | None = None,
        required: Iterable[str | int] = (),
        forbidden: Iterable[str | int] = (),
        min_distance: float = 0.0,
    ) -> "Rules":
        """Check a user's rules, and name the conflict if they allow no design."""
        if budget is None and max_cost is None:
            raise InputError("give a budget (a number of sensors), a max_cost or both")
        with at("required"):
            needed = tuple(sorted(set(candidates.find(required))))
        usable = np.ones(len(candidates), dtype=bool)
        with at("forbidden"):
            usable[candidates.find(forbidden)] = False
        spacing = positive("min_distance", min_distance, or_zero=True)
        if spacing:
            if candidates.positions is None:
                raise InputError("min_distance needs the sensors' positions; give them")
            rounding = 1e-12 * spacing + 4 * EPSILON * np.abs(candidates.positions).max()
            spacing = max(spacing - rounding, spacing / 2)
        limit = np.inf if max_cost is None else positive("max_cost", max_cost, or_zero=True)
        most = len(candidates) if budget is None else whole("budget", budget)
        rules = cls(
            most,
            usable,
            candidates.costs,
            limit * (1 + 1e-12),
            needed,
            candidates.positions,
            spacing,
        )
        rules._check(candidates.names)
        return replace(rules, budget=len(needed) + rules.room(needed, rules.open(needed)))

    def _check(self, names: Sequence[str]) -> None:
        required = list(self.required)
        for index in required:
            if not self.usable[index]:
                raise InputError(f"{names[index]!r} is both required and forbidden; drop one rule")
            for other in np.intersect1d(self.clashes(index), required):
                if other != index and self.positions is not None:
                    gap = np.linalg.norm(self.positions[index] - self.positions[other])
                    raise InputError(
                        f"the required sensors {names[index]!r} and {names[other]!r} are {gap:.6g} "
                        f"apart, less than min_distance = {self.spacing:.6g}; relax one rule"
                    )
        if len(required) > self.budget:
            raise InputError(
                f"{len(required)} sensors are required, but budget = {self.budget}; raise it"
            )
        if self.costs[required].sum() > self.max_cost:
            raise InputError(
                f"the required sensors cost {self.costs[required].sum():g}, more than "
                f"max_cost = {self.max_cost:g}; raise it"
            )
        if not self.usable.any():
            raise InputError("every candidate is forbidden; allow at least one")
        if not required and self.costs[self.usable].min() > self.max_cost:
            raise InputError(
                f"the cheapest allowed sensor costs {self.costs[self.usable].min():g}, more than "
                f"max_cost = {self.max_cost:g}; raise it"
            )

    def clashes(self, index: int) -> Array:
        """The candidates that cannot be chosen beside this one."""
        if index not in self._clashes:
            near = np.array([] if self.repeats else [index], dtype=int)
            if self.spacing and self.positions is not None:
                gaps = distances(self.positions[[index]], self.positions)[0]
                near = np.flatnonzero(gaps < self.spacing)
            self._clashes[index] = near
        return self._clashes[index]

    def _blockers(self, chosen: Sequence[int]) -> Array:
        near = [np.zeros(0, dtype=int), *map(self.clashes, chosen)]
        return np.bincount(np.concatenate(near), minlength=len(self.usable))

    def money(self, chosen: Sequence[int]) -> float:
        return float(self.max_cost - self.costs[list(chosen)].sum())

    def open(self, chosen: Sequence[int]) -> Array:
        """Which candidates may be added to `chosen`."""
        if len(chosen) >= self.budget:
            return np.zeros_like(self.usable)
        return self.usable & (self._blockers(chosen) == 0) & (self.costs <= self.money(chosen))

    def swaps(self, chosen: Sequence[int]) -> Array:
        """(k, n): which candidates may replace each of `chosen`."""
        blockers, money = self._blockers(chosen), self.money(chosen)
        allowed = np.tile(self.usable & (blockers == 0), (len(chosen), 1))
        for row, index in zip(allowed, chosen, strict=True):
            near = self.clashes(index)
            row[near] = self.usable[near] & (blockers[near] == 1)
            row &= (self.costs <= money + self.costs[index]) & (index not in self.required)
        return allowed

    def room(self, chosen: Sequence[int], among: Array) -> int:
        """An upper limit on how many of the candidates `among` can be added."""
        affordable = np.cumsum(np.sort(self.costs[among])) <= self.money(chosen)
        return min(self.budget - len(chosen), int(affordable.sum()))

    def restricted(self, kept: Array) -> "Rules":
        """The same rules on the sorted candidates `kept`, which hold the required ones."""
        return replace(
            self,
            usable=self.usable[kept],
            costs=self.costs[kept],
            required=tuple(np.searchsorted(kept, self.required).tolist()),
            positions=None if self.positions is None else self.positions[kept],
        )
