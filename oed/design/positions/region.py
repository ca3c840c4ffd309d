"""Where sensors may go, and the way back for one that has strayed."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from oed.arrays import Array, distances
from oed.errors import InputError
from oed.geometry.cells import Cells, Located

Condition = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Region:
    """The part of `cells` where a condition holds, for sensors at least `spacing` apart.

    The condition takes coordinates as (dimension, points), as in DOLFINx. `part` narrows the
    cells to some others that lie in them, such as a wall. `held` confines each sensor to one
    cell of the mesh and one of `part`. Only sensors of the same one of `kinds` keep apart, and
    they keep away from the `existing` sensors of their kind too, given as positions and kinds.
    If the kinds have regions of their `own`, those stand in for `condition` and `part`.
    """

    cells: Cells
    condition: Condition | None = None
    part: Cells | None = None
    spacing: float = 0.0
    held: tuple[Array, Array] | None = None
    kinds: Array | int = 0
    existing: tuple[Array, Array] | None = None
    own: tuple["Region", ...] = ()

    @property
    def is_whole(self) -> bool:
        """Whether every sensor may go anywhere in the mesh."""
        return all(each.condition is None and each.part is None for each in self.own or (self,))

    def _by_kind(self, count: int) -> Iterator[tuple[Array, "Region"]]:
        """Which of so many sensors are of each kind, and the region of just those."""
        for kind, region in enumerate(self.own):
            if len(members := np.flatnonzero(np.broadcast_to(self.kinds, count) == kind)):
                held = self.held and (self.held[0][members], self.held[1][members])
                yield members, replace(region, held=held)

    def locate(self, points: Array) -> Located:
        """The nearest places in the cells, whatever the condition says."""
        if self.held is None:
            return self.cells.locate(
                points if self.part is None else self.part.locate(points).position
            )
        if self.part is not None:
            points = self.part.project(self.held[1], points).position
        return self.cells.project(self.held[0], points)

    def held_at(self, found: Located, rng: np.random.Generator) -> "Region":
        """The region in which each sensor keeps to one of the cells that touch it."""
        if self.own:
            held = np.empty((2, len(found.cell)), dtype=int)
            for members, region in self._by_kind(len(found.cell)):
                held[:, members] = region.held_at(Located(*(a[members] for a in found)), rng).held
            return replace(self, held=(held[0], held[1]))
        nudges = 1e-4 * self.cells.radii[found.cell, None] * rng.normal(size=found.position.shape)
        own = (self.part or self.cells).locate(found.position + nudges).cell
        around = own if self.part is None else self.cells.locate(self.part.centres[own]).cell
        return replace(self, held=(around, own))

    def meets(self, points: Array) -> Array:
        if self.condition is None:
            return np.ones(len(points), dtype=bool)
        answers = np.asarray(self.condition(points.T), dtype=bool)
        if answers.shape not in ((), (len(points),)):
            raise InputError(
                "where must give one truth value for each point; x[0] holds their first coordinates"
            )
        return np.broadcast_to(answers, len(points))

    def holds(self, nodes: Array) -> Array:
        """Which of the mesh's own `nodes` are in the region."""
        if self.part is None:
            return self.meets(nodes)
        found = self.part.locate(nodes)
        return self.meets(nodes) & (found.distance <= 1e-6 * self.part.radii[found.cell])

    def _edge(self, inner: Array, outer: Array, halvings: int = 36) -> Array:
        """The last points that meet the condition on the way from `inner` to `outer`."""
        for _ in range(halvings):
            middle = (inner + outer) / 2
            inside = self.meets(middle.reshape(-1, middle.shape[-1])).reshape(*middle.shape[:-1], 1)
            inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)
        return inner

    def _back_to_condition(self, points: Array, anchors: Array) -> Array:
        """Nearly the nearest points that meet the condition, which `anchors` do.

        Only yes or no can be asked, so bisect along a narrowing fan of directions.
        """
        rng, dimension = np.random.default_rng(0), points.shape[1]
        fan = rng.standard_normal((24, dimension))
        fan[0] = 0.0
        best = anchors
        for level in range(7 if dimension > 1 else 0):
            reach = np.linalg.norm(best - points, axis=1)[:, None, None]
            inner = best[:, None] + 0.3**level * reach * fan
            valid = self.meets(inner.reshape(-1, dimension)).reshape(inner.shape[:2])
            inner = self._edge(inner, points[:, None], 8 + 3 * level)
            gaps = np.where(valid, np.linalg.norm(inner - points[:, None], axis=2), np.inf)
            best = inner[np.arange(len(points)), gaps.argmin(axis=1)]
        return self._edge(best, points)

    def project(self, points: Array, anchors: Array) -> Located:
        """Each point, or a near one in the region; failing that its anchor, which is in it."""
        if self.own:
            groups = list(self._by_kind(len(points)))
            parts = [region.project(points[own], anchors[own]) for own, region in groups]
            order = np.argsort(np.concatenate([own for own, _ in groups]))
            return Located(*(np.concatenate(column)[order] for column in zip(*parts, strict=True)))
        points, stray = points.copy(), ~self.meets(points)
        if stray.any():
            points[stray] = self._back_to_condition(points[stray], anchors[stray])
        found = self.locate(points)
        stray = ~self.meets(found.position)
        if not stray.any():
            return found
        # These are past a corner between a wall and the condition's edge: go back towards it.
        points = found.position
        points[stray] = self._edge(anchors[stray], points[stray])
        found = self.locate(points)
        stray = ~self.meets(found.position)
        if stray.any():
            points = np.where(stray[:, None], anchors, found.position)
            found = self.locate(points)._replace(position=points)
        return found

    def separate(self, points: Array, anchors: Array, tries: int = 12) -> Located | None:
        """Like `project`, but with all sensors `spacing` apart; None if pushing does not do it.

        Each try moves `points` as little as it can, given the tangent planes of the pairs that
        clashed and of the walls that were hit.
        """
        trial, found = points, self.project(points, anchors)
        if not self.spacing:
            return found
        fixed, others = self.existing or (points[:0], np.zeros(0, dtype=int))
        kinds = np.append(np.broadcast_to(self.kinds, len(points)), others)
        rivals = np.triu(kinds[: len(points), None] == kinds, 1)
        pairs = np.zeros_like(rivals)
        walls: list[tuple[int, Array, Array]] = []
        for attempt in range(tries):
            here = found.position
            everyone = np.vstack([here, fixed])
            gaps = np.where(rivals, distances(here, everyone), np.inf)
            if gaps.min() >= self.spacing:
                return found
            if attempt and attempt % 12 == 0:  # old tangent planes say nothing this far away
                points, trial, pairs, walls = here, here, np.zeros_like(pairs), []
            pairs |= gaps < self.spacing * (1 + 1e-3)
            hit = np.linalg.norm(here - trial, axis=1) > 1e-12 * self.spacing
            walls += [(int(i), here[i] - trial[i], here[i]) for i in np.flatnonzero(hit)]
            # A margin that grows with each try makes up for curved walls.
            margin = self.spacing * 1e-11 * 5.0 ** (attempt % 12) + 8 * np.spacing(abs(here).max())
            normals, levels = _planes(everyone, pairs, self.spacing + margin, walls, attempt)
            short = levels - normals @ np.vstack([points, fixed]).ravel()
            move = _least_move(normals[:, : points.size], short)
            trial = points + move.reshape(points.shape)
            found = self.project(trial, here)
        return None


