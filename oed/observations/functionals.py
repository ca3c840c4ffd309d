"""Linear functionals of a model's solution, and their derivatives by the unknown."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from oed.arrays import Array
from oed.linalg.kernels import take_rows
from oed.linalg.matrices import Matrix
from oed.linalg.space import Space
from oed.models.sweeps import Linearization, Model, mixture


class Measurement(Protocol):
    """Numbers that are read of a solution, as many as `space` has entries.

    Attributes:
        count: the adjoint sweeps that their derivatives take, if one sweep serves all steps.
        steps: those at which the state is needed.
    """

    count: int
    space: Space
    steps: tuple[int, ...]

    def at(self, solution: Linearization) -> "Functionals | Stack":
        """Linearised at a solution."""


class Functionals:
    """`of_state` u + `of_unknown` m, at each of `steps` in each of `experiments`.

    Both are rows as in `oed.fem.points`, or None. Values are listed by row, then by step, then by
    experiment. If the rows are the derivative of something else, `values` gives that thing.
    """

    def __init__(
        self,
        model: Model,
        of_state: Any,
        steps: Sequence[int],
        of_unknown: Any = None,
        experiments: Sequence[int] = (0,),
        values: Array | None = None,
    ) -> None:
        self.count = (of_unknown if of_state is None else of_state).shape[0]
        self.rows, self.steps = Space(model.state.comm, self.count), tuple(steps)
        self.experiments, self.values = tuple(experiments), values
        self.each = len(steps) * len(experiments)
        self.of_state, self.of_unknown = (
            None if entries is None else Matrix.from_entries(entries, self.rows, columns)
            for entries, columns in ((of_state, model.state), (of_unknown, model.unknown))
        )
        ids = np.add.outer(np.arange(self.each), self.rows.ids * self.each).ravel()
        self.space = Space(self.rows.comm, self.count * self.each, ids)

    def at(self, solution: Linearization) -> "Functionals":
        return self

    def sharing(self, solution: Linearization) -> list[list[int]]:
        """The places of the experiments, in groups that one adjoint sweep serves."""
        solved, groups = [solution.experiment(k) for k in self.experiments], list[list[int]]()
        for place, own in enumerate(solved):
            group = next((g for g in groups if own.shares_steps_with(solved[g[0]])), None)
            groups.append([place]) if group is None else group.append(place)
        return groups

    def pull_rows(self, solution: Linearization, rows: Array, factor: Any = None) -> Array:
        """The derivative of each value of these rows, one a column, by adjoint sweeps.

        It is by the unknown or, with a `factor` of the prior, by that factor's z.
        """
        units = self.rows.units(rows)
        direct = None if self.of_unknown is None else self.of_unknown.T @ units
        space = solution.model.unknown if factor is None else factor.latent
        result = np.empty((len(rows), self.each, space.local)) if self.each > 1 else None
        every_row = np.arange(space.local)
        for place, pulled in self._through_state(solution, units):
            block = mixture([1, 1], [pulled, direct])
            block = block if factor is None else factor.pull(block)
            if result is None:
                return block
            take_rows(block, every_row, result[:, place].T)
        assert result is not None
        return result.reshape(len(rows) * self.each, space.local).T

    def _through_state(self, solution: Linearization, units: Array) -> Iterator[tuple[int, Any]]:
        """The derivative for each step and experiment, after its place among a row's values."""
        if self.of_state is None:
            yield from ((place, None) for place in range(self.each))
            return
        for group in self.sharing(solution):
            solved = [solution.experiment(self.experiments[place]) for place in group]
            for k, j, pulled in solved[0].pull_at_each(self.of_state.T @ units, self.steps, solved):
                yield j * len(self.experiments) + group[k], pulled


