"""PEST's control, uncertainty and residuals files. The commands in them are never run."""

import csv
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy import sparse

from oed import limits
from oed.errors import InputError, at, brief
from oed.tables.matrices import NamedMatrix, read_matrix
from oed.tables.options import Options
from oed.text import read_text

_COLUMNS = {
    "parameter data": ("parnme", "partrans", "parchglim", "parval1", "parlbnd", "parubnd"),
    "observation data": ("obsnme", "obsval", "weight", "obgnme"),
    "prior information": ("pilbl",),
}
_Line = tuple[int, str]
_Record = tuple[str, dict[str, str]]  # its place, and its values by column


@dataclass(frozen=True)
class Parameter:
    """An adjustable parameter's bounds, and any standard deviation, as logarithms if PEST's are."""

    low: float
    high: float
    std: float | None


@dataclass(frozen=True, eq=False)
class Control:
    """What a control file says. Names are in lower case.

    Attributes:
        parameters: those that are neither fixed nor tied.
        noise_std: of each observation: one over its weight, or NaN where that is zero.
        equations: the names of the prior information, which are no observations.
        forecasts: those that PEST++ is told of.
    """

    parameters: dict[str, Parameter] = field(default_factory=dict)
    noise_std: dict[str, float] = field(default_factory=dict)
    equations: list[str] = field(default_factory=list)
    forecasts: list[str] = field(default_factory=list)


def _lines(path: Path) -> Iterator[_Line]:
    for number, line in enumerate(read_text(path, limits.TABLE_BYTES).split("\n"), 1):
        if text := re.split(r"(?:^|\s)#", line, maxsplit=1)[0].strip():
            yield number, text


def _words(line: str) -> list[str]:
    return [word.strip("\"'") for word in re.findall(r"\"[^\"]*\"|'[^']*'|\S+", line)] or [""]


def _beside(path: Path, name: str) -> Path:
    return path.parent / name.replace("\\", "/")


def _number(text: str | None, what: str) -> float:
    try:
        if math.isfinite(value := float((text or "").lower().replace("d", "e"))):
            return value
    except ValueError:
        pass
    raise InputError(f"{what} is {brief(text) if text else 'missing'}; write a finite number")


def read_control(path: Path) -> Control:
    """A control file of version 1, or of version 2 with its tables in other files."""
    lines = list(_lines(path))
    if not lines or not lines[0][1].lower().startswith("pcf"):
        raise InputError("this is no PEST control file, as it does not start with pcf; check it")
    control, sections, section = Control(), dict[str, list[_Line]](), ""
    for number, line in lines:
        told = re.match(r"(?i)(?:\+\+.*?)?\b(?:forecasts|predictions)[ (]+([^)]*)", line)
        if told and (line.startswith("++") or section.startswith("control data")):
            control.forecasts.extend(told[1].lower().replace(",", " ").split())
        elif line.startswith("*"):
            section = " ".join(line[1:].lower().split())
        elif not line.startswith("++"):
            sections.setdefault(section, []).append((number, line))
    for place, record in _records(path, sections, "parameter data"):
        with at(place):
            _add_parameter(control, record)
    for place, record in _records(path, sections, "observation data"):
        with at(place):
            _add_observation(control, record)
    labels = (
        record.get("pilbl", "&") for _, record in _records(path, sections, "prior information")
    )
    control.equations.extend(label for label in labels if not label.startswith("&"))
    if not control.parameters or not control.noise_std:
        raise InputError("it lists no adjustable parameters, or no observations; check it")
    _check_counts(control, sections.get("control data", []))
    return control


def _check_counts(control: Control, lines: list[_Line]) -> None:
    counts = lines[1][1].split()[:2] if len(lines) > 1 else []
    if len(counts) == 2 and counts[1].isdecimal() and int(counts[1][:18]) != len(control.noise_std):
        raise InputError(
            f"line {lines[1][0]}: it announces {counts[1][:18]} observations, and lists "
            f"{len(control.noise_std)}; it is cut short or damaged, so check it"
        )


def _records(path: Path, sections: dict[str, list[_Line]], name: str) -> Iterator[_Record]:
    for number, line in sections.get(name, []):
        yield f"line {number}", dict(zip(_COLUMNS[name], line.lower().split(), strict=False))
    for _, line in sections.get(f"{name} external", []):
        file, *options = _words(line)
        separator = dict(re.findall(r"(\w+)=(\S)", " ".join(options).lower())).get("sep", ",")
        with at(file):
            rows = read_text(_beside(path, file), limits.TABLE_BYTES).lower().split("\n")
            try:
                cells = list(
                    map(str.split, rows)
                    if separator == "w"
                    else csv.reader(rows, delimiter=separator)
                )
            except (csv.Error, ValueError) as error:
                raise InputError(f"{error}; check its quotes") from None
        for number, row in enumerate(cells[1:], 2):
            if any(row):
                pairs = zip(cells[0], row, strict=False)
                yield f"{file}: line {number}", {key.strip(): cell.strip() for key, cell in pairs}


