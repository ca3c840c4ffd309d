"""Checks on the value of one key of a problem file, from which the schema is put together."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from oed import limits
from oed.errors import InputError, at, brief, one_of, positive, suggest, whole
from oed.study.read.parser import parse
from oed.text import decoded

# Takes the key's full name and its value, and gives the value as it is to be used.
Check = Callable[[str, Any], Any]


def typed(kind: Any, wanted: str) -> Check:
    def check(name: str, value: Any) -> Any:
        if not isinstance(value, kind) or (isinstance(value, bool) and kind is not bool):
            raise InputError(f"{name} must be {wanted}, not {brief(value)}")
        with at(name):
            return decoded(value) if isinstance(value, str) else value

    return check


text, flag = typed(str, "text in quotes"), typed(bool, "true or false")
label = typed(str | int, "a name or a whole number")


def number(name: str, value: Any) -> float:
    if not math.isfinite(typed(int | float, "a number")(name, value)):
        raise InputError(f"{name} must be a finite number, not {value}")
    return value


def not_negative(name: str, value: Any) -> float:
    return positive(name, value, or_zero=True)


def count(least: int = 1, most: int = 2**62) -> Check:
    def check(name: str, value: Any) -> int:
        limits.at_most(name, whole(name, value, least), most, "lower it")
        return int(value)

    return check


def choice(*words: str) -> Check:
    def check(name: str, value: Any) -> str:
        same = [word for word in words if word.lower() == text(name, value).strip().lower()]
        return one_of(name, same[0] if same else value, words)

    return check


def word(name: str, value: Any) -> str:
    return str(text(name, value)).strip().lower()


def list_of(check: Check) -> Check:
    """A list; a lone item stands for a list of one."""

    def each(name: str, value: Any) -> list[Any]:
        if not isinstance(value, list):
            return [check(name, value)]
        return [check(f"{name} (entry {place})", item) for place, item in enumerate(value, 1)]

    return each


def one_or_more(check: Check) -> Check:
    return lambda name, value: (list_of(check) if isinstance(value, list) else check)(name, value)


def expression(name: str, value: Any) -> Any:
    if not isinstance(value, str):
        return number(name, typed(int | float, "a number or an expression in quotes")(name, value))
    with at(name):
        parse(decoded(value))
    return value


def table(keys: Mapping[str, Check], *needed: str, homes: Mapping[str, Any] | None = None) -> Check:
    def check(name: str, value: Any) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for given, item in typed(dict, "a table")(name, value).items():
            key = given.strip().lower()
            path = f"{name}.{key}".lstrip(".")
            if key not in keys:
                meant = [home for home, known in (homes or {}).items() if key in known]
                hint = f"it belongs in [{meant[0]}]" if meant else suggest(key, keys)
                raise InputError(f"{brief(f'{name}.{given}'.lstrip('.'))} is not a key; {hint}")
            if key in found:
                raise InputError(f"{path} is given twice; keep one")
            found[key] = keys[key](path, item)
        for key in needed:
            if key not in found:
                raise InputError(f"{f'{name}.{key}' if name else f'[{key}]'} is missing; add it")
        return found

    return check


points = list_of(list_of(number))
