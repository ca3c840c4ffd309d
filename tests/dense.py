"""The criteria by textbook dense algebra and plain enumeration: the tests' independent side."""

import itertools
from dataclasses import dataclass

import numpy as np

import oed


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
