"""Dates and times of day in their usual spellings."""

import re
from datetime import UTC, datetime, timedelta, timezone

from oed.errors import InputError, brief

SPREADSHEET_EPOCH = datetime(1899, 12, 30)
ORDERS = ("day-first", "month-first")

_MONTHS = "january february march april may june july august september october november december"
_CLOCK = r"(?P<hour>\d{1,6}):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?"
_MOMENT = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
    r"(?P<a>\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?(?P<mark>\. ?|[-/ ])"
    r"(?P<b>\d\d?|[a-z]{3,9})(?:st|nd|rd|th)?(?:[.,] ?|[-/ ])(?P<c>\d{1,4})"
    rf"(?:(?:t|,? +|_){_CLOCK} ?(?P<half>[ap]\.?m\.?)?)?"
    r" ?(?P<zone>z|utc|gmt|(?:utc|gmt)?(?P<sign>[+-])(?P<east>\d\d?):?(?P<more>\d\d)?)?"
)
_COMPACT = re.compile(r"([12]\d{3})(\d\d)(\d\d)(?:[t _]?(\d\d):?(\d\d):?(\d\d)?(z?))?")


def _match(cell: str) -> re.Match[str] | None:
    text = cell.lower().replace("\u202f", " ")
    if compact := _COMPACT.fullmatch(text):
        text = "{}-{}-{} {}:{}:{}".format(*compact.groups("00")) + (compact[7] or "")
    return _MOMENT.fullmatch(text)


def is_date(cell: str) -> bool:
    """Whether a cell has the form of a date, perhaps with a time."""
    return not cell.isdigit() and _match(cell) is not None


def clock_seconds(cell: str) -> float | None:
    """The seconds in a cell such as 12:30 or 100:00:05, or None if it has another form."""
    found = re.fullmatch(_CLOCK, cell)
    return None if found is None else _clock(found, int(found["hour"])).total_seconds()


def _clock(found: re.Match[str], hour: int) -> timedelta:
    seconds = float((found["second"] or "0").replace(",", "."))
    return timedelta(hours=hour, minutes=int(found["minute"] or 0), seconds=seconds)


def to_date(cell: str, order: str | None) -> datetime | None:
    """The moment in a cell, or None if there is no such date in this `order` of day and month.

    With no `order`, a date that could be read both ways gives None too.
    """
    found = _match(cell)
    if found is None:
        raise InputError(f"{brief(cell)} is not a date; write it as in 2026-03-01 12:00")
    a, b, c = found["a"], found["b"], found["c"]
    if a.isalpha():
        readings = {(c, a, b)}
    elif len(a) == 4:
        readings = {(a, b, c)}
    elif b.isalpha() or (order is None and "." in found["mark"]):
        readings = {(c, b, a)}
    else:
        both = dict(zip(ORDERS, [(c, b, a), (c, a, b)], strict=True))
        readings = {both[order]} if order else set(both.values())
    moments = {moment for reading in readings if (moment := _moment(found, *reading))}
    return moments.pop() if len(moments) == 1 else None


def _moment(found: re.Match[str], year: str, month: str, day: str) -> datetime | None:
    named = [k for k, name in enumerate(_MONTHS.split(), 1) if name.startswith(month)]
    hour, zone = int(found["hour"] or 0), UTC if found["zone"] else None
    if len(year) not in (2, 4) or hour > (12 if found["half"] else 24):
        return None
    if found["half"]:
        hour = hour % 12 + 12 * found["half"].startswith("p")
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    try:
        if found["sign"]:
            east = timedelta(hours=int(found["east"]), minutes=int(found["more"] or 0))
            zone = timezone(east if found["sign"] == "+" else -east)
        date = datetime(century + int(year), named[0] if named else int(month), int(day))
        return date.replace(tzinfo=zone) + _clock(found, hour)
    except (ValueError, OverflowError):
        return None
