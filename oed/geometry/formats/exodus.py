"""Exodus II, with its element blocks, side sets, node sets and variables."""

import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from oed.arrays import Array
from oed.errors import InputError, brief
from oed.geometry.cell_types import SIDES, kind_of
from oed.geometry.formats.contents import Block, Contents, Snapshot, as_whole, dataset, values_of

_SHAPES = {
    "interval": ("bar", "bea", "tru", "edg"),
    "triangle": ("tri",),
    "quadrilateral": ("qua", "she"),
    "tetrahedron": ("tet",),
    "pyramid": ("pyr",),
    "prism": ("wed",),
    "hexahedron": ("hex",),
    "vertex": ("sph", "cir", "poi"),
}
_HEXAHEDRON = [*range(12), 16, 17, 18, 19, 12, 13, 14, 15, 23, 24, 25, 26, 21, 22, 20]
# The first two sides of a shell are its faces, which are no facets of a surface.
_SHELL_SIDES = {shape: [[], [], *SIDES[shape]] for shape in ("triangle", "quadrilateral")}


class _File:
    """The variables of a NetCDF file, in the classic format or in HDF5."""

    def __init__(self, variables: Mapping[str, Any], is_hdf5: bool) -> None:
        self._variables, self._is_hdf5 = variables, is_hdf5

    def __contains__(self, name: str) -> bool:
        return name in self._variables

    def __getitem__(self, name: str) -> Array:
        found = dataset(self._variables, name) if self._is_hdf5 else self._variables[name].data
        return values_of(found)

    def type_of(self, name: str) -> str:
        found = self._variables[name]
        text = found.attrs["elem_type"] if self._is_hdf5 else found.elem_type
        return (text.decode() if isinstance(text, bytes) else str(text)).lower()

    def names(self, name: str) -> list[str]:
        if name not in self:
            return []
        return [
            row.tobytes().split(b"\0")[0].decode(errors="replace").strip() for row in self[name]
        ]

    def sets(self, prefix: str) -> Iterator[tuple[int, int, str]]:
        """The place from 1, the number and the name of each block or set."""
        numbers = as_whole(self[f"{prefix}_prop1"]).tolist() if f"{prefix}_prop1" in self else []
        names = self.names(f"{prefix}_names") or [""] * len(numbers)
        return zip(range(1, len(numbers) + 1), numbers, names, strict=True)


@contextmanager
def _opened(path: Path) -> Iterator[_File]:
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"CDF\x05":
        raise InputError("NetCDF's format CDF-5 is not supported; convert it with nccopy -k nc4")
    if start.startswith(b"CDF"):
        from scipy.io import netcdf_file

        with netcdf_file(io.BytesIO(path.read_bytes()), mmap=False) as classic:
            yield _File(dict(classic.variables), False)
    else:
        import h5py

        with h5py.File(path, "r", locking=False) as modern:
            yield _File(modern, True)


def read(path: Path) -> Contents:
    """The mesh, with a tag for each block and set."""
    with _opened(path) as file:
        axes = [file[f"coord{axis}"] for axis in "xyz" if f"coord{axis}" in file]
        contents = Contents(np.transpose(axes or file["coord"]), [], node_sets=True)
        blocks = [block for block in file.sets("eb") if f"connect{block[0]}" in file]
        for place, number, name in blocks:
            block = _block(file, f"connect{place}")
            contents.add_group(number, name, block.kind, block.nodes)
        _add_fields(contents, file, path, [place for place, _, _ in blocks])
        _add_side_sets(contents, file)
        for place, number, name in file.sets("ns"):
            if f"node_ns{place}" in file:
                contents.tag_nodes(number, name, as_whole(file[f"node_ns{place}"]) - 1)
    return contents


def _block(file: _File, name: str) -> Block:
    nodes, written = as_whole(file[name]) - 1, file.type_of(name)
    shape = next((shape for shape, starts in _SHAPES.items() if written.startswith(starts)), None)
    if shape is None:
        raise InputError(
            f"elements of the type {brief(written)} are not supported; use simpler ones"
        )
    if written.startswith("she") and nodes.shape[1] in (2, 3):
        shape = "interval" if nodes.shape[1] == 2 else "triangle"
    if shape == "hexahedron" and nodes.shape[1] in (20, 27):
        nodes = nodes[:, _HEXAHEDRON[: nodes.shape[1]]]
    return Block(kind_of(shape, nodes.shape[1]), nodes)


def _add_side_sets(contents: Contents, file: _File) -> None:
    sets = [
        (number, name, as_whole(file[f"elem_ss{place}"]) - 1, as_whole(file[f"side_ss{place}"]) - 1)
        for place, number, name in file.sets("ss")
        if f"elem_ss{place}" in file
    ]
    shell = _has_shell_sides(
        contents, file, max((own[3].max(initial=0) for own in sets), default=0)
    )
    for number, name, cells, sides in sets:
        for side in np.unique(sides).tolist():
            if shell and side < 2:
                contents.tag_cells(number + 10**6, name, cells[sides == side])
            else:
                table = _SHELL_SIDES if shell else SIDES
                contents.tag_sides(number, name, cells[sides == side], side, table)


def _has_shell_sides(contents: Contents, file: _File, last_side: int) -> bool:
    """Some programs number the sides of triangles in space as a shell's, without saying so."""
    if max(block.dimension for block in contents.blocks) != 2 or contents.points.shape[1] != 3:
        return False
    names = [f"connect{place}" for place, _, _ in file.sets("eb")]
    types = [file.type_of(name) for name in names if name in file]
    all_triangles = all(written.startswith("tri") for written in types)
    return any("shell" in written for written in types) or last_side > 3 - all_triangles


def _add_fields(contents: Contents, file: _File, path: Path, places: list[int]) -> None:
    times = file["time_whole"].tolist() if "time_whole" in file else []
    counts = list(map(len, contents.blocks))

    def on_nodes(variable: int, step: int) -> Array:
        with _opened(path) as again:
            if "vals_nod_var" in again:
                return again["vals_nod_var"][step, variable - 1]
            return again[f"vals_nod_var{variable}"][step]

    def on_cells(variable: int, step: int) -> Array:
        with _opened(path) as again:
            names = [f"vals_elem_var{variable}eb{place}" for place in places]
            pairs = zip(names, counts, strict=True)
            return np.concatenate(
                [again[n][step] if n in again else [np.nan] * c for n, c in pairs]
            )

    for key, load in (("name_nod_var", on_nodes), ("name_elem_var", on_cells)):
        for variable, name in enumerate(file.names(key), 1):
            for step, time in enumerate(times):
                snapshot = Snapshot(load is on_cells, partial(load, variable, step), time)
                contents.add_field(name, snapshot)
