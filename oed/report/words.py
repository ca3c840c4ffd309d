"""A result in sentences, for the terminal and for the report."""

from collections.abc import Iterator
from pathlib import Path

from oed.report import tables
from oed.report.digits import alike, at_most, digits_of, figure, percent
from oed.report.result import Result
from oed.report.tables import printable

CRITERIA = {"A": "total variance of the goal (A)", "D": "log determinant (D)"}
_REFINEMENTS = {
    "mesh": "with a finer mesh",
    "time_step": "with shorter time steps",
    "linearisation": "away from the point of linearisation",
}


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listed(items: list[str]) -> str:
    return " and ".join([", ".join(items[:-1]), items[-1]] if len(items) > 1 else items)


def answer(result: Result) -> str:
    """The value, and how it compares with measuring nothing new."""
    value, before, digits = result["value"], result["prior_value"], digits_of(result)
    count, noun = len(result["sensors"]), "sensor"
    if result["command"] == "infer":
        count, noun = len(result["residuals"]), "reading"
    subject = counted(count, noun)
    if result.get("existing"):
        subject += f" beside the {len(result['existing']):,} already there"
    quantity = CRITERIA[result["criterion"]]
    if result.get("nonlinear") == "sampled" and result["criterion"] == "D":
        quantity = "criterion D"
    text = f"With {subject}, the {quantity}{_conditions(result)} is {figure(value, digits)}"
    if value is None:
        return text + ", for want of a prior."
    if before is None:
        return text + "."
    if result["criterion"] == "D":
        gain = alike((before - value) / 2, value, digits)
        return f"{text}: an expected information gain of {gain} nats."
    share = f", {figure(100 * value / before, min(digits, 3))}% of" if before else ", against"
    return f"{text}{share} the {figure(before, digits)} without {'it' if count == 1 else 'them'}."


def _conditions(result: Result) -> str:
    parts, count = [], len(_scenarios(result))
    if count > 1:
        worst = result.get("over") == "worst"
        parts.append(f"{'in the worst of' if worst else 'on average over'} {count} scenarios")
    if result.get("failures"):
        parts.append(f"after the worst loss of {counted(result['failures'], 'sensor')}")
    return "".join(f", {part}" for part in parts) + "," * bool(parts)


def _scenarios(result: Result) -> list[Result]:
    return result.get("scenarios") or []


def where(result: Result) -> str:
    """The sensors by name, if they are few and have names of their own."""
    names = [printable(sensor["name"])[:60] for sensor in result["sensors"]]
    if result["command"] != "design" or result["kind"] != "subset" or not 0 < len(names) <= 12:
        return ""
    times = {name: f" ({names.count(name)} times)" * (names.count(name) > 1) for name in names}
    numbered = f"the candidate{'s' * (len(times) > 1)} " * all(map(str.isdigit, names))
    return f"Measure at {numbered}{listed([name + note for name, note in times.items()])}."


def doubtful(result: Result) -> bool:
    """Whether a check failed, or the run gave a warning."""
    return (result.get("accuracy") or {}).get("trusted") is False or bool(result.get("warnings"))


def trust(result: Result) -> list[str]:
    """How far the answer can be trusted, the gravest first."""
    lines = [*_accuracy(result), *_optimality(result), *_errors(result), *fit(result)]
    return [printable(line) for line in lines if line]


def warnings(result: Result) -> list[str]:
    return [f"Warning: {printable(text)}" for text in result.get("warnings") or ()]


def _warned_wrong(result: Result) -> bool:
    return any("the result is wrong" in text for text in result.get("warnings") or ())


def _wrong(result: Result) -> bool:
    return (result.get("accuracy") or {}).get("trusted") is False or _warned_wrong(result)


