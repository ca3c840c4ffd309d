"""A table whose columns have their roles. What is ambiguous is refused, never guessed."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from oed.arrays import Array
from oed.errors import InputError, brief
from oed.progress import log
from oed.tables.delimited import unguarded
from oed.tables.headers import check_spelling
from oed.tables.numbers import decimal_marks, is_gap, missing_codes, split_unit, to_number
from oed.tables.options import Options
from oed.text import decoded

TEXTS = ("name", "group", "instrument", "probe", "experiment", "channel", "boundary", "date")


@dataclass(frozen=True, eq=False)
class Column:
    """A column's header as it is written, the unit that the table gives it or "", and its cells."""

    header: str
    unit: str
    cells: list[str]

    @cached_property
    def bare(self) -> "Column":
        """The same, with any unit that is typed beside the numbers moved to `unit`."""
        cells, unit = split_unit(self.cells)
        return Column(self.header, unit, cells) if unit else self

    def only(self, rows: Array) -> "Column":
        """The cells of these rows."""
        return replace(self, cells=[self.cells[row] for row in rows])


@dataclass(frozen=True, eq=False)
class Table:
    """The rows of a table, by column.

    Attributes:
        path: its file.
        columns: those that have a role, by that role.
        others: those that have none.
        lines: the line of each row in the file.
        marks: the decimal marks that it is known to use.
        options: what the user has said about it.
        headed: False if it has no header, so that the roles were assumed.
    """

    path: Path
    columns: dict[str, Column]
    others: list[Column]
    lines: list[int]
    marks: frozenset[str]
    options: Options
    headed: bool = True

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, role: str) -> bool:
        """Whether a column has this role and is not empty."""
        return role in self.columns and any(self.columns[role].cells)

    def texts(self, role: str) -> list[str]:
        """The cells of a column, which are all "" if there is no such column."""
        if role not in self.columns:
            return [""] * len(self)
        cure = f'save the file as UTF-8, or set {self.options.place}.encoding, as in "cp1251"'
        texts = []
        for row, cell in enumerate(self.columns[role].cells):
            try:
                texts.append(decoded(unguarded(cell), cure))
            except InputError as error:
                raise self.error(row, role, error) from None
        return texts

    def numbers(self, role: str, blank: float | None = None) -> Array:
        """The finite numbers of a column. A gap, or no such column, gives `blank` if it is set."""
        cells = self.columns[role].bare.cells if role in self.columns else [""] * len(self)
        values, key = np.empty(len(cells)), f"{self.options.place}.decimal"
        listed = self.options.missing or ()
        for row, cell in enumerate(cells):
            try:
                gap = blank is not None and (is_gap(cell) or cell in listed)
                values[row] = np.nan if gap else to_number(cell, self.marks, key)
            except InputError as error:
                cure = "; or leave the cell empty" * (blank is not None)
                raise self.error(row, role, f"{error}{cure}") from None
        coded = np.isin(values, [code for code in listed if not isinstance(code, str)])
        if blank is None:
            self.refuse(coded, f"{role} is marked as missing; fill it in, or remove the row")
            return values
        return np.where(coded | np.isnan(values), blank, values)

    def measurements(self, role: str, rare_codes: bool = True) -> Array:
        """The numbers of a column, with NaN for each gap and for each code such as -9999.

        With `rare_codes`, a number such as 9999 is a code too if it is far from all others.
        """
        values, listed = self.numbers(role, np.nan), self.options.missing
        if listed is not None and not listed:
            return values
        codes, doubtful = missing_codes(values, rare_codes)
        if doubtful.any() and listed is None:
            value, key = f"{values[doubtful][0]:.12g}", f"{self.options.place}.missing"
            advice = f"set {key} = [{value}] if it marks a gap, or {key} = [] if it is a datum"
            raise self.error(int(doubtful.argmax()), role, f"{value} is ambiguous; {advice}")
        if codes.any():
            shown = " and ".join(f"{code:.12g}" for code in np.unique(values[codes]))
            log.info(f"{self.path}: {shown} is taken as a code for a missing value")
        return np.where(codes, np.nan, values)

    def only(self, rows: Array) -> "Table":
        """The table of these rows."""
        return replace(
            self,
            columns={role: column.only(rows) for role, column in self.columns.items()},
            others=[column.only(rows) for column in self.others],
            lines=[self.lines[row] for row in rows],
        )

    def with_column(self, role: str, column: Column) -> "Table":
        """The same table, with `column` in this role."""
        others = [other for other in self.others if other is not column]
        return replace(self, columns=self.columns | {role: column}, others=others)

    def adopting(self, role: str, column: Column) -> "Table":
        """The same table, with one of the `others` in this role. The log says so."""
        log.info(f"{self.path}: the column {brief(column.header)} is taken as the {role}")
        return self.with_column(role, column)

    def leave_others(self, roles: tuple[str, ...]) -> None:
        """Say which columns are not used. Refuse one that looks like a slip for one of `roles`."""
        absent = [role for role in roles if role not in self.columns]
        for column in self.others:
            check_spelling(column.header, absent, self.options)
        if unused := [brief(column.header) for column in self.others if column.header]:
            log.info(f"{self.path}: these columns are not used: {', '.join(unused[:20])}")

    def error(self, row: int, role: str, complaint: object) -> InputError:
        """An error about one cell."""
        header = self.columns[role].header if role in self.columns else role
        return InputError(f"line {self.lines[row]}, column {header[:60]}: {complaint}")

    def refuse(self, wrong: Array, complaint: str) -> None:
        """Raise `complaint` about the first row that is `wrong`."""
        if wrong.any():
            raise InputError(f"line {self.lines[int(wrong.argmax())]}: {complaint}")


def marks_of(columns: list[Column], delimiter: str, options: Options) -> frozenset[str]:
    """The decimal marks of a table. A point is one unless semicolons or other cells cast doubt."""
    if options.decimal:
        return frozenset(options.decimal)
    cells = [cell for column in columns for cell in column.bare.cells]
    marks = decimal_marks(cells)
    if not marks and delimiter != ";" and not any("," in cell for cell in cells):
        marks = {"."}
    return frozenset(marks)
