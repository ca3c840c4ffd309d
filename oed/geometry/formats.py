"""Mesh files to blocks of cells. meshio reads them; this makes up for what it drops or refuses."""

import gzip
import io
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from oed import limits
from oed.arrays import Array
from oed.errors import InputError, brief
from oed.geometry.scene import Tag
from oed.text import readable

_TAG_ARRAYS = ("gmsh:physical", "MaterialIDs", "physical_region", "name_to_read", "medit:ref")
_NOT_TAGS = re.compile(r"gmsh:geometrical|^vtk|bulk_|^cell_tags$", re.IGNORECASE)


@dataclass(eq=False)
class Block:
    """Cells of one type of meshio, with their `data`. `groups` has a mask for each tag."""

    kind: str
    dimension: int
    nodes: Array
    data: dict[str, Array]
    groups: dict[int, Array]


@dataclass(eq=False)
class Contents:
    points: Array
    blocks: list[Block]
    point_data: dict[str, Array]
    names: dict[Tag, str] = field(default_factory=dict)


def companions(path: Path) -> list[Path]:
    """The file and those that hold parts of its mesh."""
    readable(path, limits.MESH_BYTES)
    others = [path.with_name(f"{path.name.split('.xml')[0]}_physical_region.xml")]
    if path.suffix.lower() in (".xdmf", ".xmf"):
        named = re.findall(rb">\s*([^<>:\n]{1,500}):/?[^<>]{1,500}</DataItem", path.read_bytes())
        others = [path.parent / name.decode(errors="replace") for name in sorted(set(named))]
    return [path, *(other for other in others if other.is_file())]


def read_contents(path: Path) -> Contents:
    readable(path, limits.MESH_BYTES)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    readers = {".msh": _gmsh, ".xdmf": _xdmf, ".xmf": _xdmf, ".xml": _dolfin}
    if suffix not in (*readers, ".vtu", ".vtk"):
        raise InputError(
            f"{brief(suffix)} is not a known kind of mesh; use Gmsh (.msh), XDMF, VTU or DOLFIN XML"
        )
    try:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            return readers.get(suffix, _vtk)(path)
    except InputError:
        raise
    except (Exception, SystemExit) as error:  # meshio fails in many ways on a damaged file
        why = str(error).strip()[:120]
        raise InputError(
            f"the mesh cannot be read{f' ({why})' * bool(why)}; it is cut short, damaged or not "
            f"a {suffix} mesh, so export it again"
        ) from None


def _from_meshio(mesh: Any) -> Contents:
    blocks = [
        _block(cells, {name: np.asarray(parts[place]) for name, parts in mesh.cell_data.items()})
        for place, cells in enumerate(mesh.cells)
    ]
    names = {
        (int(value[1]), int(value[0])): name
        for name, value in mesh.field_data.items()
        if np.shape(value) == (2,) and np.asarray(value).dtype.kind in "iu"
    }
    return Contents(mesh.points, blocks, dict(mesh.point_data), names)


def _block(cells: Any, data: dict[str, Array]) -> Block:
    """Tags come from an array with a well-known name, or else from the first of whole numbers."""
    whole = [
        name
        for name, values in data.items()
        if values.size == len(cells) and values.dtype.kind in "iu" and not _NOT_TAGS.search(name)
    ]
    usual = [name for name in (*_TAG_ARRAYS, "cell_tags") if name in data]
    groups = {}
    for name in (usual or whole)[:1]:
        tags = data[name].ravel()
        if len(distinct := np.unique(tags)) <= limits.TAGS:  # more would be numbers, not groups
            groups = {int(tag): tags == tag for tag in distinct if tag or name != "gmsh:physical"}
    return Block(cells.type, cells.dim, np.asarray(cells.data, dtype=np.int64), data, groups)


@contextmanager
def _as_file(name: str, content: bytes) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / name).write_bytes(content)
        yield path


def _vtk(path: Path) -> Contents:
    import meshio

    return _from_meshio((meshio.vtu if path.suffix.lower() == ".vtu" else meshio.vtk).read(path))


def _dolfin(path: Path) -> Contents:
    """Read apart from its folder, where meshio would take a facet function for one on cells."""
    import meshio

    with (gzip.open if path.suffix == ".gz" else open)(path, "rb") as file:
        content = file.read(limits.MESH_BYTES)
    with _as_file("mesh.xml", content) as copy:
        for regions in companions(path)[1:]:
            copy.with_name("mesh_physical_region.xml").write_bytes(regions.read_bytes())
        return _from_meshio(meshio.dolfin.read(copy))