def _accuracy(result: Result) -> Iterator[str]:
    if _warned_wrong(result):
        yield "Do not trust these numbers until you have dealt with the warning below."
    if not (accuracy := result.get("accuracy")):
        return
    changes = [
        f"by {percent(accuracy[key]) if abs(accuracy[key]) <= 1 else 'over 100%'} {refinement}"
        for key, refinement in _REFINEMENTS.items()
        if accuracy.get(key) is not None
    ]
    moves = f" The results move {listed(changes)}." * bool(changes)
    if accuracy.get("trusted") is None:
        if not accuracy.get("advice"):
            yield "The model's accuracy was not checked. The command oed verify checks it."
    elif accuracy["trusted"]:
        yield (
            f"The numbers passed their check.{moves}"
            if not _warned_wrong(result)
            else moves.strip()
        )
    else:
        yield f"Do not trust these numbers.{moves}"
    if (same := accuracy.get("same_sensors")) is not None:
        yield f"{'The same sensors still' if same else 'Other sensors'} win on the finer model."
    yield from accuracy.get("advice") or ()


def _optimality(result: Result) -> Iterator[str]:
    bound, objective, digits = result["bound"], result["objective"], digits_of(result)
    if objective != result["value"] and result["kind"] == "weights":
        yield f"With the penalty on their weights, the objective is {figure(objective, digits)}."
    if result["proven"]:
        yield f"This design is proven best {_scope(result)}." + (
            " That proof says nothing of the model's own errors." * _wrong(result)
        )
    elif bound is not None and objective is not None:
        nodes = result["bound_scope"] == "nodes"
        rivals = "design on the mesh's nodes" if nodes else "allowed design"
        gap = f", a gap of {percent((objective - bound) / objective)}" if objective else ""
        basis = ", by a random estimate of the error" * (result["bound_scope"] == "estimated")
        yield f"Not proven best: no {rivals} is below {at_most(bound, digits)}{gap}{basis}."
    elif result["command"] == "design":
        yield "Not proven best: this search gave no bound."


def _scope(result: Result) -> str:
    """What a proof covers."""
    count, failures = len(_scenarios(result)), result.get("failures")
    model = "the discrete model" + ", linearised" * (result.get("linear") is False)
    conditions = f"in these {count} scenarios" if count > 1 else "under the conditions given"
    losses = f"up to {counted(failures, 'sensor')}" if failures else "no sensor"
    return f"among the allowed ones, for {model}, {conditions}, with {losses} lost"


def _errors(result: Result) -> Iterator[str]:
    error = figure(result.get("value_error"), 2)
    if result.get("samples") and result.get("nonlinear") in ("averaged", "sampled"):
        draws = counted(result["samples"], "draw")
        yield f"The value is estimated from {draws}, with a standard error of {error}."
    elif result.get("rank") and (result["value_error"] or 0) > 1e-10 * abs(result["value"] or 0):
        yield f"The model of rank {result['rank']} has an estimated error of {error} here."
    if failed := result.get("failed_draws"):
        count = failed if isinstance(failed, int) else len(failed)
        yield f"The model could not be solved at {counted(count, 'draw')}."
    if result.get("trace_error"):
        yield (
            "The prior's trace is an estimate, with a standard error of "
            f"{figure(result['trace_error'], 2)}. It shifts all designs alike."
        )


def fit(result: Result) -> Iterator[str]:
    if result.get("freedom"):
        yield (
            f"The fit has a chi-square of {figure(result['chi_square'], 3)}, where about "
            f"{result['freedom']} is expected."
        )
    if result["method"] == "gauss-newton":
        yield "Uncertainties are those of the model linearised at the best fit."
    if result.get("std_error"):
        yield f"The unknown's std is estimated, to about {result['std_error']:.0%}."


def how(result: Result) -> str:
    route = f"Route {result['route']}, method" if result.get("route") else "Method"
    solves = f", {counted(result['solves'], 'solve')}" if result.get("solves") is not None else ""
    return f"{route} {result['method']}{solves}."


def summary(result: Result, folder: Path, files: list[str]) -> str:
    """What the command prints."""
    shown = [] if result["command"] == "infer" else [tables.sensors(result)]
    shown += [tables.scenarios(result), tables.goal(result), tables.unknowns(result)]
    lines = [answer(result), *trust(result), *warnings(result)]
    lines += [line for rows in shown if len(rows) > 1 for line in ("", *tables.aligned(rows))]
    return "\n".join([*lines, "", how(result), f"Wrote {', '.join(files)} in {folder}", ""])
