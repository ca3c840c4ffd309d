"""A commented problem file to start from, fitted to the user's own files."""

import json
import math
import os
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from oed.errors import InputError, at, one_of
from oed.geometry.drawing import Drawing
from oed.geometry.formats import is_mesh
from oed.geometry.maps import LONGITUDE_LATITUDE, Frame, could_be_degrees, system, utm_zone
from oed.geometry.reading import read_cells
from oed.geometry.scene import TaggedCells
from oed.progress import log
from oed.study.read import mesh as mesh_table
from oed.study.read import tables
from oed.study.read.outline import read_drawing
from oed.study.read.settings import Settings
from oed.study.read.sites import read_sites
from oed.tables.matrices import read_matrix
from oed.tables.options import Options
from oed.tables.pest import read_control

_STARTERS = resources.files("oed.study").joinpath("starters")
_CELLS = 2000  # of a first mesh from an outline
_UNIT_SQUARE = {
    "mesh": "box = [[0, 0], [1, 1]]\ncells = [32, 32]",
    "tags": "",
    "width": "1.0",
    "cell": "0.03",
    "length": "0.4",
    "diffusivity": "0.05",
    "candidates": "grid = 8",
    "first": "0.3, 0.4",
    "second": "0.7, 0.6",
}


def kinds() -> list[str]:
    """The kinds of problem for which there is a starting file."""
    names = (entry.name for entry in _STARTERS.iterdir())
    return sorted(name.removesuffix(".toml") for name in names if name.endswith(".toml"))


def new_problem(
    name: str | Path,
    kind: str | None = None,
    *,
    mesh: str | Path | None = None,
    outline: str | Path | None = None,
    crs: str | None = None,
    sensors: str | Path | None = None,
    jacobian: str | Path | None = None,
) -> Path:
    """Write a commented problem file that runs as it stands. This is `oed new`.

    Args:
        name: the file to write, with or without the ending .toml. It must not exist yet.
        kind: the kind of problem. By default it is "diffusion", or "jacobian" if one is given.
        mesh: a mesh file, to which the lengths are fitted. By default, the unit square.
        outline: GeoJSON or a table of corners, in place of a mesh.
        crs: the coordinate system of the mesh. An outline in longitude and latitude gets its
            UTM zone by default.
        sensors: a table of candidates. By default they are a grid.
        jacobian: another simulator's Jacobian, in place of a mesh and an equation.

    Returns:
        The path of the file.

    Example:
        >>> new_problem("first").name
        'first.toml'
    """
    path = Path(f"{name}".removesuffix(".toml") + ".toml")
    kind = one_of("the kind", kind or ("jacobian" if jacobian else "diffusion"), kinds())
    if sum(source is not None for source in (mesh, outline, jacobian)) > 1:
        raise InputError("give one of a mesh, an outline and a Jacobian")
    if (kind == "jacobian") != (jacobian is not None):
        raise InputError(
            "the kind jacobian and a Jacobian's file go together; give both or neither"
        )
    if jacobian is not None:
        blanks = _for_a_jacobian(Path(jacobian), path.parent, sensors)
    else:
        blanks = _for_a_site(path, mesh or outline, crs, sensors)
    template = Template(_STARTERS.joinpath(f"{kind}.toml").read_text("utf-8"))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(template.substitute(blanks))
    except FileExistsError:
        raise InputError(f"{path} exists already; choose another name") from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; choose another place") from None
    return path


