"""Several reduced models of the same candidates, one of which will hold."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from oed.arrays import Array, one_each
from oed.candidates import Candidates, Readings
from oed.design.reduced import ReducedModel
from oed.errors import InputError, brief


class Scenarios:
    """Reduced models of the same candidates. One will hold, and is known when readings are used.

    It stands wherever a `ReducedModel` does. A design's value is the mean or the worst of its
    values in the scenarios.

    Args:
        models: one for each scenario, or a dict of them by name.
        probabilities: one for each, adding up to 1. By default they are equal.
        names: by default the scenarios are numbered from 1.

    Example:
        >>> import oed
        >>> known = dict(noise_std=1.0, prior_root=np.eye(1))
        >>> east = ReducedModel.from_arrays([[3.0], [1.0], [0.0]], **known)
        >>> west = ReducedModel.from_arrays([[0.0], [1.0], [3.0]], **known)
        >>> oed.select(Scenarios([east, west]), 1, over="worst").names
        ('2',)
    """

    def __init__(
        self,
        models: Iterable[ReducedModel] | Mapping[str, ReducedModel],
        probabilities: ArrayLike | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        if isinstance(models, Mapping):
            names = list(models) if names is None else names
            models = list(models.values())
        self.models: tuple[ReducedModel, ...] = tuple(models)
        count = len(self.models)
        if not count or not all(isinstance(model, ReducedModel) for model in self.models):
            raise InputError(
                "scenarios need a reduced model each, from the route exact or low-rank"
            )
        self.names = tuple(map(str, range(1, count + 1) if names is None else names))
        if len(set(self.names)) != count or len(self.names) != count:
            raise InputError(f"give each of the {count} scenarios a name of its own")
        shares = one_each(
            "probabilities", 1 / count if probabilities is None else probabilities, count
        )
        if shares.min() < 0 or abs(shares.sum() - 1) > 0.011:
            raise InputError(
                f"the probabilities must be zero or more and add up to 1, not {shares.sum():.6g}"
            )
        self.probabilities: Array = shares / shares.sum()
        for name, model in zip(self.names, self.models, strict=True):
            if not _same(model.candidates, self.candidates):
                raise InputError(
                    f"the scenario {brief(name)} has other candidates than {brief(self.names[0])}; "
                    "their names, places, costs and instruments must be the same in all"
                )

    @classmethod
    def of(cls, model: "Model") -> "Scenarios":
        """`model` itself, or a reduced model as the only scenario.

        Args:
            model: a reduced model, or scenarios.
        """
        return model if isinstance(model, Scenarios) else cls([model])

    def __len__(self) -> int:
        return len(self.models)

    def __repr__(self) -> str:
        return f"Scenarios({len(self)} of {len(self.candidates)} candidates: {brief(self.names)})"

    @property
    def candidates(self) -> Candidates:
        """The candidates, with their noise in the first scenario."""
        return self.models[0].candidates

    @property
    def has_prior(self) -> bool:
        """Whether there is a prior in every scenario."""
        return all(model.has_prior for model in self.models)

    @property
    def route(self) -> str:
        """How the models were computed: "low-rank" if any of them was."""
        return max(model.route for model in self.models)

    @property
    def solves(self) -> int:
        """The number of PDE solves that the models took."""
        return sum(model.solves for model in self.models)

    def map(self, change: Callable[[ReducedModel], ReducedModel]) -> "Scenarios":
        """The same scenarios with `change` applied to each model.

        Args:
            change: makes a reduced model from another.
        """
        return Scenarios(map(change, self.models), self.probabilities, self.names)

    def take(self, kept: Sequence[int] | Array) -> "Scenarios":
        """The scenarios with just the candidates that have the indices `kept`.

        Args:
            kept: the indices of the candidates to keep.
        """
        return self.map(lambda model: model.take(kept))

    def given(self, readings: Readings) -> "Scenarios":
        """The scenarios with `readings` counted in each. Their probabilities stay as they are.

        Args:
            readings: each must be one that a candidate offers.
        """
        return self.map(lambda model: model.given(readings))

    def combining(self, matrix: ArrayLike) -> "Scenarios":
        """The scenarios with `matrix`, (k, q), times the goal as the goal of each.

        Args:
            matrix: (k, q), or (q,) for one combination.
        """
        return self.map(lambda model: model.combining(matrix))

    def goal_mean(self) -> Array | None:
        """(q,), the goal's mean over the scenarios; None unless all have the same components."""
        return self.mean([model.goal_mean() for model in self.models])

    def mean(self, arrays: Sequence[Array | None]) -> Array | None:
        """The mean of an array for each scenario; None unless all have the same shape.

        Args:
            arrays: one for each scenario.
        """
        known = [array for array in arrays if array is not None]
        if len(known) < len(self) or len({array.shape for array in known}) > 1:
            return None
        return np.tensordot(self.probabilities, known, axes=1)


Model = ReducedModel | Scenarios


def _same(a: Candidates, b: Candidates) -> bool:
    if a is b:
        return True
    if a.names != b.names or (a.positions is None) != (b.positions is None):
        return False
    if a.positions is not None and b.positions is not None:
        near = 1e-9 * np.abs(a.positions).max(initial=0)
        if a.positions.shape != b.positions.shape or (abs(a.positions - b.positions) > near).any():
            return False
    pairs = (a.costs, b.costs), (a.existing, b.existing), (a.instrument, b.instrument)
    return all(np.array_equal(*pair) for pair in pairs)
