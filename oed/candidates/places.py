"""Candidates that read at several places, such as boreholes and routes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from oed.arrays import Array, one_each
from oed.candidates.noise import NoiseCorrelation
from oed.candidates.sensors import Candidates
from oed.errors import InputError, brief, positive


@dataclass(frozen=True, eq=False)
class Places:
    """The p places at which the candidates of one instrument read.

    Attributes:
        owners: (p,), the candidate of each.
        times: (p,), the only time at which each is read, or NaN for the instrument's times.
    """

    owners: Array
    names: Sequence[str]
    positions: Array
    noise_std: Array
    times: Array

    @classmethod
    def of(cls, candidates: Candidates) -> "Places":
        """One for each candidate."""
        assert candidates.positions is not None
        count = len(candidates)
        own = candidates.names, candidates.positions, candidates.noise_std
        return cls(np.arange(count), *own, np.full(count, np.nan))


def grouped(
    points: Array,
    *,
    noise_std: ArrayLike,
    names: Sequence[str] | None = None,
    costs: ArrayLike = 1.0,
    noise_correlation: NoiseCorrelation | None = None,
    existing: Any = False,
    groups: Sequence[str] | None = None,
    point_times: ArrayLike | None = None,
) -> tuple[Candidates, Places | None]:
    """The candidates that some points make, as `PointSensors` describes them."""
    count, shared = len(points), {"noise_correlation": noise_correlation, "existing": existing}
    if groups is None and point_times is None:
        return Candidates.describe(count, noise_std, points, names, costs, **shared), None
    labels = list(map(str, range(1, count + 1) if names is None else names))
    joined = [""] * count if groups is None else list(map(str, groups))
    times = np.full(count, np.nan) if point_times is None else np.asarray(point_times, float)
    if len(labels) != count or len(joined) != count or times.shape != (count,):
        raise InputError(f"give one name, one group and one time for each of the {count} points")
    noise, prices = one_each("noise_std", noise_std, count), one_each("cost", costs, count)
    positive("noise_std", float(noise.min()))
    numbers: dict[str | int, int] = {}
    owners = np.array([numbers.setdefault(g or k, len(numbers)) for k, g in enumerate(joined)])
    first = np.unique(owners, return_index=True)[1]
    for point in np.flatnonzero(prices != prices[first][owners])[:1]:
        raise InputError(
            f"the points of the group {brief(joined[point])} differ in cost; a group is one "
            "candidate, so give each the cost of the whole"
        )
    titles = [joined[point] or labels[point] for point in first]
    candidates = Candidates.describe(
        len(first), noise[first], points[first], titles, prices[first], **shared
    )
    return candidates, Places(owners, labels, points, noise, times)


def followed_by(
    first: Candidates, second: Candidates, places: Places | None
) -> tuple[Candidates, Places]:
    """Candidates of one place each, and then others of the same instrument."""
    taken = set(second.names)
    first = replace(first, names=tuple(f"node {n}" if n in taken else n for n in first.names))
    ours, theirs = Places.of(first), places or Places.of(second)
    both = Places(
        np.append(ours.owners, len(first) + theirs.owners),
        [*ours.names, *theirs.names],
        np.vstack([ours.positions, theirs.positions]),
        np.append(ours.noise_std, theirs.noise_std),
        np.append(ours.times, theirs.times),
    )
    assert second.positions is not None
    candidates = Candidates(
        (*first.names, *second.names),
        np.append(first.noise_std, second.noise_std),
        np.append(first.costs, second.costs),
        np.vstack([ours.positions, second.positions]),
        first.correlation,
        np.append(first.existing, second.existing),
    )
    return candidates, both
