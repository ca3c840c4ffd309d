"""How far a design can be trusted: its worth on a finer mesh, with shorter steps, and elsewhere."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from oed.arrays import Array
from oed.design.evaluation import evaluate
from oed.design.result import Design
from oed.errors import ComputationError, InputError
from oed.progress import WRONG, collecting, log
from oed.study.choosing import Chooser, Scorer, combined, nonlinear_of
from oed.study.job import Job
from oed.study.read.settings import Settings, pick
from oed.study.read.study import Study
from oed.study.reduce.request import Reduced, Request
from oed.study.reduce.scenarios import reduced_models, stored_models
from oed.study.refining import finer_mesh, pinned, seconds_to_reduce, shorter_steps

TOLERANCE = 0.05
QUICK_SECONDS = 5.0
Parts = Mapping[str, Reduced]


@dataclass(frozen=True)
class Finding:
    """The largest relative change that one check found, what changed so, and the cure."""

    change: float | None
    what: str = ""
    cure: str = ""
    same_sensors: bool | None = None
    tolerance: float = TOLERANCE

    @property
    def fails(self) -> bool:
        return self.change is not None and not self.change <= self.tolerance


def verify(
    job: Job, request: Request, method: Chooser | Scorer, design: Design, parts: Parts, depth: str
) -> dict[str, Any]:
    """The key `accuracy` of the result. `depth` is "full", "quick", or "" for no check."""
    findings: dict[str, Finding] = {}
    if depth and design.value is not None:
        budget = math.inf if depth == "full" else max(QUICK_SECONDS, sum(job.seconds.values()) / 2)
        with job.aside("verification") as aside:
            check = _Check(aside, request, method, design, parts)
            findings = check.finer_models(job.world.bcast(budget))
            if depth == "full" and nonlinear_of(request.study.settings) == "linearised":
                findings |= check.linearisation()
    if any(WRONG in warning for warning in job.warnings):
        findings["derivative"] = Finding(
            math.inf, "A derivative does not exist, as the warning says."
        )
    checked = [each for each in findings.values() if each.change is not None]
    verdicts = [each.same_sensors for each in checked if each.same_sensors is not None]
    advice = [
        f"{f.what} {f.cure}".strip() for f in findings.values() if f.fails or f.change is None
    ]
    incomplete = len(checked) < len(findings)
    return {
        **{
            key: findings.get(key, Finding(None)).change
            for key in ("mesh", "time_step", "linearisation")
        },
        "trusted": False
        if any(f.fails for f in checked)
        else None
        if incomplete or not checked
        else True,
        "same_sensors": all(verdicts) if verdicts else None,
        "advice": advice,
    }


class _Check:
    def __init__(
        self, job: Job, request: Request, method: Chooser | Scorer, design: Design, parts: Parts
    ) -> None:
        self.job, self.request, self.method, self.design = job, request, method, design
        self.parts, self.settings = parts, request.study.settings
        self.first = next(iter(parts.values())).stored
        self.study = pinned(request.study, self.first.listings, design)
        self.few = self.study.each(lambda study: replace(study, wanted=self._wanted()))

    def _wanted(self) -> list[str]:
        taken = getattr(self.request.data, "names", None) or getattr(
            self.request.data, "sensors", ()
        )
        return [*self.design.names, *(name for name in taken if isinstance(name, str))]

    def _request(
        self, study: Study, change: Callable[[Settings], Settings] = lambda s: s
    ) -> Request:
        def changed(own: Study) -> Study:
            # A reduced model is needed, and few candidates are best served by the exact route.
            exact = own.wanted is not None or self.request.route == "matrix-free"
            return replace(
                own,
                settings=change(own.settings).changed(solver={"route": "exact"} if exact else {}),
            )

        return Request(study.each(changed), self.request.data, lambda _: None, self._trial, False)

    def _trial(self, reduced: Any, regions: Any) -> Design:
        return evaluate(
            reduced,
            self.design.names,
            self._weights,
            self.design.criterion,
            **pick(self.settings["design"], "repeats"),
        )

    @property
    def _weights(self) -> Array | None:
        return None if (self.design.weights == 1).all() else self.design.weights

    def finer_models(self, seconds: float) -> dict[str, Finding]:
        """All candidates are reduced if time allows, so that a later design needs no solve."""
        if (
            self.request.data is not None
            and {"dynamics_std", "monitor"} & self.settings["inference"].keys()
        ):
            why = "Noisy dynamics and monitors are tied to this mesh and step: no finer check."
            return {"mesh": Finding(None, why)}
        sizes = self.first.discretisation
        assert sizes is not None
        changes = {"mesh": finer_mesh(self.settings, sizes)}
        if self.settings.transient:
            changes["time_step"] = shorter_steps(self.settings)
        plans = []
        for study in (self.study, self.few):
            requests = {kind: self._request(study, each.apply) for kind, each in changes.items()}
            with collecting(speaks=False):
                known = {kind: stored_models(self._job(kind), r) for kind, r in requests.items()}
            cost = sum(
                seconds_to_reduce(part, changes[kind], study.wanted)
                for kind in changes
                for name, part in self.parts.items()
                if name not in known[kind]
            )
            plans.append((cost, requests, known))
        affordable = [plan for plan in plans if plan[0] <= seconds]
        if not affordable:
            return {}
        # A full check wants all the candidates, unless they cost far more than the design's own.
        far_dearer = plans[0][0] > max(20 * plans[1][0], 600) or (
            seconds < math.inf and not plans[1][0]
        )
        _, requests, known = affordable[-1] if far_dearer else affordable[0]
        compare = seconds == math.inf
        return {
            kind: self._finding(kind, changes[kind], requests[kind], known[kind], compare)
            for kind in changes
        }

    def _job(self, kind: str) -> Job:
        return self.job.within(f"verification/{kind}")

    def _finding(
        self, kind: str, change: Any, request: Request, known: Parts, compare: bool
    ) -> Finding:
        if len(known) < len(self.parts):
            log.info(f"checking {change.words}")
        try:
            with collecting(speaks=False):
                finer = reduced_models(self._job(kind), request, known)
                size, what = self._largest_change(finer)
                same = self._still_wins(kind, change, request, finer) if compare else None
        except (InputError, ComputationError) as error:
            return Finding(None, f"No check was possible {change.words}: {error}.")
        what = f"{change.words[0].upper()}{change.words[1:]}, {what}."
        return Finding(size, what, change.cure(size / TOLERANCE), same)

    def _coarse(self) -> list[Any]:
        """The models as they were solved, with the design's sensors among their candidates."""
        if self.design.indices is not None and self.request.route != "matrix-free":
            return [part.model for part in self.parts.values()]
        job, request = self._job("same"), self._request(self.few)
        return [
            part.model
            for part in reduced_models(job, request, stored_models(job, request)).values()
        ]

    def _value(self, models: list[Any]) -> float | None:
        options = pick(self.settings["design"], "over", "failures", "repeats")
        model, design = combined(self.request.study, models), self.design
        return evaluate(model, design.names, self._weights, design.criterion, **options).value

    def _largest_change(self, finer: Parts) -> tuple[float, str]:
        coarse, fine = self._coarse(), [part.model for part in finer.values()]
        before, after = self._value(coarse), self._value(fine)
        changes = [
            (
                relative_change(before, after, self.design.criterion, coarse[0].has_prior),
                "the value moves by {:.0%}",
            )
        ]
        for pair in zip(coarse, fine, strict=True):
            variance, mean = _goal_changes(*pair, list(dict.fromkeys(self.design.names)))
            changes.append((variance, "the goal's prior variance moves by {:.0%}"))
            changes.append((mean, "the goal's mean moves by {:.0%} of its standard deviation"))
        size, words = max(changes)
        return min(size, 1e6), words.format(min(size, 1e6))

    def _still_wins(self, kind: str, change: Any, request: Request, finer: Parts) -> bool | None:
        """Whether the problem's own design on the finer model is no better than this one."""
        if isinstance(self.method, Scorer) or nonlinear_of(self.settings) != "linearised":
            return None
        ours = self._value([part.model for part in finer.values()])
        if self.request.study.free:
            job, request = (
                self._job(f"{kind}-anywhere"),
                self._request(self.request.study, change.apply),
            )
            request = replace(request, trial=Chooser(request.study, job.world).trial)
            finer = reduced_models(job, request, stored_models(job, request))
        elif request.study.wanted is not None:
            return None
        model = combined(request.study, [part.model for part in finer.values()])
        regions = [region.cells for region in next(iter(finer.values())).stored.regions]
        best = Chooser(request.study, self.job.world)(model, regions)
        if ours is None or best.objective is None or self.design.objective is None:
            return None
        penalty = self.design.objective - (self.design.value or 0.0)
        slack = 1e-7 if self.method.kind == "subset" else 1e-3
        return bool(ours + penalty <= best.objective + slack * abs(best.objective))

    def linearisation(self) -> dict[str, Finding]:
        if all(getattr(part.model, "affine", False) for part in self.parts.values()):
            return {}
        from oed.study.nonlinear import TOLERANCE as tolerance
        from oed.study.nonlinear import linearisation_error

        try:
            with collecting(speaks=False):
                size, what = linearisation_error(self.job, self._request(self.few), self._trial)
        except (InputError, ComputationError) as error:
            return {"linearisation": Finding(None, f"The linearisation was not checked: {error}.")}
        cure = 'Set design.nonlinear = "averaged" or, for a few unknowns, "sampled".'
        return {"linearisation": Finding(size, what, cure, tolerance=tolerance)}


