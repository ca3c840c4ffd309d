"""Noise that is correlated in space and time, and how to make it independent.

An exponential correlation in time is Markov, so the work grows in step with the number of times.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from oed.arrays import Array, distances, instants
from oed.errors import InputError, positive

SAME_NOISE = (
    "two readings share a place and a time, so noise_correlation gives them the same noise; keep "
    "one of them"
)


@dataclass(frozen=True)
class NoiseCorrelation:
    """Noise whose correlation is exp(-distance / length) * exp(-lag / time).

    Attributes:
        length: in the unit of the positions. With 0, different sensors have independent noise.
        time: in the unit of the times. With 0, different times have independent noise.
    """

    length: float = 0.0
    time: float = 0.0

    def __post_init__(self) -> None:
        positive("noise_correlation.length", self.length, or_zero=True)
        positive("noise_correlation.time", self.time, or_zero=True)

    def in_space(self, a: Array, b: Array) -> Array:
        """(m, k), the correlation between two sets of points.

        Args:
            a: (m, dimension).
            b: (k, dimension).
        """
        return np.exp(-distances(a, b) / self.length)

    def in_time(self, times: Array) -> Array:
        """(T, T), the correlation between each two of `times`.

        Args:
            times: (T,).
        """
        if self.time:
            return np.exp(-np.abs(times[:, None] - times) / self.time)
        moments = instants(times)
        return (moments[:, None] == moments).astype(float)


class Decorrelation(Protocol):
    """A square matrix W that makes some noise independent. It acts in place on (p, k) blocks."""

    def apply(self, block: Array) -> None: ...

    def apply_transposed(self, block: Array) -> None: ...

    def apply_inverse(self, block: Array) -> None: ...


class Chains:
    """Decorrelates series in time that are independent of each other.

    Args:
        rows: the readings that are concerned.
        chains: a label for each of them, equal within a series.
        times: of each of them.
        scale: the correlation time.
    """

    def __init__(self, rows: Array, chains: Array, times: Array, scale: float) -> None:
        order = np.lexsort((times, chains))
        follows = np.diff(chains[order]) == 0
        lags = np.diff(times[order])[follows] / scale
        if (np.diff(instants(times)[order])[follows] == 0).any():
            raise InputError(SAME_NOISE)
        self._earlier, self._later = rows[order[:-1]][follows], rows[order[1:]][follows]
        self._kept, self._fresh = np.exp(-lags)[:, None], np.sqrt(-np.expm1(-2 * lags))[:, None]

    def apply(self, block: Array) -> None:
        block[self._later] = (block[self._later] - self._kept * block[self._earlier]) / self._fresh

    def apply_transposed(self, block: Array) -> None:
        block[self._later] /= self._fresh
        block[self._earlier] -= self._kept * block[self._later]

    def apply_inverse(self, block: Array) -> None:
        for k, (earlier, later) in enumerate(zip(self._earlier, self._later, strict=True)):
            block[later] = self._kept[k] * block[earlier] + self._fresh[k] * block[later]


class _Step(NamedTuple):
    rows: Array
    sites: Array
    kept: float
    lower: Array
    inverse: Array
    gain: Array


class Filter:
    """Decorrelates a field of noise by a Kalman filter, whose state is the noise at every site.

    Args:
        rows: the readings that are concerned.
        points: (p, dimension), where each of them is taken.
        times: when each of them is taken.
        model: the correlation, which has a length.
    """

    def __init__(self, rows: Array, points: Array, times: Array, model: NoiseCorrelation) -> None:
        places, sites = np.unique(points, axis=0, return_inverse=True)
        stationary, moments = model.in_space(places, places), instants(times)
        order = np.argsort(moments, kind="stable")
        self._size, self._steps = len(places), list[_Step]()
        covariance, before = stationary, -np.inf
        for now in np.split(order, np.flatnonzero(np.diff(moments[order])) + 1):
            lag = (times[now[0]] - before) / model.time if model.time else np.inf
            covariance = np.exp(-2 * lag) * covariance - np.expm1(-2 * lag) * stationary
            here = sites.reshape(-1)[now]
            if (np.triu(stationary[np.ix_(here, here)], 1) > 1 - 1e-12).any():
                raise InputError(SAME_NOISE)
            lower = np.linalg.cholesky(covariance[np.ix_(here, here)])
            inverse = np.linalg.inv(lower)
            gain = covariance[:, here] @ inverse.T
            self._steps.append(_Step(rows[now], here, np.exp(-lag), lower, inverse, gain))
            covariance, before = covariance - gain @ gain.T, times[now[0]]
            covariance[here], covariance[:, here] = 0.0, 0.0

    def apply(self, block: Array) -> None:
        expected = np.zeros((self._size, block.shape[1]))
        for step in self._steps:
            expected *= step.kept
            block[step.rows] = step.inverse @ (block[step.rows] - expected[step.sites])
            expected += step.gain @ block[step.rows]

    def apply_transposed(self, block: Array) -> None:
        adjoint = np.zeros((self._size, block.shape[1]))
        for step in reversed(self._steps):
            block[step.rows] = step.inverse.T @ (block[step.rows] + step.gain.T @ adjoint)
            adjoint[step.sites] -= block[step.rows]
            adjoint *= step.kept

    def apply_inverse(self, block: Array) -> None:
        expected = np.zeros((self._size, block.shape[1]))
        for step in self._steps:
            expected *= step.kept
            white = block[step.rows]
            block[step.rows] = expected[step.sites] + step.lower @ white
            expected += step.gain @ white


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise of p readings. Its methods take arrays with one row for each reading.

    Attributes:
        std: (p,).
        parts: each decorrelates some of the readings. No two share one.
    """

    std: Array
    parts: tuple[Decorrelation, ...] = ()

    def whiten(self, block: Array) -> Array:
        """Mix the rows so that their noise is independent and of size 1."""
        scaled = self._columns(block) / self.std[:, None]
        for part in self.parts:
            part.apply(scaled)
        return scaled.reshape(block.shape)

    def weigh(self, block: Array) -> Array:
        """Multiply by the inverse of the noise's covariance."""
        white = self._columns(self.whiten(block))
        for part in self.parts:
            part.apply_transposed(white)
        return (white / self.std[:, None]).reshape(block.shape)

    def draw(self, rng: np.random.Generator) -> Array:
        """(p,), one random draw of the noise."""
        white = rng.standard_normal((len(self.std), 1))
        for part in self.parts:
            part.apply_inverse(white)
        return self.std * white[:, 0]

    def _columns(self, block: Array) -> Array:
        return block.reshape(len(self.std), int(np.prod(block.shape[1:])))
