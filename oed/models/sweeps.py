"""A model's sensitivity and adjoint equations, as sweeps over blocks of vectors.

A step remembers a few vectors h of the past, of which the first is the last state. Linearised,
every model starts from dh_j = initial_j dm, and then repeats for the steps k = 1, 2, ...

    du = solve_k(sum_j previous_kj dh_j + source_k dm) + increment_k
    dh = update_k (du, dh)

A steady model has one step. Throughout, None stands for an operator or a block that is zero.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np

from oed import limits
from oed.arrays import Array, chunks
from oed.errors import InputError, brief
from oed.fem.unknowns import Unknowns
from oed.linalg.matrices import Matrix
from oed.linalg.solvers import Solver
from oed.linalg.space import Space
from oed.models.sources import FEW_STEPS, Convolution, RunningSum, SeparateSums, SourceHistory

Increments = Mapping[int, Array] | None
JOINT_ENTRIES = 2**22  # in a block of the adjoints of many reading times
_LAST_STATE = np.array([[1.0, 0.0]])


class Linearization(ABC):
    """A model's solution at one value of the unknown, and its derivatives there.

    Attributes:
        states: the state at the steps that were asked for.
        initial: for each slot of the memory, its derivative at the start by the unknown.
        shifts: whether `solver`, `previous` and `update` are the same at every step after the
            first `startup` ones.
        steady_source: whether `source` is too.
    """

    states: dict[int, Array]
    initial: Sequence[Any] = (None,)
    shifts = steady_source = True
    startup = 0

    def __init__(self, model: "Model", unknown: Array) -> None:
        self.model, self.unknown = model, unknown

    @abstractmethod
    def solver(self, step: int) -> Solver | None: ...

    @abstractmethod
    def previous(self, step: int) -> Sequence[Any]: ...

    @abstractmethod
    def source(self, step: int) -> Any: ...

    def update(self, step: int) -> Array:
        return _LAST_STATE

    @abstractmethod
    def close(self) -> None:
        """Free the factorisations."""

    def experiment(self, number: int) -> "Linearization":
        """The solution in an experiment, counted from 1; for 0, that of the model itself."""
        return self

    def shares_steps_with(self, other: "Linearization") -> bool:
        """Whether only the sources and the start differ, so that one adjoint serves both."""
        return other is self

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        if failure is None or self.model.state.comm.size == 1:  # freeing needs all ranks
            self.close()

    def _solve(self, step: int, load: Array, transposed: bool = False) -> Array:
        solver = self.solver(step)
        return load if solver is None else solver.solve(load, transposed)

    def push(
        self, change: Array, steps: Collection[int], increments: Increments = None
    ) -> Iterator[tuple[int, Array]]:
        """How the state moves at each of `steps`, for a block of changes of the unknown."""
        nothing = np.zeros((self.model.state.local, change.shape[1]))
        memory, source = [_times(operator, change) for operator in self.initial], None
        for step in range(max(steps, default=-1) + 1):
            if step:
                if step <= self.startup + 1 or not self.steady_source:
                    source = _times(self.source(step), change)
                load = source
                for operator, remembered in zip(self.previous(step), memory, strict=True):
                    load = _times(operator, remembered, load)
                state = None if load is None else self._solve(step, load)
                state = mixture([1, 1], [state, increments[step]]) if increments else state
                memory = [mixture(weights, [state, *memory]) for weights in self.update(step)]
            if step in steps:
                yield step, nothing if memory[0] is None else memory[0]

    def _step_back(
        self, step: int, duals: Sequence[Any], increments: Increments = None
    ) -> tuple[Any, list[Any]]:
        """From functionals of the memory after a step: its adjoint, and those before it."""
        load, *kept = (mixture(weights, duals) for weights in self.update(step).T)
        if load is None:
            return None, kept
        if increments:
            increments[step][:] = load
        solver, (first, *others) = self.solver(step), self.previous(step)
        if solver is not None and isinstance(first, Matrix):
            adjoint, product = solver.step_back(load, first)
            kept[0] = mixture([1, 1], [product, kept[0]])
        else:
            adjoint = self._solve(step, load, transposed=True)
            kept[0] = _times(_transposed(first), adjoint, kept[0])
        pairs = zip(others, kept[1:], strict=True)
        return adjoint, [kept[0], *(_times(_transposed(m), adjoint, dual) for m, dual in pairs)]

    def _pull(
        self,
        steps: range,
        duals: list[Any],
        result: Array | None,
        loads: Mapping[int, Array],
        increments: Increments = None,
    ) -> tuple[list[Any], Any]:
        """Go back through `steps`, taking in `loads`, and add what sources give to `result`."""
        for step in steps:
            adjoint, duals = self._step_back(step, duals, increments)
            result = _times(_transposed(self.source(step)), adjoint, result)
            duals[0] = mixture([1, 1], [duals[0], loads.get(step - 1)])
        return duals, result

    def _finish(self, duals: Sequence[Any], result: Array | None, width: int) -> Array:
        """Add what functionals of the first memory give."""
        for operator, dual in zip(self.initial, duals, strict=True):
            result = _times(_transposed(operator), dual, result)
        return np.zeros((self.model.unknown.local, width)) if result is None else result

    def _duals(self, load: Array | None) -> list[Any]:
        return [load, *[None] * (len(self.initial) - 1)]

    def pull(self, loads: Mapping[int, Array], increments: Increments = None) -> Array:
        """The transpose of `push`, from functionals at some steps. Fills `increments`."""
        load, steps = loads[max(loads)], range(max(loads), 0, -1)
        pulled = self._pull(steps, self._duals(load), None, loads, increments)
        return self._finish(*pulled, load.shape[1])

    def pull_at_each(
        self, load: Array, steps: Sequence[int], solutions: Sequence["Linearization"]
    ) -> Iterator[tuple[int, int, Array]]:
        """`pull` of the same functionals at each of `steps`, in as few sweeps as the model allows.

        All `solutions` share their steps with this one. Yields the place of a solution, the place
        of a step, and the block for the two.
        """
        if len(steps) == len(solutions) == 1 or type(self).pull is not Linearization.pull:
            for k, solution in enumerate(solutions):
                yield from ((k, j, solution.pull({step: load})) for j, step in enumerate(steps))
        elif self.shifts:
            yield from self._pull_by_lag(load, steps, solutions)
        else:
            for k, solution in enumerate(solutions):
                yield from ((k, *found) for found in solution._pull_together(load, steps))

    def _pull_by_lag(
        self, load: Array, steps: Sequence[int], solutions: Sequence["Linearization"]
    ) -> Iterator[tuple[int, int, Array]]:
        """Where all steps are alike, an adjoint depends only on how long ago the reading was."""
        duals, regular = self._duals(load), self.startup + 1
        waiting = sorted(enumerate(steps), key=lambda pair: -pair[1])
        sums = [solution._source_sums(steps, load.shape[1]) for solution in solutions]
        unfinished = []
        for lag in range(max(steps) + 1):
            while waiting and waiting[-1][1] - lag < regular:
                j, step = waiting.pop()
                for k, solution in enumerate(solutions):
                    pulled = solution._pull(range(step - lag, 0, -1), duals, sums[k].so_far, {})
                    if solution.steady_source:
                        yield k, j, solution._finish(*pulled, load.shape[1])
                    else:
                        unfinished.append((k, j, solution._finish(*pulled, load.shape[1])))
            if waiting:
                adjoint, duals = self._step_back(regular, duals)
                for each in sums:
                    each.add(adjoint)
        rest = [each.at_the_end() for each in sums]
        for k, j, block in unfinished:
            yield k, j, block + rest[k].get(steps[j], 0.0)

    def _source_sums(self, steps: Sequence[int], width: int) -> Any:
        regular, last = self.startup + 1, max(steps)
        if self.steady_source:
            return RunningSum(self.source, regular)
        if len(steps) > FEW_STEPS:
            if last not in self._histories:
                self._histories[last] = SourceHistory.of(self.source, regular, last)
            if (history := self._histories[last]) is not None:
                return Convolution(history, steps, width)
        return SeparateSums(self.source, regular, steps)

    @cached_property
    def _histories(self) -> dict[int, SourceHistory | None]:
        return {}

    def _pull_together(self, load: Array, steps: Sequence[int]) -> Iterator[tuple[int, Array]]:
        """Readings join one sweep as it passes their steps, so that a matrix serves them all."""
        width, latest_first = load.shape[1], np.argsort(steps)[::-1].tolist()
        size = max(self.model.state.size, self.model.unknown.size)
        for part in chunks(len(steps), width * size, JOINT_ENTRIES):
            places, duals, result = latest_first[part], self._duals(None), None
            ends = [*(steps[j] for j in places), 0]
            for joined, (step, end) in enumerate(pairwise(ends)):
                pairs = zip(duals, self._duals(load), strict=True)
                duals = [_beside(old, joined * width, new, width) for old, new in pairs]
                result = _beside(result, joined * width, None, width)
                duals, result = self._pull(range(step, end, -1), duals, result, {})
            whole = self._finish(duals, result, len(places) * width)
            yield from zip(places, np.hsplit(whole, len(places)), strict=True)


def _beside(left: Array | None, width: int, right: Array | None, more: int) -> Array | None:
    """Blocks of these widths, side by side."""
    if left is None:
        return right if right is None or not width else np.pad(right, ((0, 0), (width, 0)))
    return np.hstack([left, np.zeros((len(left), more)) if right is None else right])


def _transposed(operator: Any) -> Any:
    return None if operator is None else operator.T


def _times(operator: Any, block: Array | None, plus: Array | None = None) -> Any:
    """operator @ block + plus. No argument is changed."""
    if operator is None or block is None:
        return plus
    if hasattr(operator, "times"):
        return operator.times(block, plus)
    return operator @ block if plus is None else operator @ block + plus


def mixture(weights: Any, blocks: Sequence[Array | None]) -> Any:
    """The weighted sum. A lone block of weight 1 is given back as it is, without a copy."""
    pairs = zip(
        weights.tolist() if isinstance(weights, np.ndarray) else weights, blocks, strict=True
    )
    terms = [block if w == 1 else w * block for w, block in pairs if w and block is not None]
    return sum(terms[1:], terms[0]) if terms else None


class Model(ABC):
    """From an unknown to a state.

    Attributes:
        time_step: None for a steady model.
        affine: whether the state is an affine function of the unknown.
        shifts: whether the linearised operator is the same at every step.
        experiments: the names of the experiments in which sensors read, if there are any.
        kinked: whether the equations hold a function such as abs, of the unknown or the state.
    """

    state: Space
    unknown: Space
    time_step: float | None = None
    affine = shifts = uses_unknown = True
    kinked = False
    experiments: tuple[str, ...] = ()

    @cached_property
    def unknowns(self) -> Unknowns:
        """The named parts of `unknown`."""
        return Unknowns(self.unknown, self.state.comm)

    @abstractmethod
    def linearize(
        self, unknown: Array, steps: Collection[int], increments: Increments = None
    ) -> Linearization:
        """Solve the model, and prepare its derivatives at that solution.

        Args:
            unknown: this rank's entries.
            steps: those whose states are kept. The model is solved up to the last.
            increments: for some steps, this rank's entries of what is then added to the state.

        Returns:
            The solution. Use it in a `with` block, which frees its factorisations.
        """

    def peclet_number(self) -> float:
        """The largest cell Péclet number, where the model can tell it."""
        return 0.0

    def steps_at(self, times: Sequence[float] | Array | None) -> tuple[int, ...]:
        """Find the step that ends at each time.

        Args:
            times: (T,), or None for a steady model, whose one step is 1.
        """
        if self.time_step is None:
            if times is not None:
                raise InputError("the model is steady, so it has no times; drop them, or use u_t")
            return (1,)
        if times is None or not len(times):
            raise InputError("the model depends on time; give the times")
        exact = np.asarray(times, float) / self.time_step
        limits.at_most("time steps", exact.max(), limits.TIME_STEPS, "raise time_step")
        steps = np.maximum(exact, 0).round()
        for place in np.flatnonzero(np.abs(exact - steps) > 1e-6)[:1]:
            before = max(np.floor(exact[place]), 0) * self.time_step
            raise InputError(
                f"the time {brief(float(times[place]))} is not a whole number of steps of "
                f"{self.time_step:g}; use {before:.12g} or {before + self.time_step:.12g}, or "
                "change time_step"
            )
        return tuple(steps.astype(int).tolist())
