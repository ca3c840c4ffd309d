"""Which subsets are allowed."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from oed.arrays import EPSILON, Array, distances
from oed.candidates import Candidates
from oed.candidates.sensors import Sensors
from oed.errors import InputError, at, positive, whole


@dataclass(frozen=True, eq=False)
class Rules:
    """At most `budget` of the `usable` candidates, with all that are `required`.

    A subset is a list of candidates, in which one that is taken twice stands twice.

    Attributes:
        max_cost: of all together. It allows for rounding, and so does `spacing`.
        spacing: the least distance between different candidates of one instrument.
        repeats: how often a candidate may be taken.
        instrument: (n,), each candidate's instrument; None if there is only one.
        quotas: the most sensors of each instrument.
    """

    budget: int
    usable: Array
    costs: Array
    max_cost: float = np.inf
    required: tuple[int, ...] = ()
    positions: Array | None = None
    spacing: float = 0.0
    repeats: int = 1
    instrument: Array | None = None
    quotas: Array | None = None
    _clashes: dict[int, Array] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(
        cls,
        candidates: Candidates,
        budget: int | None,
        max_cost: float | None = None,
        required: Sensors = (),
        forbidden: Sensors = (),
        min_distance: float = 0.0,
        repeats: int = 1,
    ) -> "Rules":
        """Check a user's rules, and name the conflict if they allow no design."""
        budgets, existing = [kind.budget for kind in candidates.instruments], candidates.existing
        unlimited = np.array([most is None for most in budgets])[candidates.instrument] & ~existing
        if budget is None and max_cost is None and unlimited.any():
            raise InputError("give a budget (a number of sensors), a max_cost or both")
        if whole("repeats", repeats) > 1 and candidates.correlated_in_space:
            raise InputError(
                "repeats need independent noise; drop repeats or noise_correlation.length"
            )
        with at("required"):
            times = np.bincount(np.array(candidates.find(required), int), minlength=len(candidates))
        usable = ~existing
        with at("forbidden"):
            usable[candidates.find(forbidden)] = False
        most = min(repeats * len(candidates), 2**30 if budget is None else whole("budget", budget))
        limit = np.inf if max_cost is None else positive("max_cost", max_cost, or_zero=True)
        several = len(budgets) > 1 or budgets[0] is not None
        rules = cls(
            min(most, 2**30),
            usable,
            candidates.costs,
            limit * (1 + 1e-12),
            tuple(
                np.repeat(np.arange(len(times)), np.minimum(times, repeats) * ~existing).tolist()
            ),
            candidates.positions,
            _spacing(candidates, min_distance),
            min(repeats, most),
            candidates.instrument if several else None,
            np.array([2**30 if quota is None else quota for quota in budgets]) if several else None,
        )
        rules._check_required(candidates)
        for index in np.flatnonzero(existing).tolist():
            usable[rules.clashes(index)] = False
        rules._check_any_allowed(candidates)
        needed = rules.required
        return replace(rules, budget=len(needed) + rules.room(needed, rules.spare(needed)))

    def _check_required(self, candidates: Candidates) -> None:
        required, names = list(self.required), candidates.names
        placed = [*required, *np.flatnonzero(candidates.existing)]
        for index in required:
            if not self.usable[index]:
                raise InputError(f"{names[index]!r} is both required and forbidden; drop one rule")
            for other in np.intersect1d(self.clashes(index), placed):
                assert self.positions is not None
                gap = np.linalg.norm(self.positions[index] - self.positions[other])
                which = "required and existing" if candidates.existing[other] else "required"
                raise InputError(
                    f"the {which} sensors {names[index]!r} and {names[other]!r} are {gap:.6g} "
                    f"apart, less than min_distance = {self.spacing:.6g}; relax one rule"
                )
        if len(required) > self.budget:
            raise InputError(
                f"{len(required)} sensors are required, but budget = {self.budget}; raise it"
            )
        for kind in (candidates.instruments[k] for k in np.flatnonzero(self.free(required) < 0)):
            raise InputError(
                f"more sensors of the instrument {kind.name!r} are required than its budget = "
                f"{kind.budget}; raise it"
            )
        if self.costs[required].sum() > self.max_cost:
            raise InputError(
                f"the required sensors cost {self.costs[required].sum():g}, more than "
                f"max_cost = {self.max_cost:g}; raise it"
            )

    def _check_any_allowed(self, candidates: Candidates) -> None:
        if candidates.existing.all():
            raise InputError("every sensor is existing, so none is left to choose; add candidates")
        allowed = replace(self, max_cost=np.inf).open([])
        if not allowed.any():
            reasons = ["forbidden", *["of an instrument with no budget"] * bool(self.usable.any())]
            reasons += ["too near an existing sensor"] * bool(
                self.spacing and candidates.existing.any()
            )
            raise InputError(f"every candidate is {' or '.join(reasons)}; allow at least one")
        if not self.required and self.costs[allowed].min() > self.max_cost:
            raise InputError(
                f"the cheapest allowed sensor costs {self.costs[allowed].min():g}, more than "
                f"max_cost = {self.max_cost:g}; raise it"
            )

    @property
    def fills_budget(self) -> bool:
        """Whether every allowed subset is part of one that has `budget` sensors."""
        return not self.spacing and np.isinf(self.max_cost)

    def clashes(self, index: int) -> Array:
        """The other candidates that cannot be chosen beside this one."""
        if not self.spacing or self.positions is None:
            return np.zeros(0, dtype=int)
        if index not in self._clashes:
            near = distances(self.positions[[index]], self.positions)[0] < self.spacing
            near[index] = False
            if self.instrument is not None:
                near &= self.instrument == self.instrument[index]
            self._clashes[index] = np.flatnonzero(near)
        return self._clashes[index]

    def clashing(self, among: Array) -> Array:
        """(m, m): which two of some candidates cannot be chosen together."""
        if not self.spacing or self.positions is None:
            return np.zeros((len(among), len(among)), dtype=bool)
        near = distances(self.positions[among], self.positions[among]) < self.spacing
        if self.instrument is not None:
            near &= self.instrument[among, None] == self.instrument[among]
        return near & (among[:, None] != among)

    def counts(self, chosen: Sequence[int] | Array) -> Array:
        """(n,), how often each candidate is in `chosen`."""
        return np.bincount(np.asarray(chosen, dtype=int), minlength=len(self.usable))

    def _blockers(self, chosen: Sequence[int]) -> Array:
        return self.counts(np.concatenate([np.zeros(0, dtype=int), *map(self.clashes, chosen)]))

    def money(self, chosen: Sequence[int]) -> float:
        return float(self.max_cost - self.costs[list(chosen)].sum())

    def free(self, chosen: Sequence[int]) -> Array:
        """How many more sensors each instrument's budget allows."""
        if self.instrument is None or self.quotas is None:
            return np.array([2**30])
        return self.quotas - np.bincount(self.instrument[list(chosen)], minlength=len(self.quotas))

    def spare(self, chosen: Sequence[int]) -> Array:
        """(n,), how often each candidate may be added to `chosen`, as far as it alone goes."""
        spare = np.minimum(self.repeats - self.counts(chosen), max(self.budget - len(chosen), 0))
        allowed = self.usable & (self.costs <= self.money(chosen))
        if self.spacing:
            allowed &= self._blockers(chosen) == 0
        if self.instrument is not None:
            spare = np.minimum(spare, self.free(chosen)[self.instrument])
        return spare * allowed

    def open(self, chosen: Sequence[int]) -> Array:
        """Which candidates may be added to `chosen`."""
        return self.spare(chosen) > 0

    def swaps(self, chosen: Sequence[int]) -> Array:
        """(k, n): which candidates may replace each of `chosen`."""
        blockers, money, counts = self._blockers(chosen), self.money(chosen), self.counts(chosen)
        usable, free = self.usable & (counts < self.repeats), self.free(chosen)
        allowed = np.tile(usable & (blockers == 0), (len(chosen), 1))
        for row, index in zip(allowed, chosen, strict=True):
            near = self.clashes(index)
            row[near] = usable[near] & (blockers[near] == 1)
            if np.isfinite(money):
                row &= self.costs <= money + self.costs[index]
            if self.instrument is not None:
                row &= (free[self.instrument] > 0) | (self.instrument == self.instrument[index])
            if counts[index] <= self.required.count(index):
                row[:] = False
        return allowed

    def room(self, chosen: Sequence[int], spare: Array) -> int:
        """An upper limit on how many sensors can be added, each at most `spare` times."""
        most = min(self.budget - len(chosen), int(spare.sum()))
        if self.instrument is not None:
            free = self.free(chosen)
            most = min(
                most, int(np.minimum(np.bincount(self.instrument, spare, len(free)), free).sum())
            )
        if np.isfinite(self.max_cost) and most > 0:
            order = np.argsort(self.costs)
            prices = np.repeat(
                self.costs[order], spare[order] * (np.cumsum(spare[order]) - spare[order] < most)
            )
            most = min(most, int((np.cumsum(prices) <= self.money(chosen)).sum()))
        return most

    def allow(self, chosen: Sequence[int], additions: Array) -> Array:
        """Which of `additions`, (B, k), of spare candidates may join `chosen` together."""
        allowed = self.costs[additions].sum(axis=1) <= self.money(chosen)
        if self.instrument is not None:
            for kind, free in enumerate(self.free(chosen)):
                allowed &= (self.instrument[additions] == kind).sum(axis=1) <= free
        if self.spacing and additions.shape[1] > 1:
            used, places = np.unique(additions, return_inverse=True)
            clashing = self.clashing(used)
            for a, b in itertools.combinations(places.reshape(additions.shape).T, 2):
                allowed &= ~clashing[a, b]
        return allowed

    def restricted(self, kept: Array) -> "Rules":
        """The same rules on the sorted candidates `kept`, which hold the required ones."""
        return replace(
            self,
            usable=self.usable[kept],
            costs=self.costs[kept],
            required=tuple(np.searchsorted(kept, self.required).tolist()),
            positions=None if self.positions is None else self.positions[kept],
            instrument=None if self.instrument is None else self.instrument[kept],
        )


def _spacing(candidates: Candidates, min_distance: float) -> float:
    spacing = positive("min_distance", min_distance, or_zero=True)
    if not spacing:
        return 0.0
    if candidates.positions is None:
        raise InputError("min_distance needs the sensors' positions; give them")
    rounding = 1e-12 * spacing + 4 * EPSILON * np.abs(candidates.positions).max()
    return float(max(spacing - rounding, spacing / 2))
