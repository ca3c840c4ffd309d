"""Applying an operator to many columns: shared among the groups, in blocks, with checkpoints."""

import time
from collections.abc import Callable

import numpy as np

from oed.arrays import Array
from oed.linalg.matrices import summed
from oed.linalg.space import Space
from oed.progress import bar
from oed.reduction.checkpoints import Checkpoints
from oed.reduction.groups import Groups, Layout, compact

WIDEST = 64  # no solver gains from wider blocks
BLOCK_ENTRIES = 2**23
ROW_OF_REGISTERS = 8  # the kernels are quickest on widths that are multiples of this
WORK_OF_A_SECOND = 5e7  # solves times unknowns
CONFIRMED_COLUMNS = 2
SECONDS_BETWEEN_SAVES = 0.2

Operator = Callable[[Array], Array]


def block_width(columns: int, solves: int, size: int, ranks: int, groups: int) -> int:
    """Blocks stay small in memory, and a job that is worth resuming is cut into ten or more.

    Wide blocks are quicker, so only a long job is cut into ten for each group.
    """
    width = int(np.clip(BLOCK_ENTRIES * max(ranks // groups, 1) // size, 8, WIDEST))
    if solves * size > 3e7:
        blocks = int(np.clip(solves * size / WORK_OF_A_SECOND, 10, 10 * groups))
        width = int(np.clip(columns // blocks, min(ROW_OF_REGISTERS, width), width))
    return width - width % ROW_OF_REGISTERS or width


class Workers:
    """Runs operators on the columns of tall matrices."""

    def __init__(self, groups: Groups, checkpoints: Checkpoints | None = None) -> None:
        self.groups, self.world, self.checkpoints = groups, groups.world, checkpoints
        self.width = WIDEST
        self._layouts: dict[Space, Layout] = {}
        self._group_layouts: dict[Space, Layout] = {}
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
        layout, marks = self.layout(source), np.zeros((tall.shape[1], 2))
        if label and self.checkpoints is not None:
            marks[:, 0] = self.inner(tall, layout.random(1, 0))[:, 0]
            marks[:, 1] = np.sqrt(summed(self.world, np.einsum("ij,ij->j", tall, tall)))
        return self._run(
            lambda shares: layout.deal(tall, shares), operator, target, marks, 1, label
        )

    def generate(
        self, operator: Operator, count: int, target: Space, label: str | None, each: int = 1
    ) -> Array:
        """`operator` on the numbers below `count`, with `each` columns of result for a number."""
        marks = np.zeros((count * each, 2))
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
        layout, store = self.layout(target), self.checkpoints if label else None
        result = np.empty((layout.height, len(marks)), order="F")

        def compute(numbers: Array) -> tuple[Array, Array]:
            """Fill in the columns of these numbers, and give this group's, with its block."""
            shares = np.array_split(numbers, self.groups.count)
            given = fetch(shares)
            block = operator(given) if given.shape[-1] else np.zeros((target.local, 0))
            columns = [_columns_of(share, each) for share in shares]
            layout.collect(block, columns, result)
            return columns[self.groups.index], block

        todo, unsaved = np.arange(len(marks) // each), []
        if store is not None and label:
            found, by_earlier_release = store.load(label, layout, result, marks)
            done = todo[found.reshape(-1, each).all(axis=1)]
            if not by_earlier_release or self._confirms(compute, result, done, each):
                todo = np.setdiff1d(todo, done)
            else:
                store.forget(label, self.world)
        widest = max(2 * BLOCK_ENTRIES // max(target.size, 1), 4 * self.width) // each
        step = int(np.clip(widest, 1, self.width)) * self.groups.count
        with bar(label, len(todo), "columns") as progress:
            for start in range(0, len(todo), step):
                unsaved.append(compute(batch := todo[start : start + step]))
                progress.update(len(batch))
                if store is None or not label:
                    unsaved.clear()
                elif self._is_time_to_save():
                    columns = np.concatenate([own for own, _ in unsaved])
                    if len(columns):
                        saved = self._of_group(target, columns, unsaved, result)
                        store.save(label, *saved, columns, marks)
                    unsaved, self._saved_at = [], time.monotonic()
        return result

    def _of_group(
        self, space: Space, columns: Array, blocks: list[tuple[Array, Array]], result: Array
    ) -> tuple[Layout, Array]:
        """This group's `columns` of `result`, as a tall matrix on its ranks, from its blocks."""
        if self.groups.count == 1:
            return self.layout(space), result[:, compact(columns)]
        if space not in self._group_layouts:
            self._group_layouts[space] = Layout(space)
        layout = self._group_layouts[space]
        tall = np.empty((layout.height, len(columns)), order="F")
        for own, block in blocks:
            layout.collect(block, [np.searchsorted(columns, own)], tall)
        return layout, tall

    def _confirms(
        self, compute: Callable[[Array], object], result: Array, done: Array, each: int
    ) -> bool:
        """Whether some saved columns come out the same: a fault may have been mended."""
        if not len(done):
            return True
        numbers = np.unique(done[np.linspace(0, len(done) - 1, CONFIRMED_COLUMNS, dtype=int)])
        saved = result[:, _columns_of(numbers, each)]
        compute(numbers)
        again = result[:, _columns_of(numbers, each)]
        change, size = summed(self.world, np.square([again - saved, again]).sum(axis=1))
        return bool((change <= 1e-16 * size).all())

    def _is_time_to_save(self) -> bool:
        return self.groups.comm.bcast(time.monotonic() - self._saved_at > SECONDS_BETWEEN_SAVES)


def _columns_of(numbers: Array, each: int) -> Array:
    return (numbers[:, None] * each + np.arange(each)).ravel()
