"""Projected gradient descent on positions, with a step size that sets itself."""

from collections.abc import Callable, Iterator

import numpy as np

from oed.arrays import Array
from oed.geometry.cells import Located

Energy = Callable[[Located], tuple[float, Array]]
Projection = Callable[[Array, Array], Located | None]


def descend(
    energy: Energy, project: Projection, start: Located, size: float, step: float | None = None
) -> Iterator[tuple[Located, float]]:
    """Yield `start` and the positions after each step, with their energies.

    A given `step` makes this the forward Euler method, which never ends. Otherwise lengths come
    from the Barzilai-Borwein rule and are cut until the energy falls. No point then moves more
    than a twentieth of `size` at once, and the descent ends when it has converged.
    """
    here, length = start, np.inf
    value, gradient = energy(here)
    recent = [value]
    while True:
        yield here, value
        steepest = np.abs(gradient).max()
        if steepest == 0 or (step is None and len(recent) > 20 and _settled(recent)):
            return
        length = step or min(length, 0.05 * size / steepest)
        while True:
            there = project(here.position - length * gradient, here.position)
            if there is not None:
                moved = there.position - here.position
                reached, slope = energy(there)
                if step or reached <= max(recent[-5:]) - 1e-4 * np.vdot(moved, moved) / length:
                    break
            length /= 4
            if length * steepest < 1e-11 * size:
                return
        if step is None and np.abs(moved).max() < 1e-11 * size:
            return
        curvature = np.vdot(moved, slope - gradient)
        length = np.vdot(moved, moved) / curvature if curvature > 0 else 4 * length
        here, value, gradient = there, reached, slope
        recent.append(value)


def _settled(energies: list[float]) -> bool:
    lowest = min(energies)
    return min(energies[:-20]) - lowest <= 1e-13 * abs(lowest) + 1e-9 * (energies[0] - lowest)
