"""reduced.h5: the reduced model, and all else that a new design needs without a PDE solve."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, fields, is_dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from oed import storage
from oed.arrays import Array, chunks
from oed.candidates import Candidates
from oed.design.reduced import ReducedModel, Target, Truncation
from oed.geometry.cells import Cells, Nodes
from oed.geometry.scene import Scene

NAME = "reduced.h5"


@dataclass(frozen=True, eq=False)
class Stored:
    """The content of the file, but for the modes.

    Attributes:
        reduced: without its candidates, whose names, noise and costs the problem file gives.
        kept: each candidate's place in the problem file's list.
        noise_std: the noise that a low-rank model's spectrum is for.
        point: the unknown at which the model is linearised.
        prior_variance: of the unknown, where it is known.
    """

    reduced: ReducedModel
    kept: Array
    positions: Array
    noise_std: Array
    plane: Array
    scene: Scene
    point: Array
    prior_variance: Array | None

    def with_candidates(self, candidates: Candidates) -> ReducedModel:
        left_out = self.reduced.truncation
        if left_out is not None and not np.array_equal(candidates.noise_std, self.noise_std):
            rows = self.reduced.G / candidates.noise_std[:, None, None]
            values = np.linalg.eigvalsh(np.tensordot(rows, rows, ((0, 1), (0, 1))))
            left_out = replace(left_out, spectrum=np.maximum(values[::-1], 0))
        return replace(self.reduced, candidates=candidates, truncation=left_out, solves=0)


_KINDS: dict[str, Any] = {
    kind.__name__: kind for kind in (Stored, ReducedModel, Target, Truncation, Scene, Nodes, Cells)
}


def _put(group: Any, record: Any) -> None:
    """Arrays are datasets, records are groups, and the other fields are JSON."""
    plain: dict[str, Any] = {"type": type(record).__name__}
    for name in (field.name for field in fields(record)):
        value = getattr(record, name)
        if isinstance(value, np.ndarray):
            storage.put(group, name, value)
        elif is_dataclass(value) and not isinstance(value, Candidates):
            _put(group.create_group(name), value)
        else:
            scalar = value.item() if isinstance(value, np.generic) else value
            plain[name] = None if isinstance(value, Candidates) else scalar
    storage.put_json(group, "fields", plain)


def _get(group: Any) -> Any:
    plain = storage.get_json(group, "fields")
    kind = _KINDS[plain.pop("type")]
    for name in {field.name for field in fields(kind)} & group.keys():
        plain[name] = group[name][()] if hasattr(group[name], "shape") else _get(group[name])
    return kind(**plain)


def begin(stack: ExitStack, folder: Path, key: str, stored: Stored) -> Any:
    """Write all but the modes. The file takes its place when `stack` closes."""
    file = stack.enter_context(storage.writing(folder / NAME, key))
    _put(file, stored)
    return file


def read(folder: Path, *keys: str) -> tuple[str, Stored | None]:
    """The stored model and its fingerprint, if it is whole and that is one of `keys`."""
    if (file := storage.open_for(folder / NAME, *keys)) is not None:
        try:
            with file:
                for _ in _modes(file):  # reading them tests their checksums
                    pass
                return file.attrs["key"].decode(), _get(file)
        except storage.DAMAGE:
            storage.report_damage(folder / NAME)
    return "", None


def _modes(file: Any) -> Iterator[tuple[slice, Array]]:
    count, size = file["modes"].shape
    return ((part, file["modes"][part]) for part in chunks(count, size))


def variance_along(path: Path, directions: Array) -> Array:
    """The variance of each entry of the unknown if z is `directions` times white noise."""
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        total = np.zeros(file["modes"].shape[1])
        for some in chunks(directions.shape[1], len(total), 2**25):
            moved = sum(directions[part, some].T @ modes for part, modes in _modes(file))
            total += np.square(moved).sum(axis=0)
    return total
