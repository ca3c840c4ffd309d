"""Which readings each candidate offers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from oed.arrays import Array, instants, labels, ranges, ranks
from oed.candidates.sensors import Candidates
from oed.errors import InputError

if TYPE_CHECKING:
    from oed.candidates.readings import Readings


@dataclass(frozen=True, eq=False)
class Schedule:
    """The N readings that n candidates offer, with those of one candidate together.

    Attributes:
        offsets: (n + 1,). Candidate i has the readings from `offsets[i]` up to `offsets[i + 1]`.
        times: (N,), or None for a steady model.
        channels: N names that tell apart one candidate's readings at one time, such as its
            probes, the experiments or the entries of a vector. None if they have no names.
        noise_scale: (N,), a factor on the candidate's `noise_std`. None for 1.
        positions: (N, dimension). None if each reading is at its candidate's position.
    """

    offsets: Array
    times: Array | None = None
    channels: tuple[str, ...] | None = None
    noise_scale: Array | None = None
    positions: Array | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "offsets", np.asarray(self.offsets, dtype=int))
        if self.offsets[0] or (self.counts < 1).any():
            raise InputError("every candidate needs at least one reading")
        for name in ("times", "channels", "noise_scale", "positions"):
            if (column := getattr(self, name)) is not None and len(column) != self.size:
                raise InputError(f"{name} must have an entry for each of the {self.size} readings")

    @classmethod
    def uniform(cls, count: int, each: int, times: Array | None = None) -> "Schedule":
        """The schedule of `count` candidates with `each` readings, all at the same `times`.

        Args:
            count: the number of candidates.
            each: the number T of readings of each.
            times: (T,), or None for a steady model.
        """
        return cls(each * np.arange(count + 1), None if times is None else np.tile(times, count))

    @property
    def size(self) -> int:
        """The number N of readings."""
        return int(self.offsets[-1])

    @cached_property
    def counts(self) -> Array:
        """(n,), the number of readings of each candidate."""
        return np.diff(self.offsets)

    @cached_property
    def owners(self) -> Array:
        """(N,), the candidate of each reading."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def rows_of(self, candidates: Sequence[int] | Array) -> Array:
        """The indices of all the readings of some candidates, in their order.

        Args:
            candidates: their indices.
        """
        candidates = np.asarray(candidates, dtype=int)
        return ranges(self.offsets[candidates], self.counts[candidates])

    def take(self, candidates: Sequence[int] | Array) -> "Schedule":
        """The schedule of some candidates alone.

        Args:
            candidates: their indices.
        """
        rows, counts = self.rows_of(candidates), self.counts[np.asarray(candidates, dtype=int)]
        times, scale, positions = (
            None if column is None else column[rows]
            for column in (self.times, self.noise_scale, self.positions)
        )
        channels = self.channels and tuple(self.channels[row] for row in rows)
        return Schedule(np.append(0, np.cumsum(counts)), times, channels, scale, positions)

    def noise_std(self, candidates: Candidates) -> Array:
        """(N,), the standard deviation of each reading's noise.

        Args:
            candidates: those of this schedule.
        """
        std = candidates.noise_std[self.owners]
        return std if self.noise_scale is None else std * self.noise_scale

    def places(self, candidates: Candidates) -> Array | None:
        """(N, dimension), where each reading is taken, if that is known.

        Args:
            candidates: those of this schedule.
        """
        if self.positions is not None or candidates.positions is None:
            return self.positions
        return candidates.positions[self.owners]

    @cached_property
    def moments(self) -> Array:
        """(N,), a whole number for each reading that is equal where the times are."""
        return np.zeros(self.size, dtype=int) if self.times is None else instants(self.times)

    @cached_property
    def chains(self) -> Array:
        """(N,), a label that is shared by the successive readings of one candidate's channel."""
        named = labels(self.owners, *([] if self.channels is None else [self.channels]))
        return labels(named, ranks(labels(named, self.moments)))

    @cached_property
    def components(self) -> Array:
        """(N,), each reading's rank among those of its candidate at the same place and time."""
        coordinates = [] if self.positions is None else list(self.positions.T)
        return ranks(labels(self.owners, self.moments, *coordinates))

    def find(self, candidates: Candidates, readings: "Readings") -> Array:
        """Match readings that were taken with those on offer.

        Readings of one candidate and time that name no channel are taken in the schedule's order.

        Args:
            candidates: those of this schedule.
            readings: p readings.

        Returns:
            (p,), the index of each in the schedule, or -1 where it is not there.

        Raises:
            InputError: if readings without a channel do not come in whole sets.
        """
        sensors, found = readings.indices(candidates), np.full(len(readings), -1)
        if (self.times is None) != (readings.times is None):
            return found
        offered = self.rows_of(np.unique(sensors[sensors >= 0]))
        moments = np.zeros(len(offered) + len(readings), dtype=int)
        if self.times is not None and readings.times is not None:
            moments = instants(np.append(self.times[offered], readings.times))
        keys = labels(np.append(self.owners[offered], sensors), moments)
        named = np.array([bool(name) for name in readings.channels or [""] * len(readings)])
        searches = [(~named, keys)]
        if self.channels is not None and readings.channels is not None:
            names = [*(self.channels[row] for row in offered), *readings.channels]
            searches.append((named, labels(keys, names)))
        for wanted, key in searches:
            places, partial = _in_order(key[: len(offered)], key[len(offered) :][wanted])
            if partial.any():
                name = candidates.names[sensors[wanted][partial.argmax()]]
                raise InputError(
                    f"the sensor {name!r} takes several readings at a time, and not all are given; "
                    "give them all, in order, or name the channel of each"
                )
            found[wanted] = np.append(offered, -1)[places]
        return found


def _in_order(offered: Array, wanted: Array) -> tuple[Array, Array]:
    """Where each `wanted` key is in `offered` (or -1), and whether its set is incomplete."""
    size = max(offered.max(initial=0), wanted.max(initial=0)) + 1
    counts = np.bincount(offered, minlength=size)
    each = np.maximum(counts[wanted], 1)
    places = (np.cumsum(counts) - counts)[wanted] + ranks(wanted) % each
    order = np.append(np.argsort(offered, kind="stable"), -1)
    incomplete = np.bincount(wanted, minlength=size)[wanted] % each > 0
    return order[np.where(counts[wanted] > 0, places, -1)], incomplete
