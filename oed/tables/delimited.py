"""CSV files as spreadsheets save them. What is ambiguous is refused, never guessed."""

import csv
import difflib
import io
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from oed import limits
from oed.arrays import Array
from oed.errors import InputError, at, brief
from oed.progress import log
from oed.text import decoded, read_text

AXES = ("x", "y", "z")
_COLUMNS = (*AXES, "name", "noise_std", "cost", "weight", "time", "value")
_LOOKALIKES = {"noise": "noise_std", "std": "noise_std", "sigma": "noise_std", "t": "time"}
_DELIMITERS = "\t;,| "
_TITLE_LINES = 100
_FORMULA = re.compile(r"'*[=+\-@\t\r]")

_GAPS = " '\u2019\u00a0\u202f"
_EITHER_WAY = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(([0-9]+|[1-9][0-9]{{0,2}}([{other}{_GAPS}][0-9]{{3}})+)([{mark}][0-9]*)?"
        rf"|[{mark}][0-9]+)([eE][+-]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}

Row = tuple[int, list[str]]


@dataclass(frozen=True, eq=False)
class Table:
    """Cells by column, and the line of each row. Unless `headed`, the names were assumed."""

    columns: dict[str, list[str]]
    lines: list[int]
    delimiter: str
    headed: bool

    def texts(self, column: str) -> list[str]:
        texts = []
        for line, cell in zip(self.lines, self.columns[column], strict=True):
            with at(f"line {line}, column {column}"):
                guarded = cell.startswith("'") and _FORMULA.match(cell)
                texts.append(decoded(cell[1:] if guarded else cell))
        return texts

    def numbers(self, column: str, blank: float | None = None) -> Array:
        """Finite numbers. Empty cells, or a missing column, give `blank` if there is one."""
        cells = self.columns.get(column, [""] * len(self.lines))
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            try:
                values[row] = blank if not cell and blank is not None else self._number(cell)
            except InputError as error:
                cure = "; or leave the cell empty" * (blank is not None)
                raise InputError(
                    f"line {self.lines[row]}, column {column}: {error}{cure}"
                ) from None
        return values

    def only(self, rows: Array) -> "Table":
        columns = {key: [cells[row] for row in rows] for key, cells in self.columns.items()}
        return replace(self, columns=columns, lines=[self.lines[row] for row in rows])

    def refuse(self, wrong: Array, complaint: str) -> None:
        if wrong.any():
            raise InputError(f"line {self.lines[int(wrong.argmax())]}: {complaint}")

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks that the file's unambiguous numbers use."""
        cells = (cell for key, cells in self.columns.items() if key != "name" for cell in cells)
        clear = (cell for cell in set(cells) if not _EITHER_WAY.fullmatch(cell))
        return {m for cell in clear for m in ".," if m in cell and _SPELLINGS[m].fullmatch(cell)}

    def _number(self, cell: str) -> float:
        text = cell.replace("\u2212", "-")
        marks = [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(text)]
        if _EITHER_WAY.fullmatch(text):
            usual = {"."} if "." in text and self.delimiter != ";" else set()
            marks = list(self._decimal_marks or usual)
            if len(marks) != 1:
                raise InputError(
                    f"{brief(cell)} is ambiguous, as it may hold a decimal mark or a thousands "
                    f"separator; write it as {text.replace(',', '.')}0 or without the separator"
                )
        if marks:
            dropped = _GAPS + ".,".replace(marks[0], "")
            value = float("".join(c for c in text if c not in dropped).replace(",", "."))
            if math.isfinite(value):
                return value
        what = brief(decoded(cell)) if cell else "an empty cell"
        raise InputError(f"{what} is not a finite number; write one, such as 0.25")


def read_table(path: Path, needed: str) -> Table:
    """The table whose header names the column `needed`. One of coordinates may have no header."""
    text = read_text(path, limits.TABLE_BYTES)
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    delimiters = declared[1] if declared else _DELIMITERS
    found: list[tuple[int, int, int, str]] = []
    for delimiter in delimiters:
        for line, cells in itertools.islice(_rows(text, delimiter, False), _TITLE_LINES):
            keys = [_key(cell) for cell in cells]
            if needed in keys and (delimiter != " " or all(key in _COLUMNS for key in keys)):
                # A title may hold the word too. The header names more columns than it does.
                found.append((sum(key in _COLUMNS for key in keys), -len(found), line, delimiter))
    if found:
        *_, line, delimiter = max(found)
        rows = (row for row in _rows(text, delimiter) if row[0] >= line)
        return _table(_header(path, *next(rows)), list(rows), delimiter, True)
    for delimiter in delimiters if needed == "x" else "":
        if table := _without_header(text, delimiter):
            return table
    example = "name,time,value" if needed == "value" else "name,x,y"
    problem = f"no header has the column {needed}" if text.strip() else "the file is empty"
    raise InputError(f"{problem}; start with a line such as {example}")


def _rows(text: str, delimiter: str, strict: bool = True) -> Iterator[Row]:
    """Rows that are neither blank nor comments, without their empty cells at the end."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    last = 0
    try:
        for row in reader:
            line, last, cells = (
                last + 1,
                reader.line_num,
                [cell.replace("\u00a0", " ").strip() for cell in row],
            )
            while cells and not cells[-1]:
                cells.pop()
            if strict and last > line and any(delimiter in c and "\n" in c for c in cells):
                raise InputError(f"line {line}: a quotation mark is not closed; close it")
            if cells:
                yield line, cells
    except csv.Error as error:
        if strict:
            raise InputError(f"line {reader.line_num}: {error}; check the quotes") from None


def _key(cell: str) -> str:
    """A column's name without its case, its unit and any comment sign."""
    bare = re.split(r"[(\[]", cell.lstrip("#").lower())[0].strip()
    return re.sub(r"[\s-]+", "_", bare)


def _is_number(cell: str) -> bool:
    return any(s.fullmatch(cell.replace("\u2212", "-")) for s in _SPELLINGS.values())


def _header(path: Path, line: int, cells: list[str]) -> list[str]:
    keys = [_key(cell) for cell in cells]
    for cell, key in zip(cells, keys, strict=True):
        if key in _COLUMNS and keys.count(key) > 1:
            raise InputError(f"line {line}: the column {key} appears twice; keep one")
        if key and key not in _COLUMNS:
            close = difflib.get_close_matches(key[:50], _COLUMNS, n=1, cutoff=0.75)
            meant = _LOOKALIKES.get(key, close[0] if close else None)
            if meant and meant not in keys:
                raise InputError(
                    f"line {line}: no column is called {brief(cell)}; did you mean {meant!r}?"
                )
            log.warning(f"{path}: the column {brief(cell)} is not used")
    return keys


def _without_header(text: str, delimiter: str) -> Table | None:
    """Rows of coordinates, perhaps after a name, perhaps below a title."""
    rows = list(_rows(text, delimiter, False))
    width = len(rows[-1][1]) if rows else 0
    rows = list(itertools.dropwhile(lambda row: len(row[1]) == 1 < width, rows))
    rows = [row for row in rows if not _is_comment(row[1])]
    if not rows:
        return None
    named = not _is_number(rows[0][1][0])
    numbers = rows[0][1][named:]
    if not 1 <= len(numbers) <= 3 or not all(map(_is_number, numbers)):
        return None
    if width == 1 and delimiter != _DELIMITERS[-1]:  # another delimiter may yet split it
        return None
    return _table(["name"] * named + list(AXES[: len(numbers)]), rows, delimiter, False)


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not any(map(_is_number, cells))


def _table(keys: list[str], rows: list[Row], delimiter: str, headed: bool) -> Table:
    rows = [row for row in rows if not _is_comment(row[1])]
    if not rows:
        raise InputError("there are no rows below the header; add some")
    for line, cells in rows:
        if len(cells) > len(keys):
            raise InputError(
                f"line {line} has {len(cells)} cells for {len(keys)} columns; if these are "
                "decimal commas, use decimal points or separate the cells with semicolons"
            )
    columns = {
        key: [cells[place] if place < len(cells) else "" for _, cells in rows]
        for place, key in enumerate(keys)
        if key in _COLUMNS
    }
    return Table(columns, [line for line, _ in rows], delimiter, headed)


def table_text(header: Sequence[str], rows: Iterable[Sequence[str | float]]) -> str:
    """CSV in which a spreadsheet takes no text for a formula, and which `read_table` reads back."""

    def cell(value: str | float) -> str:
        if not isinstance(value, str):
            return repr(float(value))
        value = "'" + value if _FORMULA.match(value) else value
        return '"' + value.replace('"', '""') + '"' if re.search(r'[",;\t\n|]', value) else value

    text = "".join(",".join(map(cell, row)) + "\n" for row in (header, *rows))
    return text if text.isascii() else "\ufeff" + text  # without the mark, Excel misreads UTF-8
