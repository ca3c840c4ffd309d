"""A result in words and tables, for the terminal and for the report."""

from pathlib import Path
from typing import Any

Result = dict[str, Any]
Rows = list[list[str]]

CRITERIA = {"A": "total variance of the goal (A)", "D": "log determinant (D)"}


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)


def figure(value: float | None, digits: int = 6) -> str:
    return "undefined" if value is None else f"{value:.{digits}g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def answer(result: Result) -> str:
    value, before = result["value"], result["prior_value"]
    subject = counted(len(result["sensors"]), "sensor")
    if result["command"] == "infer":
        subject = counted(len(result["residuals"]), "reading")
    text = f"With {subject}, the {CRITERIA[result['criterion']]} is {figure(value)}"
    if value is None:
        return text + ", for want of a prior."
    if before is None:
        return text + "."
    if result["criterion"] == "D":
        return f"{text}: an expected information gain of {(before - value) / 2:.4g} nats."
    share = f", {100 * value / before:.3g}% of" if before else ", against"
    return f"{text}{share} the {figure(before)} without {'it' if subject[:2] == '1 ' else 'them'}."


def certainty(result: Result) -> list[str]:
    """How far the answer can be trusted."""
    lines, bound, objective = [], result["bound"], result["objective"]
    if objective != result["value"]:
        lines.append(f"With the penalty on their weights, the objective is {figure(objective, 8)}.")
    if result["proven"]:
        lines.append("This design is proven best: no allowed design is better.")
    elif bound is not None:
        rivals = (
            "design on the mesh's nodes" if result["bound_scope"] == "nodes" else "allowed design"
        )
        gap = f", a gap of {100 * (objective - bound) / abs(objective):.2g}%" if objective else ""
        basis = ", by a random estimate of the error" * (result["bound_scope"] == "estimated")
        lines.append(f"Not proven best: no {rivals} is below {figure(bound)}{gap}{basis}.")
    elif result["command"] == "design":
        lines.append("Not proven best: this method gives no bound. The method auto does.")
    if "value_error" in result:
        error = figure(result["value_error"], 2)
        lines.append(f"The model of rank {result['rank']} has an estimated error of {error} here.")
    if "trace_error" in result:
        lines.append(
            "The prior's trace is an estimate, with a standard error of "
            f"{result['trace_error']:.2g}. It shifts all designs alike."
        )
    if result.get("freedom"):
        lines.append(
            f"The fit has a chi-square of {result['chi_square']:.4g}, where about "
            f"{result['freedom']} is expected."
        )
    if result["method"] == "gauss-newton":
        lines.append("Uncertainties are those of the model linearised at the best fit.")
    if result.get("std_error"):
        lines.append(f"The unknown's std is estimated, to about {result['std_error']:.0%}.")
    return lines


def sensor_table(result: Result) -> Rows:
    sensors = result["sensors"]
    worth = {entry["name"]: entry for entry in result.get("contributions", [])}
    weighted = any(sensor["weight"] != 1 for sensor in sensors)
    axes = list("xyz"[: len(sensors[0]["position"])]) if sensors else []
    rows = [["name", *axes, *["weight"] * weighted, *["adds", "lost if it fails"] * bool(worth)]]
    for sensor in sensors:
        row = [printable(sensor["name"])]
        row += [figure(x, 10 if abs(x) > 1e4 else 6) for x in sensor["position"]]
        row += [figure(sensor["weight"])] * weighted
        if worth:
            row += [figure(worth[sensor["name"]][key], 3) for key in ("adds", "lost_if_it_fails")]
        rows.append(row)
    return rows


def goal_table(result: Result) -> Rows:
    """Empty unless the goal has a few components."""
    if not 0 < len(result.get("goal_std") or ()) <= 12:
        return []
    titles = {"goal_mean": "mean", "goal_prior_std": "std before", "goal_std": "std after"}
    return _by_component("goal", {titles[key]: result.get(key) for key in titles}, "{}", 1)


def unknown_table(result: Result) -> Rows:
    unknown = result.get("unknown")
    if not unknown or unknown["mean"] == result["goal_mean"]:
        return []
    return _by_component("unknown", {key: unknown[key] for key in ("mean", "std")}, "m[{}]", 0)


def _by_component(title: str, columns: dict[str, Any], label: str, first: int) -> Rows:
    columns = {k: v for k, v in columns.items() if v and any(x is not None for x in v)}
    rows = enumerate(zip(*columns.values(), strict=True), first)
    return [[title, *columns], *([label.format(k), *map(figure, row)] for k, row in rows)]


def _aligned(rows: Rows, most: int = 25) -> list[str]:
    if len(rows) < 2:
        return []
    widths = [max(map(len, column)) for column in zip(*rows[: most + 1], strict=True)]
    lines = [
        "  "
        + "  ".join(
            (c.rjust if k else c.ljust)(w) for k, (c, w) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows[: most + 1]
    ]
    return ["", *lines, *[f"  and {len(rows) - 1 - most} more"] * (len(rows) > most + 1)]


def how(result: Result) -> str:
    solves = counted(result["solves"], "solve")
    return f"Route {result['route']}, method {result['method']}, {solves}."


def summary(result: Result, folder: Path, files: list[str]) -> str:
    sensors = [] if result["command"] == "infer" else sensor_table(result)
    tables = [
        line
        for rows in (sensors, goal_table(result), unknown_table(result))
        for line in _aligned(rows)
    ]
    lines = [answer(result), *certainty(result), *tables, "", how(result)]
    return "\n".join([*lines, f"Wrote {', '.join(files)} in {folder}", ""])
