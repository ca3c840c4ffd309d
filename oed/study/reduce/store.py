"""reduced.h5: the reduced model, and all else that a new design needs without a PDE solve."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from oed import storage
from oed.arrays import Array, chunks
from oed.design.reduced import ReducedModel
from oed.design.saving import KINDS
from oed.geometry.cells import Cells
from oed.geometry.scene import Block, Scene
from oed.study.read.study import Listing

NAME, MESH = "reduced.h5", "reduced-mesh.h5"


@dataclass(frozen=True)
class Discretisation:
    """What a check on a finer model needs to know of the one that was solved.

    Attributes:
        refinable: whether the cells are straight-sided simplices.
        steps: the number of the last time step; 1 for a steady model.
        reassembles: whether each step has matrices of its own.
        peclet: the largest cell Péclet number.
    """

    state_size: int
    unknown_size: int
    dimension: int
    refinable: bool
    steps: int
    reassembles: bool
    flows: int
    peclet: float


@dataclass(frozen=True, eq=False)
class Stored:
    """The content of the file, but for the modes.

    Attributes:
        listings: the points of each instrument, whose names, noise and costs the problem file
            gives anew.
        plane: the coordinates that the mesh has dropped.
        regions: for each instrument, the part of the mesh that free positions keep to.
        point: the unknown at which the model is linearised.
        prior_variance: of the unknown, where it is known.
        warnings: those that building and reducing the problem gave.
        discretisation: None in a file of format 1, which is not reused until it is confirmed.
    """

    reduced: ReducedModel
    listings: tuple[Listing, ...]
    plane: Array
    scene: Scene | None
    regions: tuple["Region", ...]
    point: Array
    prior_variance: Array | None
    warnings: tuple[str, ...] = ()
    discretisation: Discretisation | None = None


@dataclass(frozen=True, eq=False)
class Region:
    cells: Cells | None


def begin(stack: ExitStack, folder: Path, key: str, stored: Stored) -> Any:
    """Write all but the modes. The file takes its place when `stack` closes."""
    folder.mkdir(parents=True, exist_ok=True)
    file = stack.enter_context(storage.writing(folder / NAME, key))
    storage.put_record(file, stored)
    return file


def read(folder: Path, *keys: str) -> tuple[str, Stored | None]:
    """The stored model and its fingerprint, if it is whole and that is one of `keys`."""
    if (file := storage.open_for(folder / NAME, *keys)) is not None:
        try:
            with file:
                for _ in _modes(file):  # reading them tests their checksums
                    pass
                kinds = (*KINDS, Stored, Scene, Block, Listing, Region, Discretisation)
                is_first = file.attrs["format"] == 1
                stored = _of_format_1(file, kinds) if is_first else storage.get_record(file, kinds)
                key = file.attrs["key"].decode()
        except storage.DAMAGE:
            storage.report_damage(folder / NAME)
            return "", None
        if stored.scene is None or stored.scene.mesh_file is None:
            return key, stored
        if _is_whole(mesh := folder / MESH, keys):  # the folder may have been moved
            return key, replace(stored, scene=replace(stored.scene, mesh_file=str(mesh)))
    return "", None


def _is_whole(mesh: Path, keys: Sequence[str]) -> bool:
    if (file := storage.open_for(mesh, *keys)) is None:
        return False
    try:
        with file:
            for rows in (file[number][name] for number in file for name in file[number]):
                for part in chunks(len(rows), 8):
                    rows[part]
    except storage.DAMAGE:
        storage.report_damage(mesh)
        return False
    return True


def _of_format_1(file: Any, kinds: Any) -> Stored:
    """It had one instrument, of whose candidates it kept the positions and the noise."""
    from oed.candidates import Candidates

    reduced, scene = (storage.get_record(file[name], kinds) for name in ("reduced", "scene"))
    kept, positions, noise, plane, point, variance = (
        storage.get(file, name)
        for name in ("kept", "positions", "noise_std", "plane", "point", "prior_variance")
    )
    reduced = replace(reduced, candidates=Candidates.describe(len(kept), noise, positions))
    listings, regions = (Listing(kept, positions),), (Region(scene.region),)
    return Stored(reduced, listings, plane, scene, regions, point, variance)


def rewrite(folder: Path, key: str, stored: Stored) -> None:
    """Put other content beside the modes that the file has."""
    with ExitStack() as stack, h5py.File(folder / NAME, "r", locking=False) as old:
        old.copy("modes", begin(stack, folder, key, stored))


def _modes(file: Any) -> Iterator[tuple[slice, Array]]:
    count, size = file["modes"].shape if "modes" in file else (0, 1)
    return ((part, file["modes"][part]) for part in chunks(count, size))


def modes_times(path: Path, functional: Array) -> Array:
    """A functional of the unknown, as one of z."""
    with h5py.File(path, "r", locking=False) as file:
        return np.concatenate([np.zeros(0), *(modes @ functional for _, modes in _modes(file))])


def variance_along(path: Path, directions: Array) -> Array:
    """The variance of each entry of the unknown if z is `directions` times white noise."""
    with h5py.File(path, "r", locking=False) as file:
        total = np.zeros(file["modes"].shape[1])
        for some in chunks(directions.shape[1], len(total), 2**25):
            moved = sum(directions[part, some].T @ modes for part, modes in _modes(file))
            total += np.square(moved).sum(axis=0)
    return total
