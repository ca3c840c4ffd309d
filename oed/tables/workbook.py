"""Rows of cells from an Excel workbook. No formula or macro is run."""

import datetime
import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

from oed import limits
from oed.errors import InputError, brief, suggest
from oed.tables.delimited import Row, tidy
from oed.tables.numbers import EITHER_WAY
from oed.tables.options import Options
from oed.text import readable

_CELLS = 50_000_000
_UNCOMPUTED = "a formula that was saved without its result"


def is_workbook(path: Path) -> bool:
    """Whether the file is a workbook, by its content. Kinds that cannot be read are refused."""
    with readable(path, limits.TABLE_BYTES).open("rb") as file:
        start = file.read(100)
    if start.startswith(b"\xd0\xcf\x11\xe0") or b"opendocument" in start:
        raise InputError(
            "workbooks in .xls or .ods form, or with a password, are not supported; save it as "
            ".xlsx or CSV"
        )
    return start.startswith(b"PK\x03\x04")


def read_sheets(path: Path, options: Options) -> dict[str, list[Row]]:
    """The rows of each visible sheet by its title, or of the one that `options` names."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and other parts that do not matter
            return _sheets(path.read_bytes(), options.sheet)
    except (InputError, ImportError):
        raise
    except Exception as error:  # zipfile, the XML parser and openpyxl fail in many ways
        raise InputError(
            f"the workbook cannot be read ({brief(str(error), 100)}); it is damaged or no Excel "
            "file, so save it again as .xlsx or CSV"
        ) from None


def _sheets(content: bytes, wanted: str | None) -> dict[str, list[Row]]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = [part for part in archive.infolist() if part.filename.endswith((".xml", ".rels"))]
        size = sum(part.file_size for part in parts)
        limits.at_most("bytes in the unpacked workbook", size, limits.TABLE_BYTES, "export CSV")
        has_formulas = any(b"</f>" in archive.read(part) for part in parts)
    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
        if computed or has_formulas
        else None
        for computed in (True, False)
    )
    assert values is not None
    titles = [sheet.title for sheet in values.worksheets if sheet.sheet_state == "visible"]
    if wanted is not None:
        known = [sheet.title for sheet in values.worksheets]
        if not (titles := [title for title in known if title.lower() == wanted.lower()]):
            raise InputError(f"there is no sheet {brief(wanted)}; {suggest(wanted, known)}")
    return {title: _rows(values[title], formulas and formulas[title]) for title in titles}


def _rows(values: Any, formulas: Any) -> list[Row]:
    for sheet in filter(None, (values, formulas)):
        sheet.reset_dimensions()  # some programs state a wrong size
    sources = formulas.iter_rows() if formulas else None
    rows, count = [], 0
    for line, row in enumerate(values.iter_rows(), 1):
        count += max(len(row), 32)
        limits.at_most("cells in the sheet", count, _CELLS, "export it as CSV")
        texts = [_text(cell.value) for cell in row]
        for place, source in enumerate(next(sources) if sources else ()):
            if source.data_type == "f" and row[place].value is None and row[place].data_type == "n":
                texts[place] = _UNCOMPUTED
        if cells := tidy(texts):
            rows.append((line, cells))
    return rows


def _text(value: Any) -> str:
    """A cell as text that can mean one thing only."""
    if isinstance(value, float):
        text = repr(int(value) if value.is_integer() and abs(value) < 1e15 else value)
        return text + "0" * bool(EITHER_WAY.fullmatch(text))
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return "" if value is None else str(value)
