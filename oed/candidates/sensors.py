"""The candidate sensors: their names, noise, costs and instruments."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from oed.arrays import Array, as_points, one_each
from oed.candidates.noise import NoiseCorrelation
from oed.errors import InputError, at, brief, one_of, positive, suggest, whole

Sensors = Iterable[str | int] | str | int


@dataclass(frozen=True)
class Instrument:
    """One kind of sensor.

    Attributes:
        name: empty where a problem has only one kind.
        budget: the most sensors of this kind that a design may hold, or None for no limit.
        correlation: of the noise. The noise of different instruments is independent.
    """

    name: str = ""
    budget: int | None = None
    correlation: NoiseCorrelation = field(default_factory=NoiseCorrelation)


@dataclass(frozen=True, eq=False, repr=False)
class Candidates:
    """The n sensors from which a design is chosen.

    Attributes:
        names: n distinct names.
        noise_std: (n,), the standard deviation of each sensor's noise.
        costs: (n,).
        positions: (n, dimension), or None where they are not known.
        correlation: of the noise, where there is only one instrument. See `instruments`.
        existing: (n,), True for sensors that are in place already. They count as read.
        joined: the instruments, if `join` made these candidates.
        instrument: (n,), each candidate's index in `instruments`.
    """

    names: tuple[str, ...]
    noise_std: Array
    costs: Array
    positions: Array | None = None
    correlation: NoiseCorrelation = field(default_factory=NoiseCorrelation)
    existing: Array = field(default_factory=lambda: np.zeros(0, dtype=bool))
    joined: tuple[Instrument, ...] = ()
    instrument: Array = field(default_factory=lambda: np.zeros(0, dtype=int))

    def __post_init__(self) -> None:
        for name, dtype in (("existing", bool), ("instrument", int)):
            if not getattr(self, name).any():
                object.__setattr__(self, name, np.zeros(len(self.names), dtype=dtype))

    @classmethod
    def describe(
        cls,
        count: int,
        noise_std: ArrayLike,
        positions: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        costs: ArrayLike = 1.0,
        noise_correlation: NoiseCorrelation | None = None,
        existing: Sensors | bool = False,
    ) -> "Candidates":
        """Check a description of sensors of one kind.

        Args:
            count: the number n of sensors.
            noise_std: one for all, or (n,).
            positions: (n, dimension).
            names: n names. By default the sensors are numbered from 1.
            costs: one for all, or (n,).
            noise_correlation: by default the noise is independent.
            existing: the sensors that are in place already, as `find` takes them, or True for all.

        Returns:
            The candidates.
        """
        names = [names] if isinstance(names, str) else names
        labels = tuple(map(str, range(1, count + 1) if names is None else names))
        points = None if positions is None else as_points("positions", positions)
        if count == 0:
            raise InputError("there are no candidate sensors; give at least one")
        if len(labels) != count or (points is not None and len(points) != count):
            raise InputError(f"give one name and one position for each of the {count} sensors")
        _check_distinct(labels)
        noise, prices = one_each("noise_std", noise_std, count), one_each("cost", costs, count)
        positive("noise_std", float(noise.min()))
        positive("cost", float(prices.min()), or_zero=True)
        correlation = NoiseCorrelation() if noise_correlation is None else noise_correlation
        if not isinstance(correlation, NoiseCorrelation):
            raise InputError("noise_correlation must be an oed.NoiseCorrelation(length, time)")
        if correlation.length and points is None:
            raise InputError("noise_correlation.length needs the sensors' positions; give them")
        described = cls(labels, noise, prices, points, correlation)
        with at("existing"):
            in_place = slice(None) if existing is True else described.find(_or_none(existing))
        described.existing[in_place] = True
        return described

    @classmethod
    def join(
        cls, instruments: Mapping[str, "Candidates"], budgets: Mapping[str, int] | None = None
    ) -> "Candidates":
        """The candidates of several instruments together, each named `instrument:name`.

        Args:
            instruments: the candidates of each. Those of the instrument "" keep their names.
            budgets: the most sensors that a design may hold of some of the instruments.

        Returns:
            The candidates, in the order given. They have positions if all instruments do.
        """
        limits = {name: most for name, most in (budgets or {}).items() if most is not None}
        parts = list(instruments.values())
        if not parts:
            raise InputError("there are no instruments; give at least one")
        for name, budget in limits.items():
            one_of("the instrument of a budget", name, instruments)
            limits[name] = whole(f"the budget of {name}", budget, 0)
        names = tuple(
            f"{kind}:{name}" if kind else name
            for kind, part in instruments.items()
            for name in part.names
        )
        _check_distinct(names)
        placed = [part.positions for part in parts if part.positions is not None]
        if len({points.shape[1] for points in placed}) > 1:
            raise InputError("the instruments' positions differ in their number of coordinates")
        if len(placed) < len(parts) and any(part.correlation.length for part in parts):
            raise InputError("noise_correlation.length needs positions for every instrument")
        return cls(
            names,
            np.concatenate([part.noise_std for part in parts]),
            np.concatenate([part.costs for part in parts]),
            np.vstack(placed) if len(placed) == len(parts) else None,
            parts[0].correlation if len(parts) == 1 else NoiseCorrelation(),
            np.concatenate([part.existing for part in parts]),
            tuple(
                Instrument(k, limits.get(k), part.correlation) for k, part in instruments.items()
            ),
            np.repeat(np.arange(len(parts)), [len(part) for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return f"Candidates({len(self)}: {brief(self.names[:6])})"

    @property
    def instruments(self) -> tuple[Instrument, ...]:
        """The kinds of sensor. There is always at least one."""
        return self.joined or (Instrument(correlation=self.correlation),)

    @property
    def correlated_in_space(self) -> bool:
        """Whether the noise of some sensors is correlated with that of others."""
        return any(kind.correlation.length for kind in self.instruments)

    def take(self, kept: Sequence[int] | Array) -> "Candidates":
        """The candidates with the indices `kept`, in that order.

        Args:
            kept: the indices of the candidates to keep.
        """
        kept = np.asarray(kept, dtype=int)
        return replace(
            self,
            names=tuple(self.names[index] for index in kept),
            noise_std=self.noise_std[kept],
            costs=self.costs[kept],
            positions=None if self.positions is None else self.positions[kept],
            existing=self.existing[kept],
            instrument=self.instrument[kept],
        )

    @cached_property
    def _index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.names)}

    def find(self, sensors: Sensors) -> list[int]:
        """The indices of some sensors.

        Args:
            sensors: names (strings) or indices (integers), or one of them alone; or a mask of n
                booleans.

        Returns:
            An index for each, in the order given.
        """
        listed: list[Any] = [sensors] if isinstance(sensors, str) else _listed(sensors)
        if listed and all(isinstance(sensor, bool | np.bool_) for sensor in listed):
            if len(listed) != len(self):
                raise InputError(f"a mask needs an entry for each of the {len(self)} candidates")
            return np.flatnonzero(listed).tolist()
        return [self._find_one(sensor) for sensor in listed]

    def _find_one(self, sensor: Any) -> int:
        if isinstance(sensor, str):
            if sensor not in self._index:
                raise InputError(f"no candidate is named {brief(sensor)}; {self._hint(sensor)}")
            return self._index[sensor]
        is_number = isinstance(sensor, int | float | np.integer | np.floating)
        if not is_number or isinstance(sensor, bool) or sensor % 1:
            raise InputError(f"{brief(sensor)} is no sensor; give a name or a whole-number index")
        if not 0 <= sensor < len(self):
            raise InputError(f"index {sensor} is not among the {len(self)} candidates")
        return int(sensor)

    def _hint(self, name: str) -> str:
        full = [f"{kind.name}:{name}" for kind in self.joined]
        known = [repr(each) for each in full if each in self._index]
        return f"did you mean {' or '.join(known)}?" if known else suggest(name, self.names)


def _or_none(sensors: Sensors | bool | None) -> Sensors:
    return () if sensors is False or sensors is None else sensors


def _listed(sensors: Any) -> list[Any]:
    try:
        return list(sensors)
    except TypeError:
        return [sensors.item() if isinstance(sensors, np.ndarray) else sensors]


def _check_distinct(names: Sequence[str]) -> None:
    if len(set(names)) < len(names):
        twice = Counter(names).most_common(1)[0][0]
        raise InputError(f"the name {brief(twice)} is used twice; give each sensor its own")
