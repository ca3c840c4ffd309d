"""Finding the table in a file: its header, its row of units, and where its data end."""

import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from oed import limits
from oed.errors import InputError, at, brief
from oed.progress import log
from oed.tables.dates import clock_seconds, is_date
from oed.tables.delimited import Row, delimiters_of, split_rows
from oed.tables.headers import Layout, assign, claims, key_and_unit, places_named
from oed.tables.numbers import is_gap, is_number, split_unit, to_number
from oed.tables.options import Options
from oed.tables.table import TEXTS, Column, Table, marks_of
from oed.tables.units import metres_in, seconds_in
from oed.tables.workbook import is_workbook, read_sheets
from oed.text import read_text

_TITLE_LINES = 100
_SUMMARY = re.compile(
    r"((grand|sub)[ -]?)?(totals?|sum|summe|gesamt|mean|average|avg|count|min|max)"
    r"( \w+| \(.*\))?:?",
    re.IGNORECASE,
)
_NO_NAME = re.compile(r"[(\[].*|units?|text|string|id|name", re.IGNORECASE)
_OTHER_UNIT = re.compile(r"[(\[]?(°.?|deg.*|dd|ts|utc|(yy|dd|mm|hh).*|date.*)", re.IGNORECASE)


@dataclass(frozen=True)
class _Source:
    """One way to get rows from a file: a sheet of a workbook, or one delimiter of a text."""

    rows: Callable[[bool], Iterator[Row]]  # takes whether bad quoting is an error
    delimiter: str = ""
    sheet: str = ""


def read_table(path: Path, layout: Layout, options: Options) -> Table:
    """Read the table of one kind from a text file or an Excel workbook.

    Titles above it, comments, a row of units and closing totals are set aside.
    """
    sources = _sources(path, options)
    found = [(best, source) for source in sources if (best := _header(source, layout, options))]
    _one_sheet([source for _, source in found], options)
    if found:
        (_, line), source = max(found, key=lambda pair: pair[0][0])
        if source.sheet and len(sources) > 1:
            log.info(f"{path}: the sheet {brief(source.sheet)} is read")
        rows = (row for row in source.rows(True) if row[0] >= line)
        headers = next(rows)[1]
        with at(f"line {line}"):
            places = assign(headers, layout, options)
        return _table(path, headers, places, list(rows), source.delimiter, options, layout)
    bare = [(table, s) for s in sources if (table := _without_header(path, s, layout, options))]
    _one_sheet([source for _, source in bare], options)
    if bare:
        return bare[0][0]
    if not any(next(source.rows(False), None) for source in sources):
        raise InputError(f"the file is empty; it needs a header with {layout.wanted}")
    raise InputError(
        f"no header has {layout.wanted}; add one, or name the columns in {options.place}.columns"
    )


def _sources(path: Path, options: Options) -> list[_Source]:
    def listed(rows: list[Row], strict: bool) -> Iterator[Row]:
        return iter(rows)

    if is_workbook(path):
        sheets = read_sheets(path, options)
        return [_Source(partial(listed, rows), sheet=title) for title, rows in sheets.items()]
    text = read_text(path, limits.TABLE_BYTES, options.encoding)
    return [_Source(partial(split_rows, text, mark), mark) for mark in delimiters_of(text)]


def _one_sheet(sources: list[_Source], options: Options) -> None:
    if len(sources) > 1 and sources[0].sheet:
        first, second = sources[0].sheet, sources[1].sheet
        raise InputError(
            f"the sheets {brief(first)} and {brief(second)} both have such a table; say which, "
            f'as in {options.place}.sheet = "{first}"'
        )


def _is_datum(cell: str) -> bool:
    bare = split_unit([cell])[0][0]
    return is_number(bare) or is_date(cell) or clock_seconds(cell) is not None


def _header(
    source: _Source, layout: Layout, options: Options
) -> tuple[tuple[int, ...], int] | None:
    """How well the likeliest header fits, and its line.

    A title may hold the word for a column too, but the header fits the rows below it, and names
    more columns.
    """
    rows = list(itertools.islice(source.rows(False), _TITLE_LINES + 5))
    data = [cells for _, cells in rows if not _is_comment(cells)]
    usual = max(map(len, data[-5:]), default=0)
    best = None
    for line, cells in rows[:_TITLE_LINES]:
        found = claims(cells, layout, options)
        if not layout.suffices(set(found)):
            continue
        fits = len(cells) == usual and not set(",;\t|") & set("".join(cells))
        if source.delimiter == " " and not fits and len(found) < len(cells):
            continue
        if not found and (all(map(_is_datum, cells)) or len(cells) < usual or cells[0][:1] == "#"):
            continue
        split = len(cells) > 1 and len(cells) >= usual
        likely = len(found) > 1 or (split and source.delimiter != " ")
        score = (likely, len(found), split, source.delimiter != " ")
        if best is None or score > best[0]:
            best = score, line
    return best


