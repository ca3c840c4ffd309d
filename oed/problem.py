"""A model with its prior, its candidate sensors and its goal."""

import copy
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from oed.arrays import Array, as_points, finite
from oed.candidates import Noise, Readings
from oed.errors import InputError, at
from oed.fem.interpolation import nodal_values
from oed.fem.points import point_rows
from oed.models.sweeps import Model
from oed.observations.functionals import Functionals
from oed.observations.goals import Goal, UnknownGoal
from oed.observations.sensors import Sensors
from oed.priors.gaussian import Prior


class Observations(NamedTuple):
    """Readings on a model: reading j is value number `places[j]` of the stacked `sets`."""

    sets: list[Functionals]
    places: Array
    values: Array
    noise: Noise

    @property
    def steps(self) -> set[int]:
        return {step for functionals in self.sets for step in functionals.steps}


def _schedule(model: Model, times: ArrayLike | None) -> tuple[Array | None, tuple[int, ...]]:
    moments = None if times is None else finite("times", times).reshape(-1)
    with at("times"):
        steps = model.steps_at(moments)
        if len(set(steps)) < len(steps):
            raise InputError("a time is listed twice; list it once")
    return moments, steps


class Problem:
    """Where should `sensors` go, to predict `goal`? Without a goal, the unknown is the goal."""

    def __init__(
        self, model: Model, prior: Prior, sensors: Sensors, goal: Goal | None = None
    ) -> None:
        self.model, self.sensors, self.goal = model, sensors, goal or UnknownGoal()
        with at("sensors"):
            self.times, steps = _schedule(model, sensors.times)
            self._rows, self.candidates, self.nodes = sensors.place(model.state)
            self.readings: Functionals | None = Functionals(model, self._rows, steps)
        self.last_step = max(steps)
        with at("goal"):
            self.prediction = self.goal.on(model, self.last_step)
        with at("prior"):
            self.mean = nodal_values("the mean", model.unknown, prior.mean)
            self.factor, self.has_prior = prior.factor(model.unknown), prior.informative
        # The part of the factor that gives the user's unknown, should the model have more inputs.
        self.visible = self.factor

    @property
    def affine(self) -> bool:
        return self.model.affine and self.prediction.affine

    def varied(self, **changes: Any) -> "Problem":
        """A copy with some attributes replaced, which shares the rest."""
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def with_goal(self, goal: Goal) -> "Problem":
        return self.varied(goal=goal, prediction=goal.on(self.model, self.last_step))

    def with_times(self, times: ArrayLike) -> "Problem":
        """The same sensors, read at other times. A goal with no time of its own follows them."""
        moments, steps = _schedule(self.model, times)
        readings = Functionals(self.model, self._rows, steps)
        later = self.varied(times=moments, readings=readings, last_step=max(steps))
        return later.with_goal(self.goal)

    def take(self, readings: Readings) -> Observations:
        """The functionals behind readings at any places and steps."""
        with at("readings"):
            steps = np.broadcast_to(self.model.steps_at(readings.times), len(readings))
            sites, noise = readings.indices(self.candidates), readings.noise(self.candidates)
            rows, free = self._rows, np.flatnonzero(sites < 0)
            if len(free):
                given = as_points("positions", [readings.sensors[j] for j in free])
                points, first, which = np.unique(
                    given, return_index=True, return_inverse=True, axis=0
                )
                labels = [f"reading {free[j] + 1}" for j in first]
                extra = point_rows(self.model.state, points, self.sensors.component, labels)
                sites[free] = rows.shape[0] + which.ravel()
                rows = sparse.vstack([rows, extra], format="csr")
        # One sweep serves a site at all steps. That pays unless it adds many rows nobody read.
        crowded = 4 * len(readings) >= len(set(sites)) * len(set(steps))
        shared = crowded and self.model.shifts and len(set(sites)) * steps.max() <= steps.sum()
        batches = np.zeros_like(steps) if shared else steps
        sets, index, start = [], np.empty(len(readings), dtype=int), 0
        for batch in np.unique(batches):
            members = np.flatnonzero(batches == batch)
            own_sites, site = np.unique(sites[members], return_inverse=True)
            own_steps, step = np.unique(steps[members], return_inverse=True)
            sets.append(Functionals(self.model, rows[own_sites], own_steps.tolist()))
            index[members] = start + site * len(own_steps) + step
            start += sets[-1].space.size
        return Observations(sets, index, readings.values, noise)
