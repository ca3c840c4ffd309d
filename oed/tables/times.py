"""The times in a table, in the model's own unit and from its own start."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np

from oed.arrays import Array
from oed.errors import InputError, brief
from oed.progress import log
from oed.tables.dates import ORDERS, SPREADSHEET_EPOCH, clock_seconds, is_date, to_date
from oed.tables.numbers import is_gap, is_number
from oed.tables.table import Table
from oed.tables.units import seconds_in


@dataclass(frozen=True)
class Clock:
    """The moment at which the model's time is 0, and its unit of time. Either may be unknown."""

    start: datetime | None = None
    unit: str | None = None


def read_times(table: Table, clock: Clock) -> Array:
    """The model's time for each row, from the columns `time` and `date`; NaN where it has none."""
    given = {
        r: [c for c in table.columns[r].bare.cells if not is_gap(c)]
        for r in ("time", "date")
        if r in table
    }
    times = given.get("time", [])
    if times and is_number(times[0]):
        return _elapsed(table, clock)
    if not any(given.values()):
        return np.full(len(table), np.nan)
    if "date" not in table and clock_seconds(times[0]) is not None:
        seconds = _on_the_clock(table, clock)
    else:
        role = "time" if times and (is_date(times[0]) or "date" not in table) else "date"
        seconds = _since_start(table, role, _moments(table, role), clock)
    if clock.unit is None:
        raise InputError('the table has dates or clock times; set model.time_unit, such as "h"')
    return _rounded(seconds / (seconds_in(clock.unit) or 1.0))


def _rounded(times: Array) -> Array:
    """So that 18 minutes are the time 0.3 that a user would write."""
    return np.array([float(f"{time:.14g}") for time in times])


def _elapsed(table: Table, clock: Clock) -> Array:
    times, column = table.numbers("time", np.nan), table.columns["time"].bare
    if not column.unit or column.unit in ("-", "1"):
        _refuse_serial_dates(times, clock)
        return times
    if clock.unit is None:
        log.warning(
            f"{table.path}: the times are in {brief(column.unit)}, and are taken as they stand; "
            "set model.time_unit to say that the model counts in that unit, or to convert them"
        )
        return times
    if (size := seconds_in(column.unit)) is None:
        raise InputError(
            f"the unit of the column {brief(column.header)} is not known; use s, min, h or d"
        )
    if size != (own := seconds_in(clock.unit) or 1.0):
        log.info(f"{table.path}: times are converted from {column.unit} to {clock.unit}")
    return _rounded(times * size / own)


def _refuse_serial_dates(times: Array, clock: Clock) -> None:
    if clock.start is not None:
        days = times - (clock.start.replace(tzinfo=None) - SPREADSHEET_EPOCH).days
        if not ((days < 0) | (days > 3660)).any():
            raise InputError(
                "the times are ambiguous, as they may be a spreadsheet's serial dates; call the "
                f"column date if they are, and time ({clock.unit or 's'}) if they are not"
            )


def _on_the_clock(table: Table, clock: Clock) -> Array:
    start = clock.start
    if start is not None and (start.hour or start.minute or start.second):
        raise InputError(
            "the times are ambiguous, as they may be times of day or times since model.start; "
            "add a column date, or give them as numbers"
        )
    seconds = [np.nan if is_gap(cell) else clock_seconds(cell) for cell in table.texts("time")]
    if None in seconds:
        raise table.error(seconds.index(None), "time", "this is no time; write it as in 12:30:00")
    log.info(f"{table.path}: times such as 1:30 are taken as hours and minutes since the start")
    return np.array(seconds)


def _moments(table: Table, role: str) -> list[datetime | None]:
    cells = table.texts(role)
    if role == "date" and "time" in table:
        pairs = zip(cells, table.texts("time"), strict=True)
        cells = [f"{day.removesuffix(' 00:00:00')} {time}".strip() for day, time in pairs]
    if all(is_gap(cell) or (is_number(cell) and len(cell.split(".")[0]) < 8) for cell in cells):
        log.info(f"{table.path}: the dates are taken as a spreadsheet's serial numbers")
        days = table.numbers(role, np.nan)
        table.refuse((days < 10_000) | (days > 100_000), "this is no date; write it as 2026-03-01")
        return [
            None if d != d else SPREADSHEET_EPOCH + timedelta(0, round(86400 * d)) for d in days
        ]
    rows = {cell: row for row, cell in reversed(list(enumerate(cells))) if not is_gap(cell)}
    moments = _in_one_order(table, role, dict(reversed(rows.items())))
    return [moments.get(cell) for cell in cells]


def _in_one_order(table: Table, role: str, rows: dict[str, int]) -> dict[str, datetime | None]:
    """The moment in each cell. One cell may show whether all have the day or the month first."""

    def read(order: str | None) -> dict[str, datetime | None]:
        moments = {}
        for cell, row in rows.items():
            try:
                moments[cell] = to_date(cell, order)
            except InputError as error:
                raise table.error(row, role, error) from None
        return moments

    orders = [table.options.dates] if table.options.dates else ORDERS
    readings = {order: read(order) for order in orders}
    fitting = [order for order, moments in readings.items() if all(moments.values())]
    if len(fitting) == 1:
        if len(orders) > 1:
            log.info(f"{table.path}: the dates are read {fitting[0]}, as some of them must be")
        return readings[fitting[0]]
    best = min(readings.values(), key=lambda moments: list(moments.values()).count(None))
    if all((moments := read(None) if fitting else best).values()):
        return moments
    row, cell = min((rows[cell], cell) for cell, moment in moments.items() if moment is None)
    key = f'set {table.options.place}.dates to "day-first" or "month-first"'
    if fitting:
        raise table.error(row, role, f"{brief(cell)} is ambiguous, as to day and month; {key}")
    raise table.error(row, role, f"{brief(cell)} is no date like the others; correct it, or {key}")


def _since_start(table: Table, role: str, moments: list[datetime | None], clock: Clock) -> Array:
    if (start := clock.start) is None:
        raise InputError(
            f"the column {brief(table.columns[role].header)} has dates; set model.start to the "
            "date and time at which t = 0, as in 2026-03-01T00:00:00, and model.time_unit"
        )
    zones = {moment.tzinfo for moment in moments if moment is not None}
    if table.columns[role].unit.upper() in ("UTC", "GMT") and zones == {None}:
        zones = {UTC}
    if len(zones) > 1 and (start.tzinfo is None or None in zones):
        raise InputError(
            "the times are in several time zones; give every one its zone, and model.start too, "
            "as in 2026-03-01T00:00:00+01:00"
        )
    zone = next(iter(zones)) or start.tzinfo
    if (start.tzinfo is None) != (zones == {None}):
        log.info(f"{table.path}: its times and model.start are taken to be in one time zone")
    start = start.replace(tzinfo=start.tzinfo or zone)
    return np.array(
        [
            np.nan if m is None else (m.replace(tzinfo=m.tzinfo or zone) - start).total_seconds()
            for m in moments
        ]
    )
