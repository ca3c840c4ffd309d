"""Where sensors may go, and the way back for one that has strayed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from oed.arrays import Array, distances
from oed.geometry.cells import Cells, Located

Condition = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Region:
    """The part of `cells` where a condition holds, for sensors at least `spacing` apart.

    The condition takes coordinates as (dimension, points), as in DOLFINx. `part` narrows the
    cells to some others that lie in them, such as a wall.
    """

    cells: Cells
    condition: Condition | None = None
    part: Cells | None = None
    spacing: float = 0.0

    def meets(self, points: Array) -> Array:
        if self.condition is None:
            return np.ones(len(points), dtype=bool)
        return np.broadcast_to(self.condition(points.T), len(points)).astype(bool)

    def holds(self, nodes: Array) -> Array:
        """Which of the mesh's own `nodes` are in the region."""
        if self.part is None:
            return self.meets(nodes)
        found = self.part.locate(nodes)
        return self.meets(nodes) & (found.distance <= 1e-6 * self.part.radii[found.cell])

    def _back_to_condition(self, points: Array, anchors: Array) -> Array:
        """Nearly the nearest points that meet the condition, which `anchors` do.

        Only yes or no can be asked, so bisect along a narrowing fan of directions.
        """
        rng, dimension = np.random.default_rng(0), points.shape[1]
        fan = rng.standard_normal((24, dimension))
        fan[0] = 0.0
        best = anchors
        for spread in 0.3 ** np.arange(7 if dimension > 1 else 1):
            reach = np.linalg.norm(best - points, axis=1)[:, None, None]
            inner = best[:, None] + spread * reach * fan
            outer = np.broadcast_to(points[:, None], inner.shape)
            valid = self.meets(inner.reshape(-1, dimension)).reshape(inner.shape[:2])
            for _ in range(36):
                middle = (inner + outer) / 2
                inside = self.meets(middle.reshape(-1, dimension)).reshape(*valid.shape, 1)
                inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)
            gaps = np.where(valid, np.linalg.norm(inner - points[:, None], axis=2), np.inf)
            best = inner[np.arange(len(points)), gaps.argmin(axis=1)]
        return best

    def project(self, points: Array, anchors: Array) -> Located:
        """Each point, or a near one in the region; failing that its anchor, which is in it."""
        points = points.copy()
        for _ in range(3):
            stray = ~self.meets(points)
            if stray.any():
                points[stray] = self._back_to_condition(points[stray], anchors[stray])
            found = self.cells.locate(
                points if self.part is None else self.part.locate(points).position
            )
            points, stray = found.position, ~self.meets(found.position)
            if not stray.any():
                return found
        return self.cells.locate(np.where(stray[:, None], anchors, points))

    def _gaps(self, points: Array) -> Array:
        return distances(points, points) + np.diag(np.full(len(points), np.inf))

    def separate(self, points: Array, anchors: Array, tries: int = 40) -> Located | None:
        """Like `project`, but with all sensors `spacing` apart; None if pushing does not do it."""
        found = self.project(points, anchors)
        for attempt in range(tries if self.spacing else 0):
            points, gaps = found.position, self._gaps(found.position)
            if gaps.min() >= self.spacing:
                return found
            first, second = np.nonzero(np.triu(gaps < self.spacing * (1 + 1e-3), 1))
            jitter = np.random.default_rng(attempt).standard_normal((len(first), points.shape[1]))
            apart = points[first] - points[second] + 1e-12 * self.spacing * jitter
            apart /= np.maximum(np.linalg.norm(apart, axis=1, keepdims=True), 1e-300)
            moves = _smallest_moves(
                first, second, apart, self.spacing - gaps[first, second], points
            )
            # Overshooting a little more each time gets past walls that push back.
            found = self.project(points + (1 + 1e-3 * 1.5 ** min(attempt, 16)) * moves, points)
        return None if self.spacing else found


def _smallest_moves(
    first: Array, second: Array, apart: Array, short: Array, points: Array
) -> Array:
    """The least movement that widens each pair by `short` along its direction `apart`."""
    from scipy.optimize import nnls

    widening = np.zeros((len(first), *points.shape))
    widening[np.arange(len(first)), first] = apart
    widening[np.arange(len(first)), second] = -apart
    widening = widening.reshape(len(first), -1)
    short = short + 8 * np.spacing(np.abs(points).max())
    upper = np.linalg.cholesky(widening @ widening.T + 1e-6 * np.eye(len(first))).T
    forces = nnls(upper, np.linalg.solve(upper.T, short))[0]
    return (forces @ widening).reshape(points.shape)
