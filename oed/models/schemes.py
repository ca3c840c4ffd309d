"""Time schemes: what a step remembers of the past, and the derivatives in time that follow.

The formulas are plain arithmetic, so they serve UFL expressions and arrays of weights alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from oed.arrays import Array
from oed.errors import one_of

SCHEMES = ("euler", "midpoint", "bdf2")


def time_of(step: float, time_step: float | None) -> float:
    """The time as it would be written: three steps of 0.1 are 0.3, not a little more."""
    return float(Decimal(repr(float(time_step or 0.0))) * Decimal(step))


class Stage(NamedTuple):
    """The state and its two derivatives in time as a step's equations see them, and what the
    next step remembers."""

    value: Any
    rate: Any
    acceleration: Any
    memory: list[Any]


@dataclass(frozen=True)
class Scheme:
    """A scheme for equations of this `order` in time.

    Its memory holds the last state and, for order 2, the last rate; BDF2 also holds those of the
    step before. Its first step has no such past, and is an Euler step.
    """

    name: str = "euler"
    order: int = 1

    def __post_init__(self) -> None:
        one_of("scheme", self.name, SCHEMES)

    @property
    def startup(self) -> int:
        """How many steps differ from all later ones."""
        return int(self.name == "bdf2")

    @property
    def slots(self) -> int:
        return self.order * (1 + self.startup)

    def bend(self, step: int) -> float:
        """The share of the second difference in a derivative."""
        return 0.5 if self.startup and step > 1 else 0.0

    def stage(self, u: Any, memory: Sequence[Any], time_step: Any, bend: Any) -> Stage:
        """For the step that ends in the state `u`."""

        def slope(new: Any, slot: int) -> Any:
            change = new - memory[slot]
            if self.startup:
                change = change + bend * (change - (memory[slot] - memory[slot + self.order]))
            return change / time_step

        midpoint, rate = self.name == "midpoint", slope(u, 0)
        kept, acceleration = [u], None
        if self.order == 2:
            kept.append(2 * rate - memory[1] if midpoint else rate)
            acceleration = slope(kept[1], 1)
        value = (u + memory[0]) / 2 if midpoint else u
        return Stage(value, rate, acceleration, [*kept, *memory[: self.slots - self.order]])

    def update(self, step: int, time_step: float) -> Array:
        """(slots, 1 + slots): the new memory, as weights on the new state and the old memory."""
        u, *memory = np.eye(1 + self.slots)
        return np.array(self.stage(u, memory, time_step, self.bend(step)).memory)
