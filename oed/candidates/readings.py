"""Readings that were taken."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from oed.arrays import EPSILON, Array, as_points, finite, instants, labels, one_each, ranks
from oed.candidates.noise import SAME_NOISE, Chains, Decorrelation, Filter, Noise
from oed.candidates.schedule import Schedule
from oed.candidates.sensors import Candidates
from oed.errors import InputError, brief, one_of, positive

Names = Sequence[str | None] | str | None


class Readings:
    """Values that were measured, each at a candidate or at a point.

    Args:
        values: the p readings. Those that a NumPy mask hides are gaps, and are left out.
        sensors: for each, a candidate's name or index, or the coordinates (floats) of any point.
        times: the time of each, or one for all. None for a steady model.
        noise_std: one for all or one each. None, also as an entry, takes the sensor's own.
        channels: for each, which of its sensor's readings at that time it is. Without them, such
            readings must come in whole sets and in order.
        instruments: one for all or one each: the instrument that took a reading at a point.

    Example:
        >>> len(Readings([0.3, 0.1], ["W1", "W2"], times=5.0) + Readings([0.2], "W1", times=9.0))
        3
    """

    def __init__(
        self,
        values: ArrayLike,
        sensors: Sequence[str | int | Sequence[float]] | Array,
        times: ArrayLike | None = None,
        noise_std: float | Sequence[float | None] | Array | None = None,
        channels: Names = None,
        instruments: Names = None,
    ) -> None:
        is_masked = isinstance(values, np.ma.MaskedArray)
        numbers = finite("values", np.ma.filled(values, 0) if is_masked else values).reshape(-1)
        count = len(numbers)
        kept = np.flatnonzero(~np.ma.getmaskarray(values)) if is_masked else np.arange(count)
        listed = [sensors] if isinstance(sensors, str) or np.isscalar(sensors) else list(sensors)
        if len(listed) != count or not len(kept):
            raise InputError("give at least one reading, and one sensor for each")
        self.values = numbers[kept]
        self.sensors = [_site(listed[k]) for k in kept]
        self.times = None if times is None else one_each("times", times, count)[kept]
        self.noise_std = _noise_std(noise_std, count)[kept]
        self.channels = _names("channels", channels, count, kept)
        self.instruments = _names("instruments", instruments, count, kept)

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"Readings({len(self)} values at {len(set(self.sensors))} sensors)"

    def __add__(self, other: "Readings") -> "Readings":
        """Both surveys together."""
        both = self, other
        timed = [part.times for part in both if part.times is not None]
        if len(timed) == 1:
            raise InputError("one survey has times and the other none; give times for both")
        return Readings(
            np.concatenate([self.values, other.values]),
            [*self.sensors, *other.sensors],
            np.concatenate(timed) if timed else None,
            np.concatenate([self.noise_std, other.noise_std]),
            [name for part in both for name in part.channels or [""] * len(part)],
            [name for part in both for name in part.instruments or [""] * len(part)],
        )

    def indices(self, candidates: Candidates) -> Array:
        """(p,), the candidate behind each reading, or -1 for one that is given by coordinates.

        Args:
            candidates: those of the model that the readings are for.
        """
        named = [site for site in dict.fromkeys(self.sensors) if not isinstance(site, tuple)]
        known: dict[Any, int] = dict(zip(named, candidates.find(named), strict=True))
        return np.array([known.get(site, -1) for site in self.sensors])

    def kinds(self, candidates: Candidates) -> Array:
        """(p,), the index in `candidates.instruments` of the instrument behind each reading.

        Args:
            candidates: those of the model that the readings are for.
        """
        indices = self.indices(candidates)
        kinds, names = candidates.instrument[indices], [k.name for k in candidates.instruments]
        for k in np.flatnonzero(indices < 0) if len(names) > 1 else ():
            name = "" if self.instruments is None else self.instruments[k]
            kinds[k] = names.index(one_of("the instrument of a reading at a point", name, names))
        return kinds

    def _stations(self, candidates: Candidates, kinds: Array) -> Array:
        """Like `indices`, but coordinates also find the candidate that stands there."""
        indices, positions = self.indices(candidates), candidates.positions
        if positions is None or (indices >= 0).all():
            return indices
        from scipy.spatial import KDTree

        near = 1e-9 * np.ptp(positions, axis=0).max() + 4 * EPSILON * np.abs(positions).max()
        for kind in np.unique(kinds[indices < 0]):
            free = np.flatnonzero((indices < 0) & (kinds == kind))
            points = as_points("positions", [self.sensors[j] for j in free])
            if points.shape[1] != positions.shape[1]:
                raise InputError(
                    f"the positions have {points.shape[1]} coordinates, but the candidates have "
                    f"{positions.shape[1]}; give as many"
                )
            own = np.flatnonzero(candidates.instrument == kind)
            gaps, nearest = KDTree(positions[own]).query(points)
            indices[free] = np.where(gaps <= near, own[nearest], -1)
        return indices

    def noise(self, candidates: Candidates, schedule: Schedule | None = None) -> Noise:
        """The noise of these readings, completed from what the candidates say.

        Args:
            candidates: they give each sensor's noise, and each instrument's correlation.
            schedule: of the candidates, if their readings differ in noise, channel or place.

        Returns:
            The noise, which can whiten the readings and be drawn from.
        """
        kinds = self.kinds(candidates)
        stations = self._stations(candidates, kinds)
        rows = np.full(len(self), -1) if schedule is None else schedule.find(candidates, self)
        std = candidates.noise_std[stations]
        if schedule is not None and schedule.noise_scale is not None:
            std = std * np.where(rows >= 0, schedule.noise_scale[rows], 1.0)
        for kind in np.unique(kinds[(stations < 0) & np.isnan(self.noise_std)]):
            usual = candidates.noise_std[candidates.instrument == kind]
            if np.ptp(usual) > 0:
                raise InputError(
                    "the candidates differ in noise, so a reading away from them needs its "
                    "own noise_std; add it"
                )
            std[(stations < 0) & (kinds == kind)] = usual[0]
        parts = self._decorrelations(candidates, kinds, stations, schedule, rows)
        return Noise(np.where(np.isnan(self.noise_std), std, self.noise_std), tuple(parts))

    def _decorrelations(
        self,
        candidates: Candidates,
        kinds: Array,
        stations: Array,
        schedule: Schedule | None,
        rows: Array,
    ) -> Iterator[Decorrelation]:
        models = [kind.correlation for kind in candidates.instruments]
        if not any(model.length or model.time for model in models):
            return
        times = np.zeros(len(self)) if self.times is None else self.times
        sites = labels(
            [repr(s) if i < 0 else str(i) for s, i in zip(self.sensors, stations, strict=True)]
        )
        channels = np.array(self.channels or [""] * len(self), dtype=object)
        if schedule is not None:
            known = rows >= 0
            order = ranks(labels(schedule.owners, schedule.moments))[rows[known]]
            names = schedule.channels
            channels[known] = (
                [str(k or "") for k in order] if names is None else [names[r] for r in rows[known]]
            )
        chains = labels(sites, channels.tolist())
        for kind, model in enumerate(models):
            own = np.flatnonzero(kinds == kind)
            if len(own) and model.length:
                points = self._points(candidates, stations, schedule, rows)
                if ranks(labels(chains[own], instants(times[own]))).any():
                    raise InputError(SAME_NOISE)
                components = ranks(labels(sites, instants(times), *points.T))
                if schedule is not None:
                    components = np.where(rows >= 0, schedule.components[rows], components)
                for component in np.unique(components[own]):
                    field = own[components[own] == component]
                    yield Filter(field, points[field], times[field], model)
            elif len(own) and model.time:
                yield Chains(own, chains[own], times[own], model.time)

    def _points(
        self, candidates: Candidates, stations: Array, schedule: Schedule | None, rows: Array
    ) -> Array:
        assert candidates.positions is not None
        points = candidates.positions[stations]
        for k in np.flatnonzero(stations < 0):
            points[k] = self.sensors[k]
        if schedule is not None and schedule.positions is not None:
            points[rows >= 0] = schedule.positions[rows[rows >= 0]]
        return points


def _site(site: Any) -> str | int | tuple[float, ...]:
    if isinstance(site, str):
        return str(site)
    if isinstance(site, bool | np.bool_):
        raise InputError(f"{brief(site)} is no sensor; give a name, an index or coordinates")
    if isinstance(site, int | np.integer):
        return int(site)
    return tuple(finite("a reading's position", site).reshape(-1).tolist())


def _noise_std(noise_std: Any, count: int) -> Array:
    """One for each reading, with NaN where it is left to the sensor."""
    given = np.asarray(noise_std, dtype=object)
    missing = np.equal(given, np.array(None)) | (given != given) | np.ma.getmask(noise_std)
    known = one_each("noise_std", np.where(missing, 1.0, given), count)
    positive("noise_std", float(known.min()))
    return np.where(missing, np.nan, known)


def _names(what: str, names: Names, count: int, kept: Array) -> tuple[str, ...] | None:
    listed = [names] * count if names is None or isinstance(names, str) else list(names)
    if len(listed) != count:
        raise InputError(f"{what} must be one name or a list of {count}, not of {len(listed)}")
    words = tuple("" if listed[k] is None else str(listed[k]) for k in kept)
    return words if any(words) else None