def _toml(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


def _relative(file: str | Path, folder: Path) -> str:
    return _toml(os.path.relpath(file, folder))


def _for_a_site(
    path: Path, source: str | Path | None, crs: str | None, sensors: str | Path | None
) -> dict[str, str]:
    blanks, keys = dict(_UNIT_SQUARE), {} if crs is None else {"crs": tables.crs("crs", crs)}
    table: dict[str, Any] = dict(keys)
    if source is not None and is_mesh(Path(source)):
        blanks |= _fitted(read_cells(Path(source)))
        blanks["mesh"] = f"file = {_relative(source, path.parent)}"
        table["file"] = str(source)
    elif source is not None:
        with at(source):
            keys = _outline_keys(Path(source), keys.get("crs"))
        table = {"outline": str(source), **keys}
        cells = mesh_table.read(Settings(Path(path.name), {"mesh": table}))
        assert isinstance(cells, TaggedCells)
        blanks |= _fitted(cells) | {"mesh": f"outline = {_relative(source, path.parent)}"}
    blanks["mesh"] += "".join(f"\n{key} = {_toml(value)}" for key, value in keys.items())
    if sensors is not None:
        read_sites(Settings(Path(path.name), {"mesh": table}), {"file": str(sensors)}, "sensors")
        blanks["candidates"] = f"file = {_relative(sensors, path.parent)}"
    return blanks


def _outline_keys(path: Path, crs: str | None) -> dict[str, Any]:
    """A size that gives a quick first mesh, and the coordinate system if the file shows one."""
    drawing = read_drawing(path, Frame(crs), Options("mesh"))
    in_degrees = _is_in_degrees(drawing, crs)
    if crs is None and in_degrees:
        crs = utm_zone(drawing.corners)
        log.info(f"{path} is taken to be in longitude and latitude, and is mapped in {crs}")
    elif crs is None and drawing.crs is not None:
        crs = tables.crs("its crs", ":".join(system(drawing.crs).to_authority() or [drawing.crs]))
    source = drawing.crs or (LONGITUDE_LATITUDE if in_degrees else None)
    if source is not None:
        drawing = drawing.moved(lambda points: Frame(crs).from_system(points, source))
    rings = [rings[0] - rings[0][0] for _, rings in drawing.polygons]
    area = sum(abs(np.linalg.det(np.stack([r[:-1], r[1:]], axis=1)).sum()) / 2 for r in rings)
    size = float(f"{math.sqrt(2.3 * area / _CELLS) or 1.0:.2g}")
    return {"size": size} | ({"crs": crs} if crs else {})


def _is_in_degrees(drawing: Drawing, crs: str | None) -> bool:
    """Without a statement, a small shape far from the origin is on the globe."""
    if drawing.crs is not None:
        return bool(system(drawing.crs).is_geographic)
    corners = drawing.corners
    width = np.ptp(corners, axis=0).max()
    likely = crs is not None or (width < 3 and np.abs(corners).max() > 3 * width + 1)
    return bool(likely and could_be_degrees(corners).all())


def _fitted(mesh: TaggedCells) -> dict[str, str]:
    """Lengths and points that suit a mesh, and a list of its tags."""
    cells, top = mesh.cells, mesh.cells.reference_nodes.shape[1]
    spans = np.ptp(cells.points, axis=0)
    width, lines = float(spans.max()), []
    for word, dimension in {"dx": top, "ds": top - 1, "points": 0 if top > 1 else -1}.items():
        if tags := [mesh.names.get(tag, tag[1]) for tag in mesh.groups if tag[0] == dimension]:
            lines.append(f"\n# Its tags for {word}: {', '.join(map(ascii, tags[:40]))}")
    low = cells.points.min(axis=0)
    first, second = (
        cells.centres[np.linalg.norm(cells.centres - low - share * spans, axis=1).argmin()]
        for share in (0.35, 0.65)
    )
    digits = 2 - math.floor(math.log10(cells.radii.min()))
    return {
        "tags": "".join(lines),
        "width": f"{width:.1e}",
        "cell": f"{np.median(cells.radii) * 1.5:.1e}",
        "length": f"{0.4 * width:.1e}",
        "diffusivity": f"{0.05 * width**2:.1e}",
        "candidates": "nodes = true" if cells.is_embedded else f"grid = {_grid_count(mesh)}",
        "first": ", ".join(str(round(x, digits)) for x in first.tolist()),
        "second": ", ".join(str(round(x, digits)) for x in second.tolist()),
    }


def _grid_count(mesh: TaggedCells) -> int:
    """A site that fills little of the box around it needs a finer grid, to get candidates."""
    cells = mesh.cells
    low, spans = cells.points.min(axis=0), np.ptp(cells.points, axis=0)
    count = (40, 8, 5)[len(low) - 1]
    for _ in range(3):
        grid = (np.indices([count] * len(low)).reshape(len(low), -1).T + 0.5) / count
        if (
            len(
                np.unique(
                    cells.holding(low + grid * spans, np.full(len(grid), 1e-9 * spans.min()))[0]
                )
            )
            >= 20
        ):
            break
        count *= 2
    return count


def _for_a_jacobian(path: Path, folder: Path, sensors: str | Path | None) -> dict[str, str]:
    with at(path):
        matrix = read_matrix(path, Options("model"))
    rows = matrix.rows or list(map(str, range(1, matrix.values.shape[0] + 1)))
    blanks = {
        "jacobian": f"jacobian = {_relative(path, folder)}",
        "prior": "std = 1.0  # of every parameter, in the units of its column; or one for each",
        "noise": "noise_std = 0.1",
        "rows": ", ".join(map(ascii, rows[-8:])),
        "forecasts": f"# forecasts = [{_toml(rows[-1])}]",
        "budget": str(min(3, len(rows))),
    }
    if (beside := path.with_suffix(".pst")).is_file():
        with at(beside):
            control = read_control(beside)
        blanks["jacobian"] += f"\ncontrol = {_relative(beside, folder)}"
        blanks["prior"] = 'kind = "bounds"  # which span four standard deviations'
        if not np.isnan(list(control.noise_std.values())).all():
            blanks["noise"] = "# noise_std = 0.1  # in place of one over each weight"
        if control.forecasts:
            blanks["forecasts"] = f"forecasts = {_toml(control.forecasts)}"
    if sensors is not None:
        blanks["noise"] += f"\nfile = {_relative(sensors, folder)}"
    return blanks