def _without_header(path: Path, source: _Source, layout: Layout, options: Options) -> Table | None:
    """Rows of numbers, perhaps after a name, perhaps below a title."""
    rows = list(source.rows(False)) if layout.bare else []
    width = len(rows[-1][1]) if rows else 0
    rows = list(itertools.dropwhile(lambda row: len(row[1]) == 1 < width, rows))
    if not (rows := [row for row in rows if not _is_comment(row[1])]):
        return None
    named = not is_number(rows[0][1][0])
    numbers = rows[0][1][named:]
    if not 1 <= len(numbers) <= len(layout.bare) or not all(map(is_number, numbers)):
        return None
    if width == 1 and source.delimiter not in ("", " "):  # another delimiter may yet split it
        return None
    headers = ["name"] * named + list(layout.bare[: len(numbers)])
    places = {role: place for place, role in enumerate(headers)}
    return _table(path, headers, places, rows, source.delimiter, options, layout, headed=False)


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not any(map(is_number, cells))


def _table(
    path: Path,
    headers: list[str],
    places: dict[str, int],
    rows: list[Row],
    delimiter: str,
    options: Options,
    layout: Layout,
    headed: bool = True,
) -> Table:
    rows = [row for row in rows if not _is_comment(row[1]) and row[1] != headers]
    rows = rows[bool(rows and all(set(cell) <= set("-:") for cell in rows[0][1])) :]  # a rule
    units = [key_and_unit(header)[1] for header in headers]
    if rows and _is_units(cells := _padded(rows[0][1], len(headers)), places):
        log.info(f"{path}: line {rows.pop(0)[0]} is taken as a row of units")
        units = [u or c.strip("()[]") * (not is_gap(c)) for u, c in zip(units, cells, strict=False)]
    while layout.totals and len(rows) > 1 and _closes(rows, places):
        log.info(f"{path}: line {rows.pop()[0]} is taken as a closing total or note, not as data")
    if not rows:
        raise InputError("there are no rows below the header; add some")
    limits.at_most("cells in the table", len(rows) * len(headers), limits.TABLE_BYTES, "use fewer")
    for line, cells in rows:
        if len(cells) > len(headers):
            raise InputError(
                f"line {line} has {len(cells)} cells for {len(headers)} columns; if these are "
                "decimal commas, use decimal points or separate the cells with semicolons"
            )
    by_column = zip(*(_padded(cells, len(headers)) for _, cells in rows), strict=True)
    columns = [Column(*parts, list(next(by_column))) for parts in zip(headers, units, strict=True)]
    ignored = {place for name in options.ignore for place in places_named(headers, name)}
    taken = ignored | set(places.values())
    others = [c for place, c in enumerate(columns) if place not in taken and any(c.cells)]
    numeric = [columns[place] for role, place in places.items() if role not in TEXTS]
    # Columns with no role count only if they may be data, as in a table with one for each sensor.
    numeric += others if "value" not in places and "x" not in places else []
    marks = marks_of(numeric, delimiter, options)
    by_role = {role: columns[place] for role, place in places.items()}
    return Table(path, by_role, others, [line for line, _ in rows], marks, options, headed)


def _padded(cells: list[str], width: int) -> list[str]:
    return cells + [""] * (width - len(cells))


def _is_units(cells: list[str], places: dict[str, int]) -> bool:
    """Whether the first row states units. One of data with words for its numbers does not."""
    if any(_is_datum(cell) and cell != "1" for cell in cells) or all(map(is_gap, cells)):
        return False
    measured = ("x", "y", "z", "longitude", "latitude", "time", "date")
    stated = [cells[places[r]] for r in measured if r in places and not is_gap(cells[places[r]])]
    if stated:
        return all(metres_in(u) or seconds_in(u) or _OTHER_UNIT.fullmatch(u) for u in stated)
    name = cells[places["name"]] if "name" in places else ""
    return "1" not in cells and bool(is_gap(name) or _NO_NAME.fullmatch(name))


def _closes(rows: list[Row], places: dict[str, int]) -> bool:
    """Whether the last row is a total or a note. A site may well be called Total."""
    (line, cells), (line_above, above) = rows[-1], rows[-2]
    filled = [cell for cell in cells if cell]
    if len(filled) == 1 < len(above) and line > line_above + 1 and not _is_datum(filled[0]):
        return ":" in filled[0] or len(filled[0].split()) > 2
    if not (label := next((cell for cell in filled if _SUMMARY.fullmatch(cell)), None)):
        return False
    place = cells.index(label)
    earlier = [_padded(row, len(cells)) for _, row in rows[:-1] if not _SUMMARY.fullmatch(row[0])]
    if not earlier or any(row[place] == label for row in earlier):
        return False
    if place != places.get("name"):
        return label == filled[0] or _is_datum(earlier[0][place])
    needed = [places[role] for role in ("x", "y", "longitude", "time", "date") if role in places]
    if not all(k < len(cells) and not is_gap(cells[k]) for k in needed):
        return True
    summed = needed or range(len(cells))
    return any(_sums_up(cells[k], [row[k] for row in earlier]) for k in summed)


def _sums_up(total: str, cells: list[str]) -> bool:
    """Whether `total` is the sum or the mean of the `cells`, with either decimal mark."""
    if not is_number(total):
        return False
    for mark in ".,":
        try:
            claimed, *values = (to_number(c, mark, "") for c in (total, *cells) if is_number(c))
        except InputError:
            return False
        for count in {1, len(values)} if values else ():
            if abs(claimed * count - sum(values)) <= 1e-3 * sum(map(abs, values)) / count:
                return True
    return False
