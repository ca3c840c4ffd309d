"""Linear functionals of a model's solution, and their derivatives by the unknown."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from oed.arrays import Array
from oed.linalg.matrices import Matrix
from oed.linalg.space import Space
from oed.models.sweeps import Linearization, Model


class Functionals:
    """`of_state` u + `of_unknown` m at each of `steps`. Both are rows as in `points`, or None.

    Values are listed row by row, a row's steps together.
    """

    def __init__(
        self, model: Model, of_state: Any, steps: Sequence[int], of_unknown: Any = None
    ) -> None:
        self.count = (of_unknown if of_state is None else of_state).shape[0]
        self.rows, self.steps = Space(model.state.comm, self.count), tuple(steps)
        self.of_state, self.of_unknown = (
            None if entries is None else Matrix.from_entries(entries, self.rows, columns)
            for entries, columns in ((of_state, model.state), (of_unknown, model.unknown))
        )
        ids = np.add.outer(np.arange(len(steps)), self.rows.ids * len(steps)).ravel()
        self.space = Space(self.rows.comm, self.count * len(steps), ids)

    def pull_rows(self, solution: Linearization, rows: Array) -> Array:
        """The derivative of each value of these rows, one a column, by adjoint sweeps."""
        units = self.rows.units(rows)
        result = np.zeros((len(rows), len(self.steps), solution.model.unknown.local))
        if self.of_state is not None:
            for place, pulled in enumerate(
                solution.pull_at_each(self.of_state.T @ units, self.steps)
            ):
                result[:, place] = pulled.T
        if self.of_unknown is not None:
            result += (self.of_unknown.T @ units).T[:, None]
        return result.reshape(len(rows) * len(self.steps), result.shape[2]).T


class Jacobian:
    """The derivative of several sets of functionals, whose values are stacked in `space`."""

    def __init__(self, solution: Linearization, sets: Sequence[Functionals]) -> None:
        self.solution, self.sets = solution, sets
        self.space = Space.stack([functionals.space for functionals in sets])
        self._slots: list[tuple[Functionals, int, slice]] = []
        start = 0
        for functionals in sets:
            for step in functionals.steps:
                self._slots.append(
                    (functionals, step, slice(start, start + functionals.rows.local))
                )
                start += functionals.rows.local

    def _read(self, change: Array, states: Any) -> Array:
        result = np.zeros((self.space.local, change.shape[1]), order="F")
        for step, state in states:
            for functionals, wanted, slot in self._slots:
                if wanted == step and functionals.of_state is not None:
                    result[slot] = functionals.of_state @ state
        for functionals, _, slot in self._slots:
            if functionals.of_unknown is not None:
                result[slot] += functionals.of_unknown @ change
        return result

    @property
    def _steps(self) -> set[int]:
        return {step for functionals, step, _ in self._slots if functionals.of_state is not None}

    def values(self) -> Array:
        """All values at the solution itself, on every rank."""
        states = ((step, self.solution.states[step][:, None]) for step in sorted(self._steps))
        return self.space.gather(self._read(self.solution.unknown[:, None], states))[:, 0]

    def push(self, change: Array) -> Array:
        return self._read(change, self.solution.push(change, self._steps))

    def pull(self, weights: Array) -> Array:
        loads: dict[int, Any] = {}
        result = np.zeros((self.solution.model.unknown.local, weights.shape[1]), order="F")
        for functionals, step, slot in self._slots:
            if functionals.of_state is not None:
                loads[step] = loads.get(step, 0) + functionals.of_state.T @ weights[slot]
            if functionals.of_unknown is not None:
                result += functionals.of_unknown.T @ weights[slot]
        return result + self.solution.pull(loads) if loads else result