def nearest(sites: Sequence[Array], points: Array, kinds: Array) -> Array:
    """For each point, the nearest of the `sites` of its kind."""
    from scipy.spatial import KDTree

    result = np.empty_like(points)
    for kind in np.unique(kinds):
        found = KDTree(sites[kind], balanced_tree=False).query(points[kinds == kind])[1]
        result[kinds == kind] = sites[kind][found]
    return result


def _planes(
    points: Array, pairs: Array, spacing: float, walls: list[tuple[int, Array, Array]], seed: int
) -> tuple[Array, Array]:
    """Conditions normals @ x >= levels on all coordinates x, from pairs and then from walls.

    A wall is a sensor, a vector towards the allowed side, and a point on the wall.
    """
    first, second = np.nonzero(pairs)
    apart = points[first] - points[second]
    apart += 1e-9 * spacing * np.random.default_rng(seed).standard_normal(apart.shape)  # if at 0
    apart /= np.linalg.norm(apart, axis=1, keepdims=True)
    normals = np.zeros((len(first) + len(walls), *points.shape))
    levels = np.full(len(normals), spacing)
    normals[np.arange(len(first)), first], normals[np.arange(len(first)), second] = apart, -apart
    for row, (sensor, inward, place) in enumerate(walls, len(first)):
        normals[row, sensor] = inward / np.linalg.norm(inward)
        levels[row] = normals[row, sensor] @ place
    return normals.reshape(len(normals), -1), levels


def _least_move(normals: Array, short: Array) -> Array:
    """The shortest move with normals @ move >= short, or a compromise if there is none."""
    from scipy.optimize import nnls

    upper = np.linalg.cholesky(normals @ normals.T + 1e-9 * np.eye(len(short))).T
    forces = nnls(upper, np.linalg.solve(upper.T, short), maxiter=50 * len(short))[0]
    return forces @ normals
