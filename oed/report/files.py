"""The files that go with a result: design.csv, and those for ParaView."""

from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from oed import storage
from oed.arrays import Array
from oed.candidates import Candidates
from oed.design.result import Design
from oed.geometry.scene import Scene
from oed.report import paraview
from oed.report.content import Content, known_of
from oed.report.result import instrument_names
from oed.tables.delimited import AXES, table_text

Row = dict[str, Any]

_COLUMNS = ("name", "instrument", "group", *AXES, "time", "weight", "repeats", "noise_std", "cost")


def design_csv(
    candidates: Candidates, design: Design, listed: Mapping[str, Any] | None = None
) -> str:
    """The text of design.csv, which reads back as candidates and as a design.

    Args:
        candidates: those of the model.
        design: the design. A sensor that it repeats has one row, with the number of `repeats`.
        listed: the `Sites` of each instrument by its name, or by "" if there are no instruments.
            A borehole or a route then keeps its rows.
    """
    rows = list(_rows(candidates, design, listed or {}))
    axes = AXES[: 0 if design.positions is None else design.positions.shape[1]]
    used = {"name", *axes, "weight", *(key for row in rows for key in row)}
    header = [key for key in _COLUMNS if key in used]
    return table_text(header, ([row.get(key, "") for key in header] for row in rows))


def _rows(candidates: Candidates, design: Design, listed: Mapping[str, Any]) -> Iterator[Row]:
    counts, instruments = Counter(design.names), instrument_names(candidates)
    repeated = len(counts) < len(design.names)
    noisy, priced = np.ptp(candidates.noise_std) > 0, (candidates.costs != 1).any()
    members = {instrument: _members(sites) for instrument, sites in listed.items()}
    for place, name in enumerate(design.names):
        if name not in counts:
            continue
        row: Row = {"name": name, "weight": design.weights[place]}
        count = counts.pop(name)
        if design.positions is not None:
            row |= _coordinates(design.positions[place])
        if repeated:
            row["repeats"] = str(count)
        if design.indices is None:
            yield row | ({"instrument": name.rpartition(":")[0]} if instruments else {})
            continue
        index = design.indices[place]
        if instrument := instruments[index] if instruments else "":
            row["instrument"] = instrument
        row |= {"noise_std": candidates.noise_std[index]} if noisy else {}
        row |= {"cost": candidates.costs[index]} if priced else {}
        own = members.get(instrument, {}).get(
            name.removeprefix(f"{instrument}:" * bool(instrument))
        )
        yield from (_as_listed(row, listed[instrument], k) for k in own) if own else [row]


def _members(sites: Any) -> dict[str, list[int]]:
    """The rows of each candidate in a table of sites."""
    members: dict[str, list[int]] = {}
    if sites is not None:
        groups = sites.groups or [""] * len(sites.names)
        for row, (group, name) in enumerate(zip(groups, sites.names, strict=True)):
            members.setdefault(group or name, []).append(row)
    return members


def _as_listed(row: Row, sites: Any, k: int) -> Row:
    row = dict(row)
    if sites.groups and sites.groups[k]:
        row |= {"group": row["name"], "name": sites.names[k], **_coordinates(sites.points[k])}
        if np.isfinite(sites.noise_std[k]):
            row["noise_std"] = sites.noise_std[k]
        else:
            row.pop("noise_std", None)
    if (times := getattr(sites, "times", None)) is not None and np.isfinite(times[k]):
        row["time"] = times[k]
    return row


def _coordinates(point: Array) -> Row:
    return {axis: x for axis, x in zip(AXES, point, strict=False) if np.isfinite(x)}


def write_sensors(folder: Path, design: Design) -> list[str]:
    """Write sensors.vtu if the sensors have places. Like those below, it names what it wrote."""
    (path := folder / "sensors.vtu").unlink(missing_ok=True)
    if design.positions is None or not design.names:
        return []
    paraview.write_points(path, design.positions, {"weight": design.weights})
    return [path.name]


def write_goal(folder: Path, content: Content) -> list[str]:
    """Write goal.vtu if the goal is read at points."""
    (path := folder / "goal.vtu").unlink(missing_ok=True)
    result, points = content.result, content.scene.goal_points if content.scene else None
    count = len(result.get("goal_std") or ())
    if points is None or not count or count % len(points):
        return []
    keys = [key for key in ("goal_mean", "goal_std", "goal_prior_std") if result.get(key)]
    shape = (-1,) if count == len(points) else (len(points), -1)
    values = {key: np.array(result[key], float).reshape(shape) for key in keys}
    paraview.write_points(path, points, values)
    return [path.name]


def write_fields(
    folder: Path, stem: str, scene: Scene | None, fields: Mapping[str, Array]
) -> list[str]:
    """Write `stem`.vtu with the `fields` of the whole unknown.

    Of several unknown fields, each has a file `stem`-NAME.vtu, as their nodes may differ.
    """
    (folder / f"{stem}.vtu").unlink(missing_ok=True)
    blocks, names = [] if scene is None else scene.fields, []
    for number, block in enumerate(blocks):
        assert scene is not None
        assert block.nodes is not None
        names.append(f"{stem}.vtu" if len(blocks) == 1 else f"{stem}-{block.name}.vtu")
        path, known = folder / names[-1], known_of(block, fields)
        if scene.mesh_file is None:
            paraview.write_fields(path, block.nodes, known)
        else:
            with storage.reading(Path(scene.mesh_file)) as file:
                paraview.write_stored_fields(path, file[str(number)], known)
    return names
