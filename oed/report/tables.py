"""A result in tables: rows of text, the first of which is the header."""

from collections import Counter
from typing import Any

import numpy as np

from oed.report.digits import beside, digits_of, exact, figure
from oed.report.result import Result

Rows = list[list[str]]

FEW = 12  # components that are listed one by one


def printable(text: str) -> str:
    """`text` without what could steer a terminal, or turn the writing around."""
    return "".join(c if c.isprintable() else " " for c in text)


def sensor_columns(result: Result) -> dict[str, list[Any]]:
    """All that is known of each sensor, unrounded. A repeated one has a single row."""
    repeats = Counter(sensor["name"] for sensor in result["sensors"])
    distinct = list({sensor["name"]: sensor for sensor in result["sensors"]}.values())
    columns: dict[str, list[Any]] = {"name": list(repeats)}
    places = [sensor["position"] or () for sensor in distinct]
    for k, axis in enumerate(zip(*places, strict=False)):
        columns["xyz"[k] if len(places[0]) <= 3 else f"x{k + 1}"] = list(axis)
    columns["weight"] = [sensor["weight"] for sensor in distinct]
    if len(distinct) < len(result["sensors"]):
        columns["repeats"] = list(repeats.values())
    if contributions := result.get("contributions"):
        adds: dict[str, Any] = dict.fromkeys(repeats, 0.0)
        for entry in contributions:
            total = adds[entry["name"]]
            adds[entry["name"]] = None if None in (total, entry["adds"]) else total + entry["adds"]
        lost = {entry["name"]: entry["lost_if_it_fails"] for entry in contributions}
        columns |= {"adds": [*adds.values()], "lost_if_it_fails": [*map(lost.get, repeats)]}
    return columns


def sensors(result: Result) -> Rows:
    columns, digits = sensor_columns(result), min(digits_of(result), 3)
    if set(columns["weight"]) <= {1}:
        del columns["weight"]
    if result.get("failures"):  # the first sensors would seem to add nothing, as they are lost
        columns.pop("adds", None)

    def cell(key: str, value: Any) -> str:
        if key in ("adds", "lost_if_it_fails"):
            return figure(value, digits)
        return printable(value) if key == "name" else "" if value is None else exact(value)

    body = zip(*([cell(key, value) for value in columns[key]] for key in columns), strict=True)
    return [[key.replace("_", " ") for key in columns], *map(list, body)]


def scenarios(result: Result) -> Rows:
    digits = digits_of(result)
    rows = [
        [
            printable(entry["name"]),
            f"{entry['probability']:.3g}",
            *(figure(entry[key], digits) for key in ("prior_value", "value")),
        ]
        for entry in result.get("scenarios") or ()
    ]
    return [["scenario", "probability", "value before", "value after"], *rows]


def goal_names(result: Result) -> list[str]:
    names = result.get("goal_names") or range(1, len(result.get("goal_std") or ()) + 1)
    return [printable(str(name)) for name in names]


def goal(result: Result) -> Rows:
    """Empty unless the goal has a few components."""
    if not 0 < len(result.get("goal_std") or ()) <= FEW:
        return []
    mean, before, after = (result.get(key) for key in ("goal_mean", "goal_prior_std", "goal_std"))
    if len(result.get("scenarios") or ()) > 1:  # each has a mean of its own
        mean = None
    return estimates("goal", goal_names(result), mean, before, after, digits_of(result))


def unknowns(result: Result) -> Rows:
    names, means, stds = unknown_columns(result)
    return estimates("unknown", names, means, None, stds)


def unknown_columns(result: Result) -> tuple[list[str], list[Any], list[Any]]:
    """The names, means and stds that an inference gives the unknowns that are no fields."""
    found = result.get("unknowns") or {}
    if not found and result.get("unknown") and result["unknown"]["mean"] != result["goal_mean"]:
        found = {"m": result["unknown"]}
    names, means, stds = list[str](), list[Any](), list[Any]()
    for name, entry in found.items():
        mean = np.ravel(entry["mean"]).tolist()
        names += entry_names(name, len(mean), entry.get("knots"))
        means += mean
        stds += [None] * len(mean) if entry["std"] is None else np.ravel(entry["std"]).tolist()
    return names, means, stds


def entry_names(name: str, count: int, knots: Any = None) -> list[str]:
    if knots is not None:
        return [f"{printable(name)} at {exact(time)}" for time in knots]
    return [printable(name) + f"[{k}]" * (count > 1) for k in range(count)]


def estimates(
    title: str, names: list[str], means: Any, before: Any, after: Any, digits: int = 3
) -> Rows:
    """Means with their standard deviations. A column that is None or undefined is left out."""
    columns = {title: names}
    if _known(means):
        stds = after if _known(after) else [None] * len(names)
        columns["mean"] = [beside(*pair) for pair in zip(means, stds, strict=True)]
    for heading, values in (("std before", before), ("std after", after)):
        if _known(values):
            columns[heading] = [figure(value, min(digits, 3)) for value in values]
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def _known(values: Any) -> bool:
    return values is not None and bool(np.isfinite(np.array(values, float)).any())


def comparison(result: Result) -> Rows:
    """This design beside simpler ones."""
    if not result.get("random") or result["value"] is None:
        return []
    random = sorted(np.inf if value is None else value for value in result["random"])
    values = {"this one": result["value"]}
    if result.get("greedy_value") is not None and result["method"] != "greedy":
        values["chosen greedily"] = result["greedy_value"]
    if result.get("even") is not None:
        values["evenly spread"] = result["even"]
    values[f"best of {len(random)} random ones"] = random[0]
    values["typical random one (median)"] = random[len(random) // 2]
    digits = digits_of(result)
    return [["design", "value"], *([name, figure(v, digits)] for name, v in values.items())]


def aligned(rows: Rows, most: int = 25) -> list[str]:
    """The header and the first `most` rows, as lines of text."""
    shown = rows[: most + 1]
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    lines = [
        "".join(f"  {cell:{'>' if k else '<'}{widths[k]}}" for k, cell in enumerate(row))
        for row in shown
    ]
    return lines + [f"  and {len(rows) - len(shown)} more"] * (len(rows) > len(shown))
