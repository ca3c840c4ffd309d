"""The two ways in which a run can fail, and helpers that word the messages."""

import difflib
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """The input is wrong. The message names the place and the cure."""


class ComputationError(RuntimeError):
    """The input is well formed, but a computation on it failed."""


@contextmanager
def at(place: object, within: object = None) -> Iterator[None]:
    """Put `place` in front of the message of any InputError raised inside.

    A wider place that the message starts with already is dropped, if it is named as `within`.
    """
    try:
        yield
    except InputError as error:
        said = str(error).removeprefix(f"{within}: ").removeprefix(f"{place}: ")
        is_named = said.partition(" ")[0].rstrip(":").endswith(f".{place}")  # by its whole key
        raise InputError(said if is_named else f"{place}: {said}") from None


def brief(value: object, width: int = 60) -> str:
    """Quote a user's value, cut short enough for a message."""
    text = repr(value)
    return text if len(text) <= width else text[: width - 3] + "..."


def suggest(word: str, known: Iterable[str]) -> str:
    """Name the nearest known word, or list a few."""
    known = list(known)
    close = difflib.get_close_matches(word[:100].lower(), known[:5000], n=1)
    if close:
        return f"did you mean {close[0]!r}?"
    if not known:
        return "there are none to choose from"
    return "use one of " + ", ".join(known[:16]) + (", ..." if len(known) > 16 else "")


def one_of(name: str, word: str, known: Iterable[str]) -> str:
    known = list(known)
    if word not in known:
        raise InputError(f"{name} cannot be {brief(word)}; {suggest(str(word), known)}")
    return word


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not math.isfinite(value) or value < 0 or (value == 0 and not or_zero):
        wanted = "a finite number, zero or more" if or_zero else "a finite positive number"
        raise InputError(f"{name} must be {wanted}, not {brief(value)}")
    return float(value)


def whole(name: str, value: Any, least: int = 1) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {brief(value)}")
    return int(value)
