"""Finished columns on disk, in canonical order, so that any number of ranks can resume."""

import shutil
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from oed import storage
from oed.arrays import Array, chunks
from oed.parallel import gather_rows, scatter_rows
from oed.progress import log
from oed.reduction.groups import Layout

_BATCH = 2**19  # entries that pass through the first rank at a time


def write_columns(group: Any, name: str, layout: Layout, tall: Array) -> None:
    """Store columns a few at a time, so that no rank holds all. Only the first has a `group`."""
    stored, count = None, tall.shape[1]
    if group is not None:
        shape = max(count, 1), layout.size
        chunk = int(np.clip(2**15 // layout.size, 1, shape[0])), layout.size
        stored = group.create_dataset(name, shape, float, chunks=chunk, fletcher32=True)
        stored.resize(count, axis=0)
    for part in chunks(count, layout.size, _BATCH):
        some = gather_rows(layout.world, tall[:, part])
        if stored is not None:
            stored[part] = some.T


class Checkpoints:
    """A folder of columns for the inputs with the fingerprint `key`.

    Each group saves what it has computed. The folder may be shared, or lie on each node.
    """

    def __init__(self, folder: Path, key: str) -> None:
        self.folder, self.key = folder, key

    def save(self, label: str, layout: Layout, tall: Array, columns: Array, marks: Array) -> None:
        """`tall` holds just these `columns`, spread over the ranks of one group.

        `marks` (all columns, 2) identify each input: a random sum of its entries, and its norm.
        """
        path, file = self.folder / f"{label}.{columns[0]}.h5", None
        try:
            with ExitStack() as stack:
                if layout.world.rank == 0:
                    try:
                        self.folder.mkdir(parents=True, exist_ok=True)
                        file = stack.enter_context(storage.writing(path, self.key))
                    except (OSError, storage.WriteError) as error:
                        log.warning(f"no checkpoint: {error}")
                    else:
                        storage.put(file, "columns", columns)
                        storage.put(file, "marks", marks[columns, 0])
                write_columns(file, "values", layout, tall)
        except storage.WriteError as error:
            log.warning(f"no checkpoint: {error}")

    def load(self, label: str, layout: Layout, tall: Array, marks: Array) -> tuple[Array, bool]:
        """Fill in the saved columns. Say which those are, and if an earlier release saved any."""
        world, found, earlier = layout.world, np.zeros(tall.shape[1], dtype=bool), False
        names = world.allgather([path.name for path in self.folder.glob(f"{label}.*.h5")])
        readers = {name: rank for rank in reversed(range(world.size)) for name in names[rank]}
        own = sorted(self.folder / name for name, rank in readers.items() if rank == world.rank)
        for reader in sorted(set(readers.values())):
            saved = self._read(own * (reader == world.rank), layout.size, marks)
            while True:
                about, values = next(saved, (None, None))
                if (about := world.bcast(about, reader)) is None:
                    break
                columns, earlier = about[0], earlier or about[1] < storage.VERSION
                tall[:, columns] = scatter_rows(world, values, layout.height, reader)
                found[columns] = True
        return found, earlier

    def _read(self, paths: list[Path], size: int, marks: Array) -> Iterator[Any]:
        for path in paths:
            if (file := storage.open_for(path, self.key)) is None:
                continue
            try:
                with file:
                    values, columns = file["values"], file["columns"][()]
                    if values.shape[1] != size or columns.max() >= len(marks):
                        continue
                    same = np.abs(file["marks"] - marks[columns, 0]) <= 1e-10 * marks[columns, 1]
                    for part in chunks(len(columns), size, _BATCH):
                        about = columns[part][same[part]], int(file.attrs["format"])
                        yield about, values[part][same[part]].T
            except storage.DAMAGE:
                storage.report_damage(path)

    def forget(self, label: str, world: Any) -> None:
        for path in self.folder.glob(f"{label}.*.h5"):
            path.unlink(missing_ok=True)
        world.Barrier()  # before any rank saves anew

    def clear(self, world: Any) -> None:
        world.Barrier()  # after the last save
        shutil.rmtree(self.folder, ignore_errors=True)
        world.Barrier()  # before the next
