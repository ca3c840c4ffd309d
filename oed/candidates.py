"""What is known of the candidate sensors apart from the physics, and readings taken."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from oed.arrays import Array, as_points, distances, finite, one_each
from oed.errors import InputError, brief, positive, suggest


@dataclass(frozen=True)
class NoiseCorrelation:
    """Noise whose correlation is exp(-distance / length) * exp(-lag / time). 0 means none."""

    length: float = 0.0
    time: float = 0.0

    def __post_init__(self) -> None:
        positive("noise_correlation.length", self.length, or_zero=True)
        positive("noise_correlation.time", self.time, or_zero=True)

    def in_space(self, a: Array, b: Array) -> Array:
        return np.exp(-distances(a, b) / self.length)

    def in_time(self, times: Array) -> Array:
        lags = np.abs(times[:, None] - times)
        if self.time:
            return np.exp(-lags / self.time)
        return (lags <= 1e-9 * np.abs(times)).astype(float)  # 3 * 0.1 is the time 0.3


@dataclass(frozen=True, eq=False)
class Candidates:
    """Names, noise and costs of n sensors; `positions` is (n, dimension) where known."""

    names: tuple[str, ...]
    noise_std: Array
    costs: Array
    positions: Array | None = None
    correlation: NoiseCorrelation = NoiseCorrelation()

    @classmethod
    def describe(
        cls,
        count: int,
        noise_std: ArrayLike,
        positions: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        costs: ArrayLike = 1.0,
        noise_correlation: NoiseCorrelation | None = None,
    ) -> "Candidates":
        """Check a user's description. Unnamed sensors are numbered from 1."""
        labels = tuple(map(str, range(1, count + 1) if names is None else names))
        points = None if positions is None else as_points("positions", positions)
        if count == 0:
            raise InputError("there are no candidate sensors; give at least one")
        if len(labels) != count or (points is not None and len(points) != count):
            raise InputError(f"give one name and one position for each of the {count} sensors")
        if len(set(labels)) < count:
            twice = Counter(labels).most_common(1)[0][0]
            raise InputError(f"the name {brief(twice)} is used twice; give each sensor its own")
        noise, prices = one_each("noise_std", noise_std, count), one_each("cost", costs, count)
        positive("noise_std", float(noise.min()))
        positive("cost", float(prices.min()), or_zero=True)
        correlation = noise_correlation or NoiseCorrelation()
        if correlation.length and points is None:
            raise InputError("noise_correlation.length needs the sensors' positions; give them")
        return cls(labels, noise, prices, points, correlation)

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def _index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.names)}

    def find(self, sensors: Iterable[str | int]) -> list[int]:
        """Indices of sensors that are given by name (a string) or by index (an integer)."""
        found = []
        for sensor in [sensors] if isinstance(sensors, str) else sensors:
            if isinstance(sensor, str):
                if sensor not in self._index:
                    hint = suggest(sensor, self.names)
                    raise InputError(f"no candidate is named {brief(sensor)}; {hint}")
                found.append(self._index[sensor])
            elif 0 <= sensor < len(self):
                found.append(int(sensor))
            else:
                raise InputError(f"index {sensor} is not among the {len(self)} candidates")
        return found


