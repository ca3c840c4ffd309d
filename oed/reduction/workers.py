"""Applying an operator to many columns: shared among the groups, in blocks, with checkpoints."""

import time
from collections.abc import Callable

import numpy as np

from oed.arrays import Array
from oed.linalg.matrices import summed
from oed.linalg.space import Space
from oed.progress import bar
from oed.reduction.checkpoints import Checkpoints
from oed.reduction.groups import Groups, Layout

WIDEST = 64  # MUMPS gains no more from wider blocks
BLOCK_ENTRIES = 2**23
SECONDS_BETWEEN_SAVES = 0.2

Operator = Callable[[Array], Array]


def block_width(columns: int, solves: int, size: int, ranks: int, groups: int) -> int:
    """Blocks stay small in memory, and no round is over a tenth of a job that is worth resuming."""
    width = int(np.clip(BLOCK_ENTRIES * max(ranks // groups, 1) // size, 8, WIDEST))
    return int(np.clip(columns // (10 * groups), 1, width)) if solves * size > 3e7 else width


class Workers:
    """Runs operators on the columns of tall matrices."""

    def __init__(self, groups: Groups, checkpoints: Checkpoints | None = None) -> None:
        self.groups, self.world, self.checkpoints = groups, groups.world, checkpoints
        self.width = WIDEST
        self._layouts: dict[Space, Layout] = {}
        self._saved_at = time.monotonic()

    def plan(self, columns: int, solves: int, size: int) -> None:
        """Size the blocks for a job of so many `solves` with `size` unknowns each."""
        saved = solves * (self.checkpoints is not None)
        self.width = block_width(columns, saved, size, self.world.size, self.groups.count)

    def layout(self, space: Space) -> Layout:
        if space not in self._layouts:
            self._layouts[space] = Layout(space, self.groups)
        return self._layouts[space]

    def inner(self, a: Array, b: Array) -> Array:
        return summed(self.world, a.T @ b)

    def apply(
        self,
        operator: Operator,
        source: Space,
        tall: Array,
        target: Space,
        label: str | None = None,
    ) -> Array:
        """`operator` on each column of `tall`. With a `label`, the work shows and is saved."""
        layout, marks = self.layout(source), np.zeros(tall.shape[1])
        if label and self.checkpoints is not None:
            marks = self.inner(tall, layout.random(1, 0))[:, 0]
        return self._run(
            lambda shares: layout.deal(tall, shares), operator, target, marks, 1, label
        )

    def generate(
        self, operator: Operator, count: int, target: Space, label: str | None, each: int = 1
    ) -> Array:
        """`operator` on the numbers below `count`, with `each` columns of result for a number."""
        marks = np.zeros(count * each)
        return self._run(
            lambda shares: shares[self.groups.index], operator, target, marks, each, label
        )

    def _run(
        self,
        fetch: Callable[[list[Array]], Array],
        operator: Operator,
        target: Space,
        marks: Array,
        each: int,
        label: str | None,
    ) -> Array:
        layout, groups, store = (
            self.layout(target),
            self.groups,
            self.checkpoints if label else None,
        )
        result = np.empty((layout.height, len(marks)), order="F")
        done = np.zeros(len(marks), dtype=bool)
        if store is not None and label:
            done = store.load(label, layout, result, marks)
        todo, unsaved = np.flatnonzero(~done.reshape(-1, each).all(axis=1)), []
        width = max(1, min(self.width, 4 * self.width // each))
        rounds = -(-len(todo) // (width * groups.count))
        with bar(label, len(todo), "columns") as progress:
            for batch in np.array_split(todo, rounds) if rounds else ():
                shares = np.array_split(batch, groups.count)
                given = fetch(shares)
                block = operator(given) if given.shape[-1] else np.zeros((target.local, 0))
                columns = [(share[:, None] * each + np.arange(each)).ravel() for share in shares]
                layout.collect(block, columns, result)
                progress.update(len(batch))
                unsaved += columns
                if store is not None and label and self._is_time_to_save():
                    store.save(label, layout, result, np.concatenate(unsaved), marks)
                    unsaved, self._saved_at = [], time.monotonic()
        return result

    def _is_time_to_save(self) -> bool:
        return self.world.bcast(time.monotonic() - self._saved_at > SECONDS_BETWEEN_SAVES)
