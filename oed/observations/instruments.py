"""All the sensors of a problem: the readings that they offer, and those that were taken."""

import copy
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from oed.arrays import Array, as_points, finite
from oed.candidates import Candidates, Noise, Readings, Schedule
from oed.candidates.places import Places
from oed.errors import InputError, at, brief, suggest
from oed.geometry.cells import Nodes
from oed.models.sweeps import Model
from oed.observations.functionals import Measurement, Stack
from oed.observations.probes import Probes
from oed.observations.sensors import Placed, Sensors


class Observations(NamedTuple):
    """Readings on a model: reading j is value number `places[j]` of the stacked `sets`.

    Attributes:
        offered: where each reading is among those that the candidates offer, or -1.
    """

    sets: list[Measurement]
    places: Array
    values: Array
    noise: Noise
    offered: Array

    @property
    def steps(self) -> set[int]:
        return {step for measurement in self.sets for step in measurement.steps}


@dataclass(frozen=True, eq=False)
class _Offer:
    """The readings of one instrument, in the order of the schedule. Each array has one entry for
    each reading: its candidate, its place, its row among the probes, and when it is taken."""

    owner: Array
    place: Array
    row: Array
    experiment: Array
    step: Array
    time: Array
    channels: list[str] | None
    measurement: Stack


def _channel(model: Model, probe: str, experiment: int, entry: int | None) -> str:
    parts = [probe, ("", *model.experiments)[experiment], "" if entry is None else str(entry)]
    return "/".join(part for part in parts if part)


def _experiments(model: Model) -> Array:
    """The numbers of those in which sensors read."""
    return np.arange(len(model.experiments)) + 1 if model.experiments else np.zeros(1, int)


def _visits(model: Model, placed: Placed, times: Array | None) -> tuple[Array, Array, Array, Array]:
    """The candidate, place, step and time of each visit to a place, in the schedule's order."""
    count, places = len(placed.probes) // placed.probes.width, placed.places
    own = np.full(count, np.nan) if places is None else places.times
    regular, timed = np.flatnonzero(np.isnan(own)), np.flatnonzero(~np.isnan(own))
    with at("times"):
        steps = model.steps_at(times) if len(regular) else ()
        if len(set(steps)) < len(steps):
            raise InputError("a time is listed twice; list it once")
    with at("the column time"):
        own_steps = model.steps_at(own[timed]) if len(timed) else ()
    moments = np.zeros(len(steps)) if times is None else times[: len(steps)]
    place = np.append(regular.repeat(len(steps)), timed)
    step = np.append(np.tile(steps, len(regular)), own_steps).astype(int)
    time = np.append(np.tile(moments, len(regular)), own[timed])
    if places is None:
        return place, place, step, time
    order = np.lexsort((place, step, places.owners[place]))
    return places.owners[place[order]], place[order], step[order], time[order]


def _offer(model: Model, placed: Placed, times: Array | None) -> _Offer:
    probes, places, experiments = placed.probes, placed.places, _experiments(model)
    owner, place, step, time = _visits(model, placed, times)
    width, each = probes.width, len(experiments) * probes.width
    numbers = np.arange(len(place) * each).reshape(len(place), len(experiments), width)
    # Places that are read at the same steps make one measurement, and share their sweeps.
    alone = np.zeros(len(place), bool) if places is None else ~np.isnan(places.times[place])
    parts, positions = [], []
    for batch in np.unique(batches := np.where(alone, step, -1)):
        own = np.flatnonzero(batches == batch)
        visits = own[np.argsort(place[own], kind="stable")].reshape(len(set(place[own])), -1)
        rows = (place[visits[:, :1]] * width + np.arange(width)).ravel()
        parts.append(probes.measure(rows, step[visits[0]].tolist(), experiments.tolist()))
        positions.append(numbers[visits].transpose(0, 3, 1, 2).ravel())
    probe = [""] * len(place)
    if places is not None:  # a probe's name matters where a candidate reads several at a time
        _, slot, counts = np.unique([owner, step], axis=1, return_inverse=True, return_counts=True)
        shared = np.isin(owner, owner[counts[slot.ravel()] > 1])
        probe = [places.names[p] if s else "" for p, s in zip(place, shared, strict=True)]
    entries = [None] if width == 1 else range(width)
    channels = None
    if each > 1 or model.experiments or any(probe):
        channels = [_channel(model, p, e, k) for p in probe for e in experiments for k in entries]
    row = place.repeat(each) * width + np.tile(np.arange(width), len(place) * len(experiments))
    experiment = np.tile(experiments.repeat(width), len(place))
    owner, place, step, time = (column.repeat(each) for column in (owner, place, step, time))
    return _Offer(owner, place, row, experiment, step, time, channels, Stack(parts, positions))


