"""Numbers as people write them, and the words and codes that stand for a missing one."""

import math
import re
import unicodedata
from collections.abc import Collection, Iterable

import numpy as np

from oed.arrays import Array
from oed.errors import InputError, brief

_SPACERS = " '\u2019\u00a0\u202f"
EITHER_WAY = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(([0-9]+|[1-9][0-9]{{0,2}}([{other}{_SPACERS}][0-9]{{3}})+)([{mark}][0-9]*)?"
        rf"|[{mark}][0-9]+)([eE][+-]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}
_PLAIN = re.compile(r"[+-]?[0-9]+(\.[0-9]*)?([eE][+-]?[0-9]{1,2})?")
_GAPS = {"", "na", "n/a", "n.a.", "#n/a", "#n/a n/a", "#na", "#nv", "<na>", "nan", "-nan", "null"}
_GAPS |= {"none", "missing", "nodata", "no data", "-", "--", "---", "\u2013", "\u2014"}
_WITH_UNIT = re.compile(
    r"([$€£¥]) ?(.*\d)|(.*?\d)(?: ([^\d\s].{0,11})|([%$€£¥]|m|ft|km|h|s|min|d))"
)
_SURE_CODE = re.compile(r"-9{3,}(\.9+|\.25)?|-?(1e\+30|3\.40\d*e\+38|9\.9692\d*e\+36)")
_LIKELY_CODE = re.compile(r"-?9{3,}(\.9+)?|-99(\.9+)?|-(7{3,}|8{3,}|3276[78])|-?1e\+(20|3\d)")


def _ascii(cell: str) -> str:
    if cell.isascii():
        return cell
    wide = (unicodedata.normalize("NFKC", c) if c >= "\uff00" else c for c in cell)
    return "".join(wide).replace("\u2212", "-")


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with either decimal mark."""
    return any(spelling.fullmatch(_ascii(cell)) for spelling in _SPELLINGS.values())


def is_gap(cell: str) -> bool:
    """Whether a cell is empty, or has a word such as NA for a missing value."""
    return cell.lower() in _GAPS


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks of those cells that can be read in one way only."""
    clear = [cell for cell in set(cells) if not EITHER_WAY.fullmatch(cell)]
    return {m for m in ".," if any(m in cell and _SPELLINGS[m].fullmatch(cell) for cell in clear)}


def to_number(cell: str, marks: Collection[str], key: str) -> float:
    """The finite number in a cell.

    Args:
        cell: its text.
        marks: the decimal marks that the file is known to use.
        key: the key of the problem file that settles the mark.
    """
    if "," not in marks and marks and len(cell) < 200 and _PLAIN.fullmatch(cell):
        return float(cell)
    text = _ascii(cell)
    fitting = [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(text)]
    if EITHER_WAY.fullmatch(text) and len(fitting := list(marks)) != 1:
        raise InputError(
            f"{brief(cell)} is ambiguous, as it may hold a decimal mark or a thousands "
            f'separator; set {key} to "." or ","'
        )
    if fitting:
        dropped = _SPACERS + ".,".replace(fitting[0], "")
        value = float("".join(c for c in text if c not in dropped).replace(",", "."))
        if math.isfinite(value):
            return value
    what = brief(cell) if cell else "an empty cell"
    raise InputError(f"{what} is not a finite number; write one, such as 0.25")


def split_unit(cells: list[str]) -> tuple[list[str], str]:
    """The cells of a column without the unit that is typed beside every number, and that unit."""
    numbers, units = [], set()
    for cell in cells:
        if is_gap(cell):
            numbers.append(cell)
        elif (found := _WITH_UNIT.fullmatch(cell)) and is_number(found[2] or found[3]):
            numbers.append(found[2] or found[3])
            units.add(found[1] or found[4] or found[5])
        else:
            return cells, ""
    return (numbers, units.pop()) if len(units) == 1 else (cells, "")


def missing_codes(values: Array, rare: bool = True) -> tuple[Array, Array]:
    """Which `values` are codes for a gap, such as -9999, and which may be either code or datum.

    A usual code is one if it stands out by its size or its sign. A `rare` one, such as 9999, must
    stand out further, and is otherwise a datum.
    """
    suspects = {value: f"{value:.12g}" for value in np.unique(values[np.abs(values) >= 99])}
    sure = np.isin(values, [v for v, text in suspects.items() if _SURE_CODE.fullmatch(text)])
    likely = np.isin(values, [v for v, text in suspects.items() if _LIKELY_CODE.fullmatch(text)])
    others = values[~(sure | likely | np.isnan(values))]
    large = np.abs(values) / 5 > np.abs(others).max(initial=0)
    codes = sure & (large | ((values < 0) & (others >= 0).all()))
    if rare and len(others):
        codes |= likely & (np.abs(values) / 20 > np.abs(others).max())
    return codes, sure & ~codes