def _section(content: bytes, name: str) -> tuple[bytes, bytes]:
    """A section of a Gmsh file, and the file without it."""
    found = re.search(rb"\$%b\r?\n(.*?\$End%b\s*)" % ((name.encode(),) * 2), content, re.DOTALL)
    return (
        (found[1], content[: found.start()] + content[found.end() :]) if found else (b"", content)
    )


def _gmsh(path: Path) -> Contents:
    """meshio keeps one tag of an entity and one dimension of a name, so those are read apart."""
    import meshio
    from meshio.gmsh._gmsh41 import _read_entities

    content = path.read_bytes().removeprefix(b"\xef\xbb\xbf")
    header = re.search(rb"\$MeshFormat\s+(\S+) (\d) (\d)", content[:10_000])
    if header is None or b"$EndElements" not in content:
        raise ValueError("it lacks $MeshFormat or $EndElements")
    for claimed in re.findall(rb"\$(?:Nodes|Elements)\r?\n(?:\d+ )?(\d+)[ \r\n]", content):
        if int(claimed) > len(content):
            raise ValueError(f"it claims {int(claimed):,} nodes or cells")
    names, content = _section(content, "PhysicalNames")
    entities, content = _section(content, "Entities") if header[1] == b"4.1" else (b"", content)
    with _as_file("mesh.msh", content) as copy:
        contents = _from_meshio(meshio.gmsh.read(copy))
        if entities:
            copy.write_bytes(entities)
            with copy.open("rb") as file:
                tags = _read_entities(file, header[2] == b"0", int(header[3]))[0]
            for block in filter(lambda block: len(block.nodes), contents.blocks):
                own = tags[block.dimension].get(block.data["gmsh:geometrical"][0], [])
                block.groups = {abs(int(tag)): np.ones(len(block.nodes), bool) for tag in own}
    for dimension, tag, name in re.findall(rb'(\d) +(\d+) +"(.*)"', names):
        contents.names[int(dimension), int(tag)] = name.decode(errors="replace")
    return contents


def _xdmf(path: Path) -> Contents:
    """meshio reads files of one grid, but DOLFINx writes one for each set of tags and field."""
    import h5py
    from meshio import CellBlock
    from meshio.xdmf.common import translate_mixed_cells, xdmf_to_meshio_type

    def array(holder: Any) -> Array:
        item = holder.find("DataItem")
        shape, source = [int(n) for n in item.get("Dimensions").split()], item.text.strip()
        if item.get("Format", "XML") == "XML":
            whole = "Int" in item.get("DataType", item.get("NumberType", ""))
            return np.array(source.split(), dtype=int if whole else float).reshape(shape)
        name, _, inside = source.rpartition(":")
        if not (path.parent / name).is_file():
            raise InputError(f"its data file {brief(name)} is missing; keep the two together")
        limits.must_fit("the mesh", 8.0 * np.prod(shape, dtype=float), "use a smaller one")
        with h5py.File(path.parent / name, "r", locking=False) as file:
            return np.reshape(file[inside], shape)

    root = ElementTree.parse(path).getroot()
    kinds = {name.lower(): kind for name, kind in xdmf_to_meshio_type.items()}
    contents = Contents(array(root.find(".//Geometry")), [], {})
    for grid in root.iter("Grid"):
        found: dict[bool, dict[str, Array]] = {True: {}, False: {}}
        for attribute in grid.findall("Attribute"):
            found[attribute.get("Center") == "Cell"][attribute.attrib["Name"]] = array(attribute)
        contents.point_data = found[False] | contents.point_data
        if (topology := grid.find("Topology")) is None:
            if contents.blocks:
                contents.blocks[0].data = found[True] | contents.blocks[0].data
            continue
        kind = topology.get("TopologyType", topology.get("Type", "")).lower()
        nodes = array(topology).astype(int)
        mixed = translate_mixed_cells(nodes) if kind == "mixed" else [CellBlock(kinds[kind], nodes)]
        ends = np.cumsum([len(cells) for cells in mixed])
        for cells, end in zip(mixed, ends, strict=True):
            data = {name: values[end - len(cells) : end] for name, values in found[True].items()}
            contents.blocks.append(_block(cells, data))
    return contents
