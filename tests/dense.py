"""The criteria by textbook dense algebra and plain enumeration: the tests' independent side."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

import oed
from oed.candidates import Candidates, Schedule
from oed.design.reduced import Target


@dataclass(repr=False)
class Dense:
    forward: np.ndarray  # (n, T, N)
    prior: np.ndarray | None
    goal: np.ndarray | None
    noise: np.ndarray
    positions: np.ndarray
    costs: np.ndarray
    length: float = 0.0
    lag: float = 0.0

    @classmethod
    def random(cls, seed, n=7, times=2, size=5, goal=2, prior=True, noise=0.3, **correlation):
        rng = np.random.default_rng(seed)
        root = rng.standard_normal((size, size)) + 2 * np.eye(size)
        return cls(
            rng.standard_normal((n, times, size)) * rng.uniform(0.2, 2, (n, 1, 1)),
            root @ root.T + 0.1 * np.eye(size) if prior else None,
            rng.standard_normal((goal, size)) if goal else None,
            noise * rng.uniform(0.5, 2, n),
            rng.random((n, 2)),
            rng.integers(0, 5, n).astype(float),
            **correlation,
        )

    @property
    def times(self):
        return np.arange(1.0, self.forward.shape[1] + 1)

    def reduced(self):
        return oed.ReducedModel.from_arrays(
            self.forward,
            noise_std=self.noise,
            prior_covariance=self.prior,
            goal=self.goal,
            times=self.times,
            positions=self.positions,
            costs=self.costs,
            noise_correlation=oed.NoiseCorrelation(self.length, self.lag),
        )

    def covariance(self, chosen, weights=1.0):
        chosen, size = list(chosen), self.forward.shape[2]
        std = self.noise[chosen] / np.sqrt(weights)
        gaps = np.linalg.norm(self.positions[chosen][:, None] - self.positions[chosen], axis=2)
        lags = np.abs(self.times[:, None] - self.times)
        noise = np.kron(
            np.outer(std, std) * (np.exp(-gaps / self.length) if self.length else np.eye(len(std))),
            np.exp(-lags / self.lag) if self.lag else np.eye(len(lags)),
        )
        rows = self.forward[chosen].reshape(-1, size)
        precision = rows.T @ np.linalg.solve(noise, rows)
        if self.prior is not None:
            precision = precision + np.linalg.inv(self.prior)
        elif np.linalg.matrix_rank(precision) < size:
            return None
        goal = np.eye(size) if self.goal is None else self.goal
        return goal @ np.linalg.inv(precision) @ goal.T

    def value(self, criterion, chosen, weights=1.0):
        posterior = self.covariance(chosen, weights)
        if posterior is None:
            return np.inf
        if criterion == "A":
            return np.trace(posterior)
        before = 0.0 if self.prior is None else np.linalg.slogdet(self.covariance([]))[1]
        return np.linalg.slogdet(posterior)[1] - before

    def allows(self, chosen, budget=None, max_cost=None, required=(), forbidden=(), min_distance=0):
        pairs = itertools.combinations(self.positions[list(chosen)], 2)
        return (
            (budget is None or len(chosen) <= budget)
            and (max_cost is None or self.costs[list(chosen)].sum() <= max_cost)
            and set(required) <= set(chosen)
            and not set(forbidden) & set(chosen)
            and all(np.linalg.norm(a - b) >= min_distance for a, b in pairs)
        )

    def best(self, criterion, **rules):
        """The lowest value of any allowed subset with a sensor, or None if there is none."""
        n = len(self.forward)
        sizes = range(1, (rules.get("budget") or n) + 1)
        subsets = (s for size in sizes for s in itertools.combinations(range(n), size))
        values = [self.value(criterion, s) for s in subsets if self.allows(s, **rules)]
        return min(values, default=None)


def resolved_log_det(prior, posterior, resolution=None):
    """Criterion D with the floor on the prior's eigenvalues, straight from its definition."""
    values, vectors = np.linalg.eigh(prior)
    floor = 1e-8 * values[-1] if resolution is None else resolution**2
    extra = (vectors * np.maximum(floor - values, 0)) @ vectors.T
    return np.linalg.slogdet(posterior + extra)[1] - np.linalg.slogdet(prior + extra)[1]