def _times(times: ArrayLike | None) -> Array | None:
    return None if times is None else finite("times", times).reshape(-1)


class Instruments:
    """The sensors of each instrument, placed on a model.

    Attributes:
        times: those of every candidate, if all have the same.
        readings: all that the candidates offer, in the order of `schedule`.
        nodes: the space whose nodes every instrument has as its candidates, if there is one.
    """

    def __init__(self, model: Model, sensors: Mapping[str, Sensors]) -> None:
        self.model, self.placed = model, dict[str, Placed]()
        for name, each in sensors.items():
            with at(self._label(name)):
                self.placed[name] = each.place(model)
        self.candidates = Candidates.join(
            {name: placed.candidates for name, placed in self.placed.items()},
            {name: each.budget for name, each in sensors.items() if each.budget is not None},
        )
        probes = [placed.probes for placed in self.placed.values()]
        self.affine, self.kinked = all(p.affine for p in probes), any(p.kinked for p in probes)
        self.uses_unknown = any(p.uses_unknown for p in probes)
        self._schedule([_times(each.times) for each in sensors.values()])

    @staticmethod
    def _label(name: str) -> str:
        return f"instruments.{name}" if name else "sensors"

    @cached_property
    def nodes(self) -> Nodes | None:
        choosable = [p.nodes for p in self.placed.values() if not p.candidates.existing.all()]
        first = choosable[0] if choosable else None
        same = first and all(n and np.array_equal(n.dofmap, first.dofmap) for n in choosable)
        return first if same else None

    def _schedule(self, times: list[Array | None]) -> None:
        self._offers = []
        for (name, placed), own in zip(self.placed.items(), times, strict=True):
            with at(self._label(name)):
                self._offers.append(_offer(self.model, placed, own))
        offers, placed_all = self._offers, list(self.placed.values())
        sizes = np.cumsum([0, *(len(offer.row) for offer in offers)])
        ranges = [np.arange(a, b) for a, b in pairwise(sizes)]
        self.readings = Stack([offer.measurement for offer in offers], ranges)
        plain = all(placed.places is None for placed in placed_all)
        single = plain and all(offer.channels is None for offer in offers)
        same = single and all(np.array_equal(own, times[0]) for own in times)  # type: ignore[arg-type]
        self.times = times[0] if same else None
        counts = np.concatenate([np.bincount(offer.owner) for offer in offers])
        channels = [name for o in offers for name in o.channels or [""] * len(o.row)]
        scale = positions = None
        if not plain:
            pairs = list(zip(offers, placed_all, strict=True))
            scale = np.concatenate([_noise_scale(*pair) for pair in pairs])
            if self.candidates.positions is not None:
                everywhere = [(p.places or Places.of(p.candidates)).positions for p in placed_all]
                positions = np.vstack([x[o.place] for x, o in zip(everywhere, offers, strict=True)])
        self.schedule = Schedule(
            np.append(0, np.cumsum(counts)),
            None if self.model.time_step is None else np.concatenate([o.time for o in offers]),
            tuple(channels) if any(channels) else None,
            scale,
            positions,
        )

    def with_times(self, times: ArrayLike) -> "Instruments":
        other = copy.copy(self)
        other._schedule([_times(times)] * len(self.placed))
        return other

    def channels_at_a_point(self, kind: int) -> list[tuple[str, int, int]]:
        """What an instrument reads at one place and time: each channel, entry and experiment."""
        width = list(self.placed.values())[kind].probes.width
        return [
            (_channel(self.model, "", experiment, entry if width > 1 else None), entry, experiment)
            for experiment in _experiments(self.model).tolist()
            for entry in range(width)
        ]

    def take(self, readings: Readings) -> Observations:
        """The measurements behind readings at any places and steps."""
        steps = np.broadcast_to(self.model.steps_at(readings.times), len(readings))
        offered = self.schedule.find(self.candidates, readings)
        kinds, noise = (
            readings.kinds(self.candidates),
            readings.noise(self.candidates, self.schedule),
        )
        rows, experiments = (
            np.concatenate([getattr(offer, name) for offer in self._offers])[offered]
            for name in ("row", "experiment")
        )
        probes = [placed.probes for placed in self.placed.values()]
        for kind in np.unique(kinds[offered < 0]):
            others = np.flatnonzero((offered < 0) & (kinds == kind))
            probes[kind], found = self._off_schedule(readings, steps, others, kind)
            rows[others], experiments[others] = found.T
        sets, places, start = [], np.empty(len(readings), dtype=int), 0
        for kind in np.unique(kinds):
            own = np.flatnonzero(kinds == kind)
            for members in self._batches(own, rows[own], steps[own]):
                axes = [
                    np.unique(c[members], return_inverse=True) for c in (rows, steps, experiments)
                ]
                (own_rows, own_steps, own_experiments), indices = zip(*axes, strict=True)
                sets.append(
                    probes[kind].measure(own_rows, own_steps.tolist(), own_experiments.tolist())
                )
                places[members] = start + np.ravel_multi_index(indices, [len(a) for a, _ in axes])
                start += sets[-1].space.size
        return Observations(sets, places, readings.values, noise, offered)

    def _batches(self, members: Array, rows: Array, steps: Array) -> list[Array]:
        """One sweep serves a row at all steps. That pays unless it adds many that nobody read."""
        read = len(members) / (len(set(rows)) * len(set(steps)))
        by_lag = self.model.shifts and len(set(rows)) * steps.max() <= steps.sum()
        if read >= (0.25 if by_lag else 0.75):
            return [members]
        order = np.argsort(steps, kind="stable")
        return np.split(members[order], np.flatnonzero(np.diff(steps[order])) + 1)

    def _off_schedule(
        self, readings: Readings, steps: Array, which: Array, kind: int
    ) -> tuple[Probes, Array]:
        """The row and experiment of readings at other times or places, and probes with those."""
        probes = list(self.placed.values())[kind].probes
        indices = readings.indices(self.candidates)
        first = {readings.sensors[j]: j for j in which[::-1] if indices[j] < 0}
        starts = {point: len(probes) + k * probes.width for k, point in enumerate(first)}
        if first:
            labels = [f"reading {j + 1}" for j in first.values()]
            probes = probes.and_at(as_points("positions", list(first)), labels)
        visits: dict[tuple[Any, int], list[int]] = defaultdict(list)
        for j in which:
            visits[indices[j] if indices[j] >= 0 else readings.sensors[j], steps[j]].append(j)
        anywhere, choices, found = self.channels_at_a_point(kind), {}, dict[int, Any]()
        for (site, _), members in visits.items():
            if site not in choices:
                choices[site] = (
                    [(name, starts[site] + entry, number) for name, entry, number in anywhere]
                    if site in starts
                    else self._at_any_time(kind, site)
                )
            name = f"at {site}" if site in starts else brief(self.candidates.names[site])
            asked = [readings.channels[j] if readings.channels else "" for j in members]
            found |= dict(zip(members, _matched(name, asked, choices[site]), strict=True))
        return probes, np.array([found[j] for j in which])

    def _at_any_time(self, kind: int, candidate: int) -> list[tuple[str, int, int]]:
        """The channels of a candidate that are not tied to a time, with row and experiment."""
        offer, places = self._offers[kind], list(self.placed.values())[kind].places
        own = np.flatnonzero(
            offer.owner == candidate - np.argmax(self.candidates.instrument == kind)
        )
        own = own if places is None else own[np.isnan(places.times[offer.place[own]])]
        names = [offer.channels[k] if offer.channels else "" for k in own]
        return list(dict.fromkeys(zip(names, offer.row[own], offer.experiment[own], strict=True)))


def _noise_scale(offer: _Offer, placed: Placed) -> Array:
    if placed.places is None:
        return np.ones(len(offer.row))
    return placed.places.noise_std[offer.place] / placed.candidates.noise_std[offer.owner]


def _matched(
    sensor: str, asked: Sequence[str], choices: Sequence[tuple[str, int, int]]
) -> list[tuple[int, int]]:
    """For readings of one sensor and time, by their channels or else in order."""
    if not choices:
        raise InputError(
            f"the sensor {sensor} reads only at the times in its table; correct the time, or give "
            "the reading's coordinates in place of the name"
        )
    by_name = {name: (row, experiment) for name, row, experiment in choices}
    for name in [name for name in asked if name and name not in by_name][:1]:
        hint = suggest(name, filter(None, by_name)) if any(by_name) else "leave the channel out"
        raise InputError(f"the sensor {sensor} has no channel {brief(name)}; {hint}")
    if asked.count("") % len(choices):
        raise InputError(
            f"the sensor {sensor} takes {len(choices)} readings at a time, and not all are given; "
            "give them all, in order, or name the channel of each"
        )
    in_order = iter([choice[1:] for choice in choices] * asked.count(""))
    return [by_name[name] if name else next(in_order) for name in asked]
