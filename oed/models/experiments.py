"""Several experiments on the same unknown: loads, shots, frequencies or pumping tests."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from oed.arrays import Array
from oed.errors import InputError, brief
from oed.models.solution import Solution
from oed.models.sweeps import Increments, Linearization, Model
from oed.models.weak_form import WeakForm


class Experiments(Model):
    """A model for the goal, and one for each experiment in which the sensors read.

    Experiments whose matrices are the same share one factorisation and one adjoint solve.

    Args:
        model: the conditions under which the goal is wanted.
        experiments: a model for each name, with the spaces and the time step of `model`.
    """

    def __init__(self, model: Model, experiments: Mapping[str, Model]) -> None:
        if not experiments:
            raise InputError("there are no experiments; give at least one")
        self.models, self.experiments = [model, *experiments.values()], tuple(experiments)
        self.state, self.unknown, self.time_step = model.state, model.unknown, model.time_step
        self.unknowns = model.unknowns
        for name, other in experiments.items():
            ours, theirs = ((m.state.size, m.unknown.size, m.time_step) for m in (model, other))
            if ours != theirs:
                raise InputError(
                    f"the experiment {brief(name)} has another state, unknown or time step than "
                    "the model; give them the same"
                )
        self.affine = all(each.affine for each in self.models)
        self.shifts = all(each.shifts for each in self.models)
        self.kinked = any(each.kinked for each in self.models)
        self.uses_unknown = any(each.uses_unknown for each in self.models)

    def peclet_number(self) -> float:
        return max(each.peclet_number() for each in self.models)

    def linearize(
        self, unknown: Array, steps: Collection[int], increments: Increments = None
    ) -> Linearization:
        if increments:
            raise InputError("each experiment would need noisy dynamics of its own; drop one")
        return _Solutions(self, unknown, steps)


class _Solutions(Linearization):
    """As a solution in its own right, it is that of the goal's model. Each is solved on demand."""

    model: Experiments

    def __init__(self, model: Experiments, unknown: Array, steps: Collection[int]) -> None:
        super().__init__(model, unknown)
        self._steps, self._solved = steps, dict[int, Linearization]()
        self.shifts = model.shifts

    def experiment(self, number: int) -> Linearization:
        if number not in self._solved:
            model = self.model.models[number]
            beside = [each for each in self._solved.values() if isinstance(each, Solution)]
            options: Any = {"beside": beside} if isinstance(model, WeakForm) else {}
            self._solved[number] = model.linearize(self.unknown, self._steps, **options)
        return self._solved[number]

    @property
    def states(self) -> dict[int, Array]:  # type: ignore[override]
        return self.experiment(0).states

    def solver(self, step: int) -> Any:
        return self.experiment(0).solver(step)

    def previous(self, step: int) -> Sequence[Any]:
        return self.experiment(0).previous(step)

    def source(self, step: int) -> Any:
        return self.experiment(0).source(step)

    def push(
        self, change: Array, steps: Collection[int], increments: Increments = None
    ) -> Iterator[tuple[int, Array]]:
        return self.experiment(0).push(change, steps)

    def pull(self, loads: Mapping[int, Array], increments: Increments = None) -> Array:
        return self.experiment(0).pull(loads)

    def close(self) -> None:
        for solution in self._solved.values():
            solution.close()