def relative_change(
    before: float | None, after: float | None, criterion: str, has_prior: bool
) -> float:
    """With no prior, the zero of criterion D is a matter of units, so it is no scale."""
    if before is None or after is None:
        return 0.0 if before == after else math.inf
    least = 1.0 if criterion == "D" and not has_prior else 1e-300
    return abs(after - before) / max(min(abs(before), abs(after)), least)


def _goal_changes(coarse: Any, fine: Any, sensors: Any) -> tuple[float, float]:
    """Of the prior variance, relatively; and of the mean, in standard deviations."""
    # With no prior, the spread that the sensors leave is the only scale.
    old, new = (evaluate(model, [] if model.has_prior else sensors) for model in (coarse, fine))
    if old.goal_std is None or new.goal_std is None or old.goal_std.shape != new.goal_std.shape:
        return relative_change(old.value, new.value, "A", True), 0.0
    weights = coarse.target.weights
    weights = np.ones(len(old.goal_std)) if weights is None else weights
    moved = np.abs(fine.goal_mean() - coarse.goal_mean())
    rounding = 1e-9 * np.abs(coarse.goal_mean())
    squares = np.square(
        weights * np.array([old.goal_std, new.goal_std, np.maximum(moved - rounding, 0)])
    )
    squares = np.nan_to_num(squares)
    if coarse.target.kind == "points":  # they share a unit, and some may lie where nothing varies
        squares = squares.sum(axis=1, keepdims=True)
    scale = np.maximum(squares[:2].min(axis=0), 1e-20 * squares[:2].max() + 1e-300)
    return float((np.abs(squares[1] - squares[0]) / scale).max()), float(
        np.sqrt(squares[2] / scale).max()
    )
