"""A Jacobian with the names of its rows and columns, and its control file."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from oed.arrays import Array
from oed.errors import InputError, at, brief, suggest
from oed.progress import log
from oed.study.read import tables
from oed.study.read.jacobian import prior
from oed.study.read.settings import Settings
from oed.tables.matrices import read_matrix
from oed.tables.pest import Control, read_control


class Names:
    """Those of a Jacobian's rows or columns. As in PEST, their case need not be matched."""

    def __init__(self, names: list[str], what: str) -> None:
        self.names, self._what = names, what
        self._index = {name.lower(): k for k, name in enumerate(names)}
        self._index |= {name: k for k, name in enumerate(names)}

    def find(self, wanted: Sequence[str]) -> Array:
        """The places of the `wanted` names."""
        found = [self._index.get(name, self._index.get(name.lower(), -1)) for name in wanted]
        if -1 in found:
            name = wanted[found.index(-1)]
            hint = suggest(name, self.names)
            raise InputError(f"the Jacobian has no {self._what} {brief(name)}; {hint}")
        return np.array(found, dtype=int)


@dataclass(frozen=True, eq=False)
class Case:
    """A Jacobian, with the names of its rows and columns and any control file."""

    settings: Settings
    values: Any
    rows: Names
    columns: Names
    control: Control | None


def read_case(settings: Settings) -> Case:
    """The files that the table `model` names."""
    keys = settings["model"]
    with at("model.jacobian"), at(path := settings.file(keys["jacobian"])):
        matrix = read_matrix(path, tables.options_of(keys, "model"), keys.get("array"))
    control = _control(settings, path)
    shape = matrix.values.shape
    rows, columns = (list(map(str, range(1, count + 1))) for count in shape)
    if control is not None and (matrix.rows is None or matrix.columns is None):
        rows, columns = [*control.noise_std, *control.equations], list(control.parameters)
        if shape[0] not in (len(rows), len(control.noise_std)) or shape[1] != len(columns):
            raise InputError(
                f"the Jacobian has the shape {shape}, but the control file has "
                f"{len(control.noise_std)} observations and {len(columns)} adjustable "
                "parameters; use the two files of one run"
            )
    names = (
        Names(matrix.rows or rows[: shape[0]], "row"),
        Names(matrix.columns or columns, "column"),
    )
    return Case(settings, matrix.values, *names, control)


def _control(settings: Settings, jacobian: Path) -> Control | None:
    """That which is named; or the one beside the Jacobian, if the problem leaves it something."""
    sensors, beside = settings["sensors"], jacobian.with_suffix(".pst")
    path = settings.file(settings["model"]["control"]) if "control" in settings["model"] else None
    needs = {
        "a prior from the bounds": prior.prior_source(settings) == "bounds",
        'sensors.existing = "weighted"': sensors.get("existing") == "weighted",
    }
    if path is None and (any(needs.values()) or "noise_std" not in sensors) and beside.is_file():
        log.info(f"{beside} is taken as the control file")
        path = beside
    if path is None:
        for what in filter(needs.get, needs):
            cure = ", or give prior.std" * what.startswith("a prior")
            raise InputError(f"{what} needs a PEST control file; set model.control{cure}")
        return None
    with at("model.control"), at(path):
        return read_control(path)