def _add_parameter(control: Control, record: dict[str, str]) -> None:
    name, transform = record.get("parnme", ""), record.get("partrans")
    if transform in ("fixed", "tied") or len(record) == 2:  # two names say what is tied to what
        return
    if transform not in ("none", "log") or name in control.parameters:
        raise InputError(f"{brief(name)} is listed twice, or is not none, log, fixed or tied")
    low, high = (_number(record.get(key), key) for key in ("parlbnd", "parubnd"))
    if transform == "log":
        if min(low, high) <= 0:
            raise InputError(f"{brief(name)} is log-transformed, so its bounds must be above zero")
        low, high = math.log10(low), math.log10(high)
    control.parameters[name] = Parameter(low, high, _stated_std(record))


def _add_observation(control: Control, record: dict[str, str]) -> None:
    name, weight = record.get("obsnme", ""), _number(record.get("weight"), "the weight")
    if weight < 0 or name in control.noise_std:
        raise InputError(f"{brief(name)} is listed twice, or has a negative weight; correct it")
    control.noise_std[name] = _stated_std(record) or 1 / weight if weight > 1e-30 else np.nan


def _stated_std(record: dict[str, str]) -> float | None:
    text = record.get("standard_deviation", "")
    return None if text in ("", "nan") else abs(_number(text, "standard_deviation"))


def read_uncertainties(path: Path, order: list[str]) -> list[NamedMatrix]:
    """The blocks of a covariance, from an uncertainty file.

    Args:
        path: the file.
        order: the parameters in the control file's order, for blocks that give a range of them.
    """
    blocks, body, kind = [], list[_Line](), None
    for number, line in _lines(path):
        word, _, rest = line.lower().replace("\t", " ").partition(" ")
        if word == "start" and kind is None:
            kind, body = rest.strip(), []
        elif kind is None or word == "start":
            raise InputError(f"line {number}: blocks go from START to END; correct it")
        elif word != "end":
            body.append((number, line))
        elif kind == "standard_deviation":
            blocks.append(_deviations(body))
            kind = None
        elif kind == "covariance_matrix":
            with at(f"the block that ends on line {number}"):
                blocks.append(_covariance(path, body, order))
            kind = None
        else:
            raise InputError(f"blocks of the kind {brief(kind)} are not supported; remove them")
    if kind is not None or not blocks:
        raise InputError("it has no block, or its last one has no END; check it")
    return blocks


def _deviations(body: list[_Line]) -> NamedMatrix:
    pairs, factor = [], 1.0
    for number, line in body:
        name, value, *_ = (*line.lower().split(), None)
        with at(f"line {number}"):
            if not 0 <= (std := _number(value, "the standard deviation")) < 1e30:
                raise InputError("a standard deviation must be zero or more; correct it")
        if name == "std_multiplier":
            factor = std
        else:
            pairs.append((str(name), std))
    names, stds = [name for name, _ in pairs], np.array([std for _, std in pairs])
    return NamedMatrix(sparse.diags_array((factor * stds) ** 2).tocsr(), names, names)


def _covariance(path: Path, body: list[_Line], order: list[str]) -> NamedMatrix:
    keys = {words[0].lower(): words[-1] for words in (_words(line) for _, line in body)}
    known = {"file", "variance_multiplier", "first_parameter", "last_parameter"}
    if "file" not in keys or keys.keys() - known:
        raise InputError(f"it needs a file, and may only have the keys {', '.join(sorted(known))}")
    with at(keys["file"]):
        matrix = read_matrix(_beside(path, keys["file"]), Options("prior"))
    names = matrix.rows
    if keys.keys() & {"first_parameter", "last_parameter"}:
        first, last = (keys.get(f"{end}_parameter", "").lower() for end in ("first", "last"))
        if not {first, last} <= set(order):
            raise InputError("first_parameter and last_parameter must both be parameters")
        names = order[order.index(first) : order.index(last) + 1]
    elif names != matrix.columns:
        raise InputError("its matrix must have the same names for rows and columns; correct it")
    factor = _number(keys.get("variance_multiplier", "1"), "variance_multiplier")
    return NamedMatrix(factor * matrix.values, names, names)


def read_residuals(path: Path) -> dict[str, float]:
    """The modelled value of each observation, from a residuals file (.rei or .res)."""
    modelled, column = {}, None
    for number, line in _lines(path):
        words = line.lower().split()
        if column is not None:
            with at(f"line {number}"):
                modelled[words[0]] = _number("".join(words[column : column + 1]), "Modelled")
        elif words[0] == "name" and "modelled" in words:
            column = words.index("modelled")
    if not modelled:
        raise InputError("it has no table with the columns Name and Modelled; check it")
    return modelled