class Stack:
    """Several measurements as one. Value j of `parts[i]` is value `places[i][j]` of the whole."""

    def __init__(self, parts: Sequence[Any], places: Sequence[Array]) -> None:
        self.parts, self.places = parts, places
        self.count = sum(part.count for part in parts)
        self.steps = tuple(dict.fromkeys(step for part in parts for step in part.steps))
        self.space = Space(parts[0].space.comm, sum(map(len, places)))

    def at(self, solution: Linearization) -> "Stack":
        return Stack([part.at(solution) for part in self.parts], self.places)


def numbered(sets: Sequence[Any]) -> Iterator[tuple[Functionals, Array]]:
    """The functionals in linearised measurements, each with its values' places among all."""
    start = 0
    for measurement in sets:
        if isinstance(measurement, Stack):
            for part, places in zip(measurement.parts, measurement.places, strict=True):
                yield from ((inner, start + places[own]) for inner, own in numbered([part]))
        else:
            yield measurement, start + np.arange(measurement.space.size)
        start += measurement.space.size


class Jacobian:
    """The derivative of several measurements, whose values are stacked in `space`."""

    def __init__(self, solution: Linearization, sets: Sequence[Measurement]) -> None:
        self.solution, self._parts = solution, list(numbered([s.at(solution) for s in sets]))
        ids = np.concatenate([places[part.space.ids] for part, places in self._parts])
        self.space = Space(solution.model.state.comm, sum(s.space.size for s in sets), ids)
        # For each experiment and step, the functionals of its state and their rows of a block.
        self._of_state: dict[int, dict[int, list[tuple[Any, slice]]]] = {}
        self._of_unknown: list[tuple[Any, slice, int]] = []
        start = 0
        for part, _ in self._parts:
            if part.of_unknown is not None:
                whole = slice(start, start + part.space.local)
                self._of_unknown.append((part.of_unknown, whole, part.each))
            for step in part.steps:
                for experiment in part.experiments:
                    slot = slice(start, start := start + part.rows.local)
                    if part.of_state is not None:
                        steps = self._of_state.setdefault(experiment, {})
                        steps.setdefault(step, []).append((part.of_state, slot))

    def _read(self, change: Array, states: Any) -> Array:
        result = np.zeros((self.space.local, change.shape[1]))
        for experiment, readers in self._of_state.items():
            for step, state in states(self.solution.experiment(experiment), readers):
                for rows, slot in readers[step]:
                    result[slot] = rows @ state
        for rows, slots, each in self._of_unknown:
            result[slots] += np.tile(rows @ change, (each, 1))
        return result

    def values(self) -> Array:
        """All values at the solution itself, on every rank."""

        def states(solution: Linearization, steps: Any) -> Any:
            return ((step, solution.states[step][:, None]) for step in steps)

        values = self.space.gather(self._read(self.solution.unknown[:, None], states))[:, 0]
        for part, places in self._parts:
            if part.values is not None:
                values[places] = part.values
        return values

    def push(self, change: Array) -> Array:
        """How the values move with each column of changes of the unknown."""
        return self._read(change, lambda solution, steps: solution.push(change, steps))

    def pull(self, weights: Array) -> Array:
        """The transpose of `push`."""
        result: Any = None
        for rows, slots, each in self._of_unknown:
            block = weights[slots]
            total = block.reshape(each, len(block) // each, block.shape[1]).sum(axis=0)
            result = rows.T.times(total, result)
        for experiment, readers in self._of_state.items():
            pulled = self.solution.experiment(experiment).pull(_Loads(readers, weights))
            result = mixture([1, 1], [result, pulled])
        return result


class _Loads(Mapping[int, Array]):
    """The load of an adjoint sweep at each step, made when the sweep gets there."""

    def __init__(self, readers: dict[int, list[tuple[Any, slice]]], weights: Array) -> None:
        self._readers, self._weights = readers, weights

    def __getitem__(self, step: int) -> Array:
        load: Any = None
        for rows, slot in self._readers[step]:
            load = rows.T.times(self._weights[slot], load)
        return load

    def __iter__(self) -> Iterator[int]:
        return iter(self._readers)

    def __len__(self) -> int:
        return len(self._readers)
