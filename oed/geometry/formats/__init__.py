"""Readers of mesh files. Each gives a file's `Contents`, whole and by the file's own numbering."""

from collections.abc import Callable
from pathlib import Path

from oed import limits
from oed.errors import InputError, brief
from oed.geometry.formats import (
    abaqus,
    dolfin,
    exodus,
    gmsh,
    med,
    medit,
    sms,
    tetgen,
    vtk,
    vtk_legacy,
    xdmf,
)
from oed.geometry.formats.contents import Contents
from oed.text import damage_reported, readable

Parts = Callable[[Path], list[Path]]
# For each ending: the reader, and what lists the other files that it reads.
_FORMATS: dict[str, tuple[Callable[[Path], Contents], Parts | None]] = {
    ending: (read, parts)
    for endings, read, parts in (
        (".msh", gmsh.read, None),
        (".xdmf .xmf", xdmf.read, xdmf.parts),
        (".vtu", vtk.read_xml, None),
        (".pvtu", vtk.read_pieces, vtk.parts),
        (".vtk", vtk_legacy.read, None),
        (".xml .xml.gz", dolfin.read, dolfin.parts),
        (".e .exo .ex2 .exii .g .gen", exodus.read, None),
        (".inp", abaqus.read, abaqus.parts),
        (".mesh .meshb", medit.read, None),
        (".med .rmed", med.read, None),
        (".node .ele", tetgen.read, tetgen.parts),
        (".2dm", sms.read, None),
    )
    for ending in endings.split()
}


def ending_of(path: Path) -> str:
    """The ending that says a file's format, in lower case."""
    return ".xml.gz" if path.name.lower().endswith(".xml.gz") else path.suffix.lower()


def is_mesh(path: Path) -> bool:
    """Whether a file's name is that of a mesh."""
    return ending_of(path) in _FORMATS


def companions(path: Path) -> list[Path]:
    """The file, and the others that hold parts of its mesh or its fields."""
    readable(path, limits.MESH_BYTES)
    parts = _FORMATS.get(ending_of(path), (None, None))[1]
    with damage_reported(path):
        return [path, *(other for other in (parts(path) if parts else ()) if other.is_file())]


def read_contents(path: Path) -> Contents:
    """The nodes, cells, tags and fields of a mesh file."""
    readable(path, limits.MESH_BYTES)
    if not is_mesh(path):
        raise InputError(
            f"{brief(path.suffix)} is not a known kind of mesh; use one of {' '.join(_FORMATS)}"
        )
    with damage_reported(path):
        return _FORMATS[ending_of(path)][0](path)
