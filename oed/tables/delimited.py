"""Rows of cells from delimited text, and CSV that spreadsheets open safely."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence

from oed.errors import InputError

AXES = ("x", "y", "z")
DELIMITERS = "\t;,| "
Row = tuple[int, list[str]]  # the number of its line, and its cells

_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_UNSEEN = re.compile("\x1b\\[[0-9;]*m|[\u200b\ufeff]")


def delimiters_of(text: str) -> str:
    """The delimiter that a first line such as sep=; declares, or else all the usual ones."""
    declared = re.match(r'"?sep=([^"\n])"?\n', text, re.IGNORECASE)
    return declared[1] if declared else DELIMITERS


def split_rows(text: str, delimiter: str, strict: bool = True) -> Iterator[Row]:
    """The rows that are not blank. Unless `strict`, bad quoting ends them without an error."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    last = 0
    try:
        for row in reader:
            line, last, cells = last + 1, reader.line_num, tidy(row)
            if strict and last > line and any(delimiter in c and "\n" in c for c in cells):
                raise InputError(f"line {line}: a quotation mark is not closed; close it")
            if cells and not cells[0].startswith("```"):
                yield line, cells
    except csv.Error as error:
        if strict:
            raise InputError(f"line {reader.line_num}: {error}; check the quotes") from None


def tidy(row: Iterable[str]) -> list[str]:
    """Cells without padding or invisible marks, and without the empty ones at the end."""
    cells = [
        (cell if cell.isascii() and "\x1b" not in cell else _plain(cell)).strip() for cell in row
    ]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _plain(cell: str) -> str:
    return unicodedata.normalize("NFC", _UNSEEN.sub("", cell).replace("\u00a0", " "))


def unguarded(cell: str) -> str:
    """A cell without the apostrophe that keeps a spreadsheet from taking it for a formula."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def table_text(header: Sequence[str], rows: Iterable[Sequence[str | float]]) -> str:
    """CSV in which a spreadsheet takes no text for a formula, and which `read_table` reads back."""

    def cell(value: str | float) -> str:
        if not isinstance(value, str):
            return repr(float(value))
        value = "'" + value if _FORMULA.match(value) else value
        return '"' + value.replace('"', '""') + '"' if re.search(r'[",;\t\n|]', value) else value

    text = "".join(",".join(map(cell, row)) + "\n" for row in (header, *rows))
    return text if text.isascii() else "\ufeff" + text  # without the mark, Excel misreads UTF-8