@dataclass(repr=False)
class Site:
    """Instruments whose candidates have any readings, by one dense covariance of all of them."""

    candidates: Candidates
    schedule: Schedule
    forward: np.ndarray  # (N, M), with a standard normal unknown
    goal: np.ndarray

    @classmethod
    def random(cls, seed, length=0.0, lag=0.0, existing=True, budgets=None, size=5, noise=0.4):
        """Wells read once, loggers of two entries, and boreholes whose probes differ in times."""
        rng, model = np.random.default_rng(seed), oed.NoiseCorrelation(length, lag)
        parts = {
            name: Candidates.describe(
                count,
                noise * rng.uniform(0.5, 2, count),
                rng.random((count, 2)),
                costs=rng.integers(1, 4, count),
                noise_correlation=None if name == "well" else model,
                existing=[1] * existing,
            )
            for name, count in (("well", 3), ("logger", 4), ("borehole", 4))
        }
        candidates, readings = Candidates.join(parts, budgets), []
        for name, at in zip(candidates.names, candidates.positions, strict=True):
            own = [(1.0, "", at)]
            if name.startswith("logger"):
                own = [(time, entry, at) for time in (3.0, 1.0) for entry in "xy"]
            elif name.startswith("borehole"):
                probes = [(f"p{k}", np.add(at, [0, 0.1 * k])) for k in range(rng.integers(1, 3))]
                own = [(t, *p) for p in probes for t in rng.permutation(3)[: rng.integers(1, 3)]]
            readings.append(own)
        times, channels, places = zip(*itertools.chain(*readings), strict=True)
        schedule = Schedule(
            np.cumsum([0, *map(len, readings)]),
            np.array(times, dtype=float),
            channels,
            rng.uniform(0.5, 2, len(times)),
            np.array(places),
        )
        return cls(candidates, schedule, *np.split(rng.normal(size=(len(times) + 2, size)), [-2]))

    def other(self, seed):
        """The same sensors in another scenario."""
        rng = np.random.default_rng([seed, 1])
        return replace(self, forward=self.forward + rng.normal(size=self.forward.shape))

    def reduced(self):
        target = Target("integrals", self.goal, mean=np.zeros(len(self.goal)))
        zeros = np.zeros(len(self.forward))
        return oed.ReducedModel.of_rows(self.forward, zeros, self.schedule, target, self.candidates)

    @cached_property
    def noise(self):
        """The covariance of all readings, entry by entry."""
        schedule, kinds = self.schedule, self.candidates.instrument[self.schedule.owners]
        correlation = np.eye(schedule.size)
        for a, b in itertools.permutations(range(schedule.size), 2):
            model = self.candidates.instruments[kinds[a]].correlation
            lag = abs(schedule.times[a] - schedule.times[b])
            gap = np.linalg.norm(schedule.positions[a] - schedule.positions[b])
            first, second = schedule.channels[a], schedule.channels[b]
            if kinds[a] == kinds[b] and (first == second or (first[0] == "p" and model.length)):
                same = schedule.owners[a] == schedule.owners[b]
                in_space = np.exp(-gap / model.length) if model.length else same
                correlation[a, b] = in_space * (
                    np.exp(-lag / model.time) if model.time else not lag
                )
        std = self.candidates.noise_std[schedule.owners] * schedule.noise_scale
        return correlation * np.outer(std, std)

    def value(self, criterion, chosen, weights=None):
        """A sensor that is listed twice counts with twice the weight."""
        amounts = np.bincount(np.array(chosen, int), weights, len(self.candidates))
        amounts = (amounts + self.candidates.existing)[self.schedule.owners]
        rows = np.flatnonzero(amounts)
        read = self.forward[rows] * np.sqrt(amounts[rows, None])
        information = read.T @ np.linalg.solve(self.noise[np.ix_(rows, rows)], read)
        after = self.goal @ np.linalg.solve(np.eye(len(information)) + information, self.goal.T)
        if criterion == "A":
            return np.trace(after)
        return np.linalg.slogdet(after)[1] - np.linalg.slogdet(self.goal @ self.goal.T)[1]

    def allowed(
        self, budget, max_cost=np.inf, required=(), forbidden=(), min_distance=0, repeats=1
    ):
        """Every allowed subset that holds a sensor."""
        sensors, kinds = self.candidates, self.candidates.instrument
        existing = np.flatnonzero(sensors.existing)
        usable = [k for k in range(len(sensors)) if k not in [*forbidden, *existing]]
        for size in range(1, budget + 1):
            for subset in itertools.combinations_with_replacement(usable, size):
                pairs = itertools.product(set(subset), {*subset, *existing})
                gaps = [
                    np.linalg.norm(sensors.positions[a] - sensors.positions[b])
                    for a, b in (pairs if min_distance else ())
                    if a != b and kinds[a] == kinds[b]
                ]
                counts = np.bincount(kinds[list(subset)], minlength=3)
                if (
                    np.bincount(subset).max() <= repeats
                    and set(required) <= {*subset, *existing}
                    and sensors.costs[list(subset)].sum() <= max_cost
                    and min(gaps, default=np.inf) >= min_distance
                    and all(
                        kind.budget is None or count <= kind.budget
                        for kind, count in zip(sensors.instruments, counts, strict=True)
                    )
                ):
                    yield subset


def robust_value(scenarios, criterion, chosen, probabilities=None, over="mean", failures=0):
    """The mean or the worst, over `scenarios`, of the value after the worst loss in each."""
    left = list(itertools.combinations(chosen, max(len(chosen) - failures, 0)))
    values = [max(each.value(criterion, subset) for subset in left) for each in scenarios]
    return max(values) if over == "worst" else np.average(values, weights=probabilities)


TREES = ("dives", "dives without gram", "planes", "planes without gram", "compiled leaves")


def force_branching(patch, way):
    """Make a proof start from greedy choice and use its bounds on problems however small."""
    from oed.design.subset import bounds, outlook, relaxation, strategy, tree

    patch.setattr(strategy, "multistart", lambda criterion, rules, best, *a, **k: best)
    patch.setattr(tree, "QUICK_AS_A_WHOLE", 0)
    patch.setattr(tree, "QUICK", 3e-6 * (way == "compiled leaves"))
    patch.setattr(tree, "WORTH_COMPILING", np.inf if way.startswith("planes") else 0)
    patch.setattr(bounds, "PAYING", 0 if way.startswith("planes") else np.inf)
    patch.setattr(bounds.Bounds, "closes_much", lambda *_: way.startswith("planes"))
    patch.setattr(outlook, "GRAM_READINGS", 0 if way.endswith("without gram") else 1500)
    if way == "compiled leaves":
        patch.setattr(relaxation, "MOST_CANDIDATES", 0)
    elif way.startswith("dives"):
        patch.setattr(tree.Tree, "_quick_bound", lambda *_: -np.inf)
