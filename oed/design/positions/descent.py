"""Projected gradient descent on positions, with a step size that sets itself."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from oed.arrays import Array
from oed.design.effort import Deadline
from oed.design.positions.region import Region
from oed.geometry.cells import Located

Energy = Callable[[Located], tuple[float, Array]]
Projection = Callable[[Array, Array], Located | None]
STEPS_PER_ROUND = 300


def descend(
    energy: Energy,
    project: Projection,
    start: Located,
    size: float,
    slack: float,
    step: float | None = None,
) -> Iterator[tuple[Located, float]]:
    """Yield `start` and the positions after each step, with their energies.

    A given `step` makes this the forward Euler method, which never ends. Otherwise lengths come
    from the Barzilai-Borwein rule and are cut until the energy falls. No point then moves more
    than a twentieth of `size` at once, and the descent ends once 20 steps gain under `slack`.
    """
    here, length = start, np.inf
    value, gradient = energy(here)
    recent = [value]
    while True:
        yield here, value
        steepest = np.abs(gradient).max()
        if steepest == 0 or (step is None and len(recent) > 20 and _settled(recent, slack)):
            return
        length = step or min(length, 0.05 * size / steepest)
        while True:
            there = project(here.position - length * gradient, here.position)
            if there is not None:
                moved = there.position - here.position
                reached, slope = energy(there)
                if step or reached <= max(recent[-5:]) - 1e-4 * np.vdot(moved, moved) / length:
                    break
                if abs(np.vdot(gradient, moved)) < 0.1 * slack:
                    return
            length /= 4
            if length * steepest < 1e-9 * size:
                return
        if step is None and np.abs(moved).max() < 1e-11 * size:
            return
        curvature = np.vdot(moved, slope - gradient)
        length = np.vdot(moved, moved) / curvature if curvature > 0 else 4 * length
        here, value, gradient = there, reached, slope
        recent.append(value)


def _settled(energies: list[float], slack: float) -> bool:
    lowest = min(energies)
    return min(energies[:-20]) - lowest <= 1e-13 * abs(lowest) + slack


def polish(
    energy: Energy,
    region: Region,
    start: Located,
    slack: float,
    rng: np.random.Generator,
    deadline: Deadline,
) -> tuple[Located, float]:
    """A local minimum from `start`, and its energy, to about `slack`.

    The energy has kinks between cells, and one sensor on a kink stalls them all. Inside a cell it
    is smooth, so further rounds hold each sensor in a cell that it touches, drawn at random.
    """
    best, lowest, size = start, energy(start)[0], region.cells.diameter

    def improves(allowed: Region) -> bool:
        nonlocal best, lowest
        before, here = lowest, allowed.separate(best.position, best.position)
        if here is None:
            return False
        moves = descend(energy, allowed.separate, here, size, slack)
        for there, value in itertools.islice(moves, STEPS_PER_ROUND):
            if value < lowest:
                best, lowest = there, value
            if deadline.passed:
                break
        return before - lowest > 1e-13 * abs(lowest) + slack

    improves(region)
    idle, tried = 0, set[tuple[int, int]]()
    while idle < 8 * best.position.shape[1] and not deadline.passed:
        allowed, idle = region.held_at(best, rng), idle + 1
        assert allowed.held is not None
        pairs = set(enumerate(allowed.held[1].tolist()))
        if pairs <= tried:
            continue
        tried |= pairs
        if improves(allowed):
            idle, tried = 0, set()
            improves(region)
    return best, lowest