class Readings:
    """Values that were measured: one per entry, each at a candidate or at a point.

    Args:
        values: the p readings.
        sensors: for each, a candidate's name or index, or the coordinates (floats) of any point.
        times: the time of each, or one for all. None for a steady model.
        noise_std: one for all or one each. None, also as an entry, takes the sensor's own.
    """

    def __init__(
        self,
        values: ArrayLike,
        sensors: Sequence[str | int | Sequence[float]] | Array,
        times: ArrayLike | None = None,
        noise_std: float | Sequence[float | None] | Array | None = None,
    ) -> None:
        self.values = finite("values", values).reshape(-1)
        count = len(self.values)
        sensors = [sensors] if isinstance(sensors, str) else sensors
        if len(sensors) != count or count == 0:
            raise InputError("give at least one reading, and one sensor for each")
        self.sensors = [_site(site) for site in sensors]
        self.times = None if times is None else one_each("times", times, count)
        given = np.asarray(noise_std, dtype=object)
        missing = np.equal(given, np.array(None)) | (given != given)
        known = one_each("noise_std", np.where(missing, 1.0, given), count)
        positive("noise_std", float(known.min()))
        self.noise_std = np.where(missing, np.nan, known)

    def __len__(self) -> int:
        return len(self.values)

    def __add__(self, other: "Readings") -> "Readings":
        """Both surveys together."""
        timed = [part.times for part in (self, other) if part.times is not None]
        if len(timed) == 1:
            raise InputError("one survey has times and the other none; give times for both")
        return Readings(
            np.concatenate([self.values, other.values]),
            [*self.sensors, *other.sensors],
            np.concatenate(timed) if timed else None,
            np.concatenate([self.noise_std, other.noise_std]),
        )

    def indices(self, candidates: Candidates) -> Array:
        """The candidate behind each reading, or -1 for one that is given by coordinates."""
        return np.array(
            [-1 if isinstance(site, tuple) else candidates.find([site])[0] for site in self.sensors]
        )

    def _stations(self, candidates: Candidates) -> Array:
        """Like `indices`, but coordinates also find the candidate that stands there."""
        indices, positions = self.indices(candidates), candidates.positions
        free = np.flatnonzero(indices < 0)
        if positions is None or not len(free):
            return indices
        points = as_points("positions", [self.sensors[j] for j in free])
        if points.shape[1] != positions.shape[1]:
            raise InputError(
                f"the positions have {points.shape[1]} coordinates, but the candidates have "
                f"{positions.shape[1]}; give as many"
            )
        from scipy.spatial import KDTree

        gaps, nearest = KDTree(positions).query(points)
        indices[free] = np.where(gaps <= 1e-9 * np.ptp(positions, axis=0).max(), nearest, -1)
        return indices

    def noise(self, candidates: Candidates) -> "Noise":
        """The noise of these readings, completed from what the candidates say."""
        indices = self._stations(candidates)
        std = np.where(np.isnan(self.noise_std), candidates.noise_std[indices], self.noise_std)
        if np.ptp(candidates.noise_std) > 0 and np.isnan(self.noise_std[indices < 0]).any():
            raise InputError(
                "the candidates differ in noise, so a reading away from them needs its "
                "own noise_std; add it"
            )
        model = candidates.correlation
        if not (model.length or model.time):
            return Noise(std)
        if model.length and candidates.positions is not None:
            sites = zip(self.sensors, candidates.positions[indices], strict=True)
            points = np.array([site if isinstance(site, tuple) else at for site, at in sites])
            correlation = model.in_space(points, points)
        else:
            sites_ = [i if i >= 0 else s for s, i in zip(self.sensors, indices, strict=True)]
            number = {site: k for k, site in enumerate(sites_)}
            labels = np.array([number[site] for site in sites_])
            correlation = (labels[:, None] == labels).astype(float)
        if self.times is not None:
            correlation *= model.in_time(self.times)
        if (correlation[np.triu_indices(len(self), 1)] > 1 - 1e-12).any():
            raise InputError(
                "two readings share a place and a time, so noise_correlation gives them the same "
                "noise; keep one of them"
            )
        return Noise(std, np.linalg.inv(np.linalg.cholesky(correlation)))


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise of p readings. Blocks have one row for each reading."""

    std: Array
    decorrelate: Array | None = None

    def whiten(self, block: Array) -> Array:
        """Mix the rows so that their noise is independent and of size 1."""
        scaled = (block.T / self.std).T
        return scaled if self.decorrelate is None else self.decorrelate @ scaled

    def weigh(self, block: Array) -> Array:
        """Apply the inverse of the covariance."""
        white = self.whiten(block)
        return ((white if self.decorrelate is None else self.decorrelate.T @ white).T / self.std).T

    def draw(self, rng: np.random.Generator) -> Array:
        white = rng.standard_normal(len(self.std))
        mixed = white if self.decorrelate is None else np.linalg.solve(self.decorrelate, white)
        return self.std * mixed


def _site(site: Any) -> str | int | tuple[float, ...]:
    if isinstance(site, str):
        return str(site)
    if isinstance(site, int | np.integer):
        return int(site)
    return tuple(finite("a reading's position", site).reshape(-1).tolist())
