"""Finished columns on disk, in canonical order, so that any number of ranks can resume."""

import shutil
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from oed import storage
from oed.arrays import Array
from oed.progress import log
from oed.reduction.groups import Layout


def write_columns(group: Any, name: str, layout: Layout, tall: Array, columns: Array) -> None:
    """Store columns one at a time, so that no rank holds them all. Only the first has a `group`."""
    column, stored = np.empty(layout.size * (layout.world.rank == 0)), None
    if group is not None:
        shape = max(len(columns), 1), layout.size
        chunk = int(np.clip(2**15 // layout.size, 1, shape[0])), layout.size
        stored = group.create_dataset(name, shape, float, chunks=chunk, fletcher32=True)
        stored.resize(len(columns), axis=0)
    for place, index in enumerate(columns):
        layout.world.Gatherv(np.ascontiguousarray(tall[:, index]), [column, np.diff(layout.edges)])
        if stored is not None:
            stored[place] = column


class Checkpoints:
    """A folder of columns for the inputs with the fingerprint `key`, kept by the first rank."""

    def __init__(self, folder: Path, key: str) -> None:
        self.folder, self.key = folder, key

    def save(self, label: str, layout: Layout, tall: Array, columns: Array, marks: Array) -> None:
        """`marks` identify the input behind each column."""
        path, file = self.folder / f"{label}.{columns[0]}.h5", None
        try:
            with ExitStack() as stack:
                if layout.world.rank == 0:
                    try:
                        self.folder.mkdir(exist_ok=True)
                        file = stack.enter_context(storage.writing(path, self.key))
                    except (OSError, storage.WriteError) as error:
                        log.warning(f"no checkpoint: {error}")
                    else:
                        storage.put(file, "columns", columns)
                        storage.put(file, "marks", marks[columns])
                write_columns(file, "values", layout, tall, columns)
        except storage.WriteError as error:
            log.warning(f"no checkpoint: {error}")

    def load(self, label: str, layout: Layout, tall: Array, marks: Array) -> Array:
        """Fill in the columns that were saved, and say which those are."""
        world, found = layout.world, np.zeros(tall.shape[1], dtype=bool)
        saved = self._read(label, layout.size, marks) if world.rank == 0 else iter(())
        while True:
            index, column = next(saved, (None, None))
            if (index := world.bcast(index)) is None:
                return found
            own = np.empty(layout.height)
            world.Scatterv(None if column is None else [column, np.diff(layout.edges)], own)
            tall[:, index], found[index] = own, True

    def _read(self, label: str, size: int, marks: Array) -> Any:
        for path in sorted(self.folder.glob(f"{label}.*.h5")):
            if (file := storage.open_for(path, self.key)) is None:
                continue
            try:
                with file:
                    values = file["values"]
                    for place, (index, mark) in enumerate(
                        zip(file["columns"], file["marks"], strict=True)
                    ):
                        fits = index < len(marks) and values.shape[1] == size
                        if fits and abs(mark - marks[index]) <= 1e-10 * np.abs(marks).max():
                            yield int(index), values[place]
            except storage.DAMAGE:
                storage.report_damage(path)

    def clear(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
