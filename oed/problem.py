"""A model with its prior, its candidate sensors and its goal."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from oed.arrays import Array
from oed.candidates import Readings
from oed.errors import InputError, at
from oed.models.sweeps import Linearization, Model
from oed.observations.functionals import Jacobian, Measurement
from oed.observations.goals import Goal, UnknownGoal
from oed.observations.instruments import Instruments
from oed.observations.instruments import Observations as Observations
from oed.observations.sensors import Sensors
from oed.priors.gaussian import Prior
from oed.priors.independent import joint_prior


class Problem:
    """The question that a design answers: where should sensors go, to predict the goal?

    Args:
        model: from the unknown to the state.
        prior: what is known of the unknown. For named unknowns, a dictionary with a prior for
            each; they are independent of one another.
        sensors: the candidates, or a dictionary with those of each instrument. The candidate
            `W3` of the instrument `sampler` is then called `sampler:W3`.
        goal: what to predict; by default the unknown itself.

    Attributes:
        candidates: the names, positions, noise and costs of all the sensors.
        schedule: the readings that they offer.
        times: (T,), the reading times, if every candidate has the same single reading at each.
        mean: this rank's entries of the prior mean.
    """

    def __init__(
        self,
        model: Model,
        prior: Prior | Mapping[str, Prior],
        sensors: Sensors | Mapping[str, Sensors],
        goal: Goal | None = None,
    ) -> None:
        self.model, self.sensors, self.goal = model, sensors, goal or UnknownGoal()
        self._use(Instruments(model, sensors if isinstance(sensors, Mapping) else {"": sensors}))
        self.candidates, self.nodes = self.instruments.candidates, self.instruments.nodes
        with at("goal"):
            self.prediction = self.goal.on(model, self.last_step)
        if not (model.uses_unknown or self.instruments.uses_unknown):
            raise InputError("the model does not depend on the unknown m; use m in it")
        self.mean, factor, self.has_prior = joint_prior(prior, model.unknowns)
        self.factor = factor.aimed_at(self.prediction.unknowns)
        # The part of the factor that gives the user's unknown, should the model have more inputs.
        self.visible = self.factor

    def _use(self, instruments: Instruments) -> None:
        self.instruments, self.schedule = instruments, instruments.schedule
        self.readings: Measurement | None = instruments.readings
        self.times, self.last_step = instruments.times, max(instruments.readings.steps)

    def __repr__(self) -> str:
        kind = "steady" if self.model.time_step is None else "time-dependent"
        return (
            f"Problem({kind}, {'' if self.affine else 'non'}linear, {self.model.state.size:,} "
            f"state unknowns, {self.model.unknown.size:,} parameters, {len(self.candidates):,} "
            "candidates)"
        )

    @property
    def linear_readings(self) -> bool:
        """Whether the readings are affine functions of the unknown."""
        return self.model.affine and self.instruments.affine

    @property
    def affine(self) -> bool:
        """Whether the goal is too."""
        return self.linear_readings and self.prediction.affine

    @property
    def kinked(self) -> bool:
        """Whether anything holds a function such as abs, of the unknown or the state."""
        return self.model.kinked or self.instruments.kinked or self.prediction.kinked

    def varied(self, **changes: Any) -> "Problem":
        """A copy that shares all but some attributes.

        Args:
            **changes: the new value of each.
        """
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def with_goal(self, goal: Goal) -> "Problem":
        """The same model, prior and sensors, with nothing built again.

        Args:
            goal: what to predict instead.
        """
        prediction = goal.on(self.model, self.last_step)
        factor = self.factor.aimed_at(prediction.unknowns)
        return self.varied(goal=goal, prediction=prediction, factor=factor, visible=factor)

    def with_times(self, times: ArrayLike) -> "Problem":
        """The same sensors, read at other times. A goal with no time of its own follows them.

        Args:
            times: (T,), for every instrument.
        """
        later = self.varied()
        later._use(self.instruments.with_times(times))
        return later.with_goal(self.goal)

    def take(self, readings: Readings) -> Observations:
        """Find the measurements behind readings.

        Args:
            readings: at any places and time steps.
        """
        with at("readings"):
            return self.instruments.take(readings)

    def solve(self, unknown: Array, taken: Observations | None = None) -> Linearization:
        """Solve the model as far as the sensors and the goal need it.

        Args:
            unknown: this rank's entries.
            taken: past readings, whose steps are needed too.
        """
        offered = () if self.readings is None else self.readings.steps
        steps = {*offered, *self.prediction.steps, *(() if taken is None else taken.steps)}
        return self.model.linearize(unknown, steps)

    def outputs(self, unknown: Array) -> tuple[Array, Array]:
        """Run the full model, with no linearisation.

        Args:
            unknown: this rank's entries.

        Returns:
            The readings without noise, in the order of `schedule`, and the goal's components.
        """
        with self.solve(unknown) as solution:
            goal, sets = self.prediction.linearize(solution)[1], [self.readings]
            read = np.zeros(0) if sets[0] is None else Jacobian(solution, sets).values()  # type: ignore[arg-type]
        return read, np.zeros(0) if goal is None else goal
