"""Numbers with only the digits that mean something."""

import math

from oed.report.result import Result

CHECKS = ("mesh", "time_step", "linearisation")
UNCHECKED_DIGITS, MOST_DIGITS = 4, 6


def figure(value: float | None, digits: int = MOST_DIGITS) -> str:
    """`value` to so many significant digits, without an exponent where it reads well so."""
    if value is None or not math.isfinite(value):
        return "undefined"
    short = float(f"{value:.{digits}g}")
    if not short:
        return "0"
    if 1e-4 <= abs(short) < 10.0 ** max(digits, 4):
        return f"{short:.{max(0, digits - 1 - _exponent(short))}f}"
    return f"{short:.{digits - 1}e}"


def at_most(bound: float, digits: int) -> str:
    """A lower bound, rounded down so that it stays one."""
    if float(text := figure(bound, digits)) <= bound:
        return text
    return figure(bound - 0.5 * 10.0 ** (_exponent(bound) + 1 - digits), digits)


def alike(number: float, value: float, digits: int) -> str:
    """`number` down to the last decimal place that `value` has with so many digits."""
    shift = _exponent(number) - _exponent(value) if number and value else 0
    return figure(number, min(max(digits + shift, 1), UNCHECKED_DIGITS))


def exact(value: float) -> str:
    """A number that was given or chosen, not estimated, such as a coordinate."""
    return f"{value:.{10 if abs(value) > 1e4 else 6}g}"


def percent(share: float) -> str:
    return "under 0.01%" if abs(share) < 1e-4 else f"{float(f'{100 * abs(share):.2g}'):g}%"


def beside(mean: float | None, std: float | None) -> str:
    """A mean, down to the second digit of its standard deviation."""
    if mean is None or not std or not math.isfinite(std) or not math.isfinite(mean):
        return figure(mean, UNCHECKED_DIGITS)
    rounded = round(mean, 1 - _exponent(std))
    return figure(rounded, min(_exponent(rounded) - _exponent(std) + 2, 12)) if rounded else "0"


def digits_of(result: Result) -> int:
    """How many digits of the value mean something: the last is the first that its error moves."""
    value, accuracy = result["value"], result.get("accuracy") or {}
    changes = [abs(accuracy[key]) for key in CHECKS if accuracy.get(key) is not None]
    # A model that has a mesh or time steps is seldom good to four digits.
    most = MOST_DIGITS if changes else UNCHECKED_DIGITS - bool(accuracy)
    if not value:
        return UNCHECKED_DIGITS
    error = sum(changes) * abs(value)
    error += (result.get("value_error") or 0) + (result.get("trace_error") or 0)
    return max(1, min(_exponent(value) - _exponent(error) + 1, most)) if error else most


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)))
