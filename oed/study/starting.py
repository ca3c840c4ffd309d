"""`oed new`."""

import json
import os
from argparse import Namespace
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from oed.errors import InputError
from oed.geometry.reading import read_cells


def new(options: Namespace, world: Any) -> str:
    if world is not None and world.rank:
        return ""
    path = Path(f"{options.name}".removesuffix(".toml") + ".toml")
    blanks = {
        "mesh": "box = [[0, 0], [1, 1]]\ncells = [32, 32]",
        "tags": "",
        "diffusivity": "0.05",
        "length": "0.4",
        "candidates": "grid = 8",
    }
    if options.mesh is not None:
        blanks |= _fitted(options.mesh, path.parent)
    template = resources.files("oed.study").joinpath("starters/diffusion.toml").read_text("utf-8")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(Template(template).substitute(blanks))
    except FileExistsError:
        raise InputError(f"{path} exists already; choose another name") from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; choose another place") from None
    return f"Wrote {path}. Edit it, then run: oed design {path}\n"


def _fitted(path: Path, folder: Path) -> dict[str, str]:
    """Lengths to suit a mesh, and a list of its tags."""
    mesh = read_cells(path)
    size, top = float(np.ptp(mesh.cells.points, axis=0).max()), mesh.cells.reference_nodes.shape[1]
    lines = []
    for word, dimension in (("ds", top - 1), ("dx", top)):
        tags = [mesh.names.get(tag, tag[1]) for tag in mesh.groups if tag[0] == dimension]
        if tags:
            lines.append(f"\n# Its tags for {word}: {', '.join(map(ascii, tags[:40]))}")
    curved = top < mesh.cells.points.shape[1]
    return {
        "mesh": f"file = {json.dumps(os.path.relpath(path, folder), ensure_ascii=False)}",
        "tags": "".join(lines),
        "diffusivity": f"{0.05 * size**2:.1e}",
        "length": f"{0.4 * size:.1e}",
        "candidates": "nodes = true" if curved else f"grid = {(40, 8, 5)[top - 1]}",
    }
