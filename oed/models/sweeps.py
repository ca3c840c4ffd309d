"""A model's sensitivity and adjoint equations, as sweeps over blocks of vectors.

Linearised, every model is du_0 = initial dm and, for steps k = 1, 2, ...

    du_k = solve_k(previous_k du_(k-1) + source_k dm) + increment_k.

A steady model has one step.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np

from oed import limits
from oed.arrays import Array
from oed.errors import InputError, brief
from oed.linalg.solvers import Solver
from oed.linalg.space import Space


class Linearization(ABC):
    """A model's solution at one value of the unknown, and its derivatives there.

    Attributes:
        states: the state at the steps that were asked for.
        shifts: whether `solver` and `previous` are the same at every step.
        steady_source: whether `source` is too.
    """

    states: dict[int, Array]
    initial: Any = None
    shifts = steady_source = True

    def __init__(self, model: "Model", unknown: Array) -> None:
        self.model, self.unknown = model, unknown

    @abstractmethod
    def solver(self, step: int) -> Solver | None: ...

    @abstractmethod
    def previous(self, step: int) -> Any: ...

    @abstractmethod
    def source(self, step: int) -> Any: ...

    @abstractmethod
    def close(self) -> None:
        """Free the factorisations."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        if failure is None or self.model.state.comm.size == 1:  # freeing needs all ranks
            self.close()

    def _solve(self, step: int, load: Array, transposed: bool = False) -> Array:
        solver = self.solver(step)
        return load if solver is None else solver.solve(load, transposed)

    def push(
        self, change: Array, steps: Collection[int], increments: Mapping[int, Array] | None = None
    ) -> Iterator[tuple[int, Array]]:
        """How the state moves at each of `steps`, for a block of changes of the unknown."""
        nothing = np.zeros((self.model.state.local, change.shape[1]), order="F")
        state, load = _times(self.initial, change, nothing), None
        for step in range(max(steps, default=-1) + 1):
            if step:
                if load is None or not self.steady_source:
                    load = _times(self.source(step), change, nothing)
                state = self._solve(step, _times(self.previous(step), state, load))
                state = state + increments[step] if increments else state
            if step in steps:
                yield step, state

    def pull(
        self, loads: Mapping[int, Array], increments: Mapping[int, Array] | None = None
    ) -> Array:
        """The transpose of `push`, from functionals at some steps. Fills `increments`."""
        load = loads[max(loads)]
        result = np.zeros((self.model.unknown.local, load.shape[1]), order="F")
        for step in range(max(loads), 0, -1):
            if increments:
                increments[step][:] = load
            adjoint = self._solve(step, load, transposed=True)
            result = _times(_transposed(self.source(step)), adjoint, result)
            load = _times(_transposed(self.previous(step)), adjoint, loads.get(step - 1))
        return _times(_transposed(self.initial), load, result)

    def pull_at_each(self, load: Array, steps: Sequence[int]) -> list[Array]:
        """`pull` of the same functionals at each of `steps`, in one sweep if the model allows."""
        if not self.shifts or len(steps) == 1:
            return [self.pull({step: load}) for step in steps]
        nothing = np.zeros((self.model.unknown.local, load.shape[1]), order="F")
        results, running = dict.fromkeys(steps, nothing), nothing
        for lag in range(max(steps) + 1):
            if lag in results:
                sources = running if self.steady_source else results[lag]
                results[lag] = _times(_transposed(self.initial), load, sources)
            later = [step for step in results if step > lag]
            if not later:
                break
            adjoint = self._solve(1, load, transposed=True)
            if self.steady_source:
                running = _times(_transposed(self.source(1)), adjoint, running)
            else:
                for step in later:
                    results[step] = _times(
                        _transposed(self.source(step - lag)), adjoint, results[step]
                    )
            load = _times(_transposed(self.previous(1)), adjoint, None)
        return [results[step] for step in steps]


def _transposed(operator: Any) -> Any:
    return None if operator is None else operator.T


def _times(operator: Any, block: Array, plus: Array | None) -> Any:
    """operator @ block + plus, where None stands for zero."""
    if operator is None:
        return plus
    product = operator @ block
    if plus is not None:
        product += plus
    return product


class Model(ABC):
    """From an unknown to a state.

    Attributes:
        time_step: None for a steady model.
        affine: whether the state is an affine function of the unknown.
        shifts: whether the linearised operator is the same at every step.
    """

    state: Space
    unknown: Space
    time_step: float | None = None
    affine = shifts = True

    @abstractmethod
    def linearize(
        self, unknown: Array, steps: Collection[int], increments: Mapping[int, Array] | None = None
    ) -> Linearization:
        """Solve up to the last of `steps`. `increments` are added to the state after each step."""

    def steps_at(self, times: Sequence[float] | Array | None) -> tuple[int, ...]:
        if self.time_step is None:
            if times is not None:
                raise InputError("the model is steady, so it has no times; drop them, or use u_t")
            return (1,)
        if times is None or not len(times):
            raise InputError("the model depends on time; give the times")
        steps = []
        for time in map(float, times):
            exact = time / self.time_step
            limits.at_most("time steps", exact, limits.TIME_STEPS, "raise time_step")
            step = round(max(exact, 0))
            if abs(exact - step) > 1e-6:
                before = max(np.floor(exact), 0) * self.time_step
                raise InputError(
                    f"the time {brief(time)} is not a whole number of steps of {self.time_step:g}; "
                    f"use {before:.12g} or {before + self.time_step:.12g}, or change time_step"
                )
            steps.append(step)
        return tuple(steps)
