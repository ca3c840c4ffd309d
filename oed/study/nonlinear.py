"""Designs that rest on draws of the unknown, and how much one linearisation misleads."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import oed
from oed import limits
from oed.arrays import Array, gram_factor
from oed.candidates import Readings
from oed.design import sampled
from oed.design.effort import Deadline
from oed.design.reduced import ReducedModel, Target
from oed.design.result import Design
from oed.design.scenarios import Scenarios
from oed.errors import InputError, at
from oed.observations.functionals import Jacobian
from oed.parallel import from_first
from oed.problem import Observations, Problem
from oed.reduction.draws import FEW_UNKNOWNS, at_each, even_normals, prior_draws, reduced_at
from oed.reduction.groups import Groups
from oed.study.choosing import Chooser, Scorer, combined, nonlinear_of
from oed.study.job import Job
from oed.study.reduce.compute import prepare
from oed.study.reduce.request import Reduced, Request
from oed.study.reduce.scenarios import cases, in_scenario

SAMPLES = {"averaged": 32, "sampled": 2000}
TOLERANCE, CHECKING_DRAWS = 0.25, 16
_EVEN_NOISE = 6


@dataclass(frozen=True, eq=False)
class _Case:
    """One scenario, built on each group of ranks."""

    problem: Problem
    groups: Groups
    readings: Readings | None
    taken: Observations | None

    @classmethod
    def of(cls, job: Job, request: Request) -> "_Case":
        built, workers = prepare(job, request.study, by_columns=False)
        built.settle()
        problem = built.problem
        readings = request.readings(problem.candidates, built.domain.plane)
        return cls(problem, workers.groups, readings, problem.take(readings) if readings else None)

    def draws(self, count: int, *seed: int) -> Callable[[int], Array]:
        """Of the prior or, after readings, of the posterior."""
        if self.readings is None:
            return prior_draws(self.problem, count, *seed)
        number = int(np.random.default_rng(seed).integers(2**31))
        found = oed.infer(
            self.problem, self.readings, samples=count, seed=number, groups=self.groups
        )
        assert found.samples is not None
        return found.samples[:, self.problem.model.unknown.ids].__getitem__

    def models(self, count: int, *seed: int) -> tuple[list[ReducedModel], int]:
        draw = self.draws(count, *seed)
        found, failed = at_each(
            self.groups, count, lambda k: reduced_at(self.problem, self.taken, draw(k), self.groups)
        )
        return list(found.values()), failed

    def runs(self, count: int, *seed: int) -> tuple[sampled.Runs, int]:
        problem, size = self.problem, self.problem.factor.latent.size
        if size > FEW_UNKNOWNS:
            raise InputError(
                f'nonlinear = "sampled" is for up to {FEW_UNKNOWNS} unknown numbers, and there are '
                f'{size:,}; use "averaged", or cut a field to a few prior modes'
            )
        limits.must_fit("the runs", 32.0 * count * problem.schedule.size, "use fewer samples")
        normals = even_normals(count, size + _EVEN_NOISE, *seed)
        draw = prior_draws(problem, count, normals=normals)
        found, failed = at_each(self.groups, count, lambda k: self._run(draw(k)))
        readings, goal, fits = (np.array(column) for column in zip(*found.values(), strict=True))
        if problem.prediction.kind == "field":
            goal = normals[list(found), :size] @ self._norm_factor().T
        scales = problem.goal.weights
        scales = np.broadcast_to(
            1.0 if scales is None else np.asarray(scales, float), goal.shape[1]
        )
        rows, target = (
            (readings - readings.mean(axis=0)).T,
            Target("integrals", np.zeros((1, len(goal)))),
        )
        model = ReducedModel.of_rows(
            rows, readings.mean(axis=0), problem.schedule, target, problem.candidates
        )
        return sampled.Runs(model, goal, scales, normals[list(found), size:], fits), failed

    def _run(self, unknown: Array) -> tuple[Array, Array, float]:
        """The readings, the goal, and the log likelihood of any past readings."""
        fit = 0.0
        if (taken := self.taken) is not None:
            with self.problem.model.linearize(unknown, taken.steps) as solution:
                misfit = Jacobian(solution, taken.sets).values()[taken.places] - taken.values
            fit = -float(np.sum(taken.noise.whiten(misfit) ** 2)) / 2
        return (*self.problem.outputs(unknown), fit)

    def _norm_factor(self) -> Array:
        """R such that |R z| is the norm of a field as the goal."""
        factor = self.problem.factor
        columns = factor.root(factor.latent.units(np.arange(factor.latent.size)))
        return gram_factor(factor.unknown.comm.allreduce(columns.T @ factor.goal_norm(columns)))


def _cases(job: Job, request: Request) -> tuple[dict[str, _Case], Array]:
    settings = request.study.settings
    if request.data is not None and settings["inference"].keys() - {"samples"}:
        raise InputError("draws come from the plain posterior; drop the keys of [inference]")
    built = {name: in_scenario(name, _Case.of, *case) for name, case in cases(job, request).items()}
    return built, np.array([share for share, _ in request.study.scenarios.values()] or [1.0])


def over_draws(
    job: Job, request: Request, method: Chooser | Scorer, parts: Mapping[str, Reduced]
) -> tuple[Design, Any, dict[str, Any]]:
    """The design, the model to show with it, and further keys of the result.

    One set of draws chooses the design, and another gives its value: the first would flatter it.
    """
    settings, table = request.study.settings, request.study.settings["design"]
    nonlinear, seed = nonlinear_of(settings), table.get("seed", 0)
    count, failures = table.get("samples", SAMPLES[nonlinear]), list[int]()

    def each(purpose: int) -> list[Any]:
        with job.timing("draws"):
            work = _Case.runs if nonlinear == "sampled" else _Case.models
            found = [work(case, count, seed, purpose) for case in built.values()]
        failures.extend(failed for _, failed in found)
        return [results for results, _ in found]

    with at(settings.path):
        built, shares = _cases(job, request)
        choosing, scoring = each(1) if isinstance(method, Chooser) else None, each(2)
        regions = [region.cells for region in next(iter(parts.values())).stored.regions]
        with job.timing("design"):
            if nonlinear == "averaged":
                design, model, more = _averaged(method, choosing, scoring, shares, regions)
            else:
                model = combined(request.study, [part.model for part in parts.values()])
                design, more = from_first(
                    job.world, lambda: _sampled(method, choosing, scoring, shares, model)
                )
    details = {key: value for key, value in design.details.items() if key != "scenarios"}
    if request.study.scenarios:
        named = zip(built, shares, design.details["scenarios"], strict=True)
        details["scenarios"] = [{"name": n, "probability": p, **values} for n, p, values in named]
    more |= {"nonlinear": nonlinear, "samples": count, "failed_draws": sum(failures)}
    return replace(design, details=details), model, more


def _together(models: list[list[ReducedModel]], shares: Array) -> Scenarios:
    weights = np.concatenate(
        [np.full(len(own), p / len(own)) for own, p in zip(models, shares, strict=True)]
    )
    return Scenarios([model for own in models for model in own], weights)


def _averaged(
    method: Any, choosing: Any, scoring: list[list[ReducedModel]], shares: Array, regions: Any
) -> tuple[Design, Scenarios, dict[str, Any]]:
    model, chosen = _together(scoring, shares), None
    if choosing is None:
        design = method(model, regions)
    elif (chosen := method(_together(choosing, shares), regions)).indices is None:
        from oed.design.positions.place import rescored

        design = rescored(model, chosen)
    else:
        weights = chosen.weights if method.kind == "weights" else None
        design = oed.evaluate(
            model, chosen.names, weights, chosen.criterion, repeats=len(chosen.names) + 1
        )
    if design.value is None:
        raise InputError("the sensors do not determine the goal at every draw; add some")
    ends = np.cumsum([len(own) for own in scoring])[:-1]
    values, before = (
        np.split(np.array([each[key] for each in design.details["scenarios"]]), ends)
        for key in ("value", "prior_value")
    )
    error = float(shares @ [own.std(ddof=1) / np.sqrt(len(own)) for own in values])
    details = {
        "scenarios": [
            {"value": a.mean(), "prior_value": b.mean()}
            for a, b in zip(values, before, strict=True)
        ]
    }
    design = replace(design, details=details, bound=None, bound_scope="estimated")
    if chosen is not None:
        objective = design.value + chosen.objective - chosen.value
        bound = None if chosen.bound is None else min(chosen.bound, objective) - 2 * error
        design = replace(design, method=chosen.method, objective=objective, bound=bound)
    return design, model, {"value_error": error}


def _sampled(
    method: Any, choosing: Any, scoring: list[sampled.Runs], shares: Array, model: Any
) -> tuple[Design, dict[str, Any]]:
    table, candidates, name = method.study.settings["design"], model.candidates, method.criterion
    combining = name, table.get("over", "mean"), table.get("failures", 0)
    objective, bound = sampled.Objective(scoring, shares, *combining), None
    if choosing is None:
        if method.weights is not None:
            raise InputError('nonlinear = "sampled" scores whole sensors; drop the weights')
        chosen = tuple(candidates.find(method.names))
    else:
        chosen, bound = _search(method, sampled.Objective(choosing, shares, *combining))
    found, before, indices = objective.sound(chosen), objective(()), np.array(chosen, int)
    pairs = zip(objective.in_scenarios(chosen), objective.in_scenarios(()), strict=True)
    is_field = Scenarios.of(model).models[0].target.kind == "field"
    design = Design(
        names=tuple(candidates.names[index] for index in chosen),
        positions=candidates.positions[indices],
        weights=np.ones(len(chosen)),
        indices=indices,
        criterion=name,
        method="evaluate" if choosing is None else "sampled",
        value=found.value,
        prior_value=before.value,
        objective=found.value,
        bound=None if bound is None else min(bound, found.value) - 2 * found.error,
        bound_scope="estimated",
        goal_std=None if is_field else np.sqrt(found.variances),
        details={"scenarios": [{"value": a.value, "prior_value": b.value} for a, b in pairs]},
    )
    mean = shares @ np.array([runs.weights @ runs.goal for runs in scoring])
    goal = {"goal_mean": mean, "goal_prior_std": np.sqrt(before.variances)}
    return design, {
        "route": "exact",
        "value_error": found.error,
        **(dict.fromkeys(goal) if is_field else goal),
    }


def _search(method: Chooser, objective: sampled.Objective) -> tuple[tuple[int, ...], float]:
    """The best subset, and an estimate of a value that none is below."""
    table = method.study.settings["design"]
    deadline = Deadline.after(table.get("time_limit", 60.0))
    models = [sampled.regression(runs, method.criterion) for runs in objective.runs]
    options = {k: v for k, v in table.items() if k not in ("kind", "nonlinear", "samples")}
    options["time_limit"] = deadline.left / 5
    start = oed.select(Scenarios(models, objective.probabilities), **options)
    assert start.indices is not None
    rules = method.rules(models[0].candidates)
    chosen, tried_all = sampled.search(objective, rules, [tuple(start.indices.tolist())], deadline)
    if tried_all:
        return chosen, objective(chosen).value
    return chosen, 0.0 if method.criterion == "A" else start.bound or -np.inf


def linearisation_error(
    job: Job, request: Request, score: Callable[[ReducedModel, Any], Design]
) -> tuple[float, str]:
    """The largest relative change from one linearisation to many, and what changes so."""
    changes: list[tuple[Any, str]] = []
    for case in _cases(job, request)[0].values():
        problem, point = case.problem, case.problem.mean
        if not problem.has_prior:
            raise InputError(
                "with no prior, nothing says how far the unknown may be from its value"
            )
        if case.readings is not None:
            point = oed.estimate(problem, case.readings).unknown[problem.model.unknown.ids]
        central = reduced_at(problem, case.taken, point, case.groups)
        models, failed = case.models(CHECKING_DRAWS, 0, 3)
        value, mean = score(central, ()).value, np.mean([score(m, ()).value or 0.0 for m in models])
        size = abs(mean - (value or 0.0)) / max(min(abs(mean), abs(value or 0.0)), 1e-300)
        changes.append((size, f"Over draws of the unknown, the value moves by {size:.0%}."))
        if failed:
            changes.append(
                (1.0, f"The model cannot be solved at {failed} of {CHECKING_DRAWS} draws.")
            )
        if case.readings is None and central.target.kind in ("points", "integrals"):
            changes.append(_curvature_of_goal(case, central))
    return max(changes)


def _curvature_of_goal(case: _Case, central: ReducedModel) -> tuple[float, str]:
    """Opposite draws cancel in a linear goal, so their mean shows how the true mean differs."""
    goal_only, draw = case.problem.varied(readings=None), case.draws(CHECKING_DRAWS, 0, 4)

    def both_ways(number: int) -> Array:
        ends = draw(number), 2 * case.problem.mean - draw(number)
        return np.mean([goal_only.outputs(end)[1] for end in ends], axis=0)

    means: Any = np.mean(list(at_each(case.groups, CHECKING_DRAWS, both_ways)[0].values()), axis=0)
    std: Any = oed.evaluate(
        replace(central, candidates=replace(central.candidates, existing=np.zeros(0, bool))), []
    ).goal_std
    shift = np.maximum(np.abs(means - central.goal_mean()) - 1e-9 * np.abs(means), 0)
    if central.target.kind == "points":
        shift, std = (np.linalg.norm(each, keepdims=True) for each in (shift, std))
    size = min(float((shift / np.maximum(std, 1e-150)).max()), 1e6)
    return size, f"Over draws of the unknown, the goal's mean moves by {size:.0%} of its std."
