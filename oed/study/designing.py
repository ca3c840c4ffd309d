"""`oed design` and `oed evaluate`."""

from dataclasses import replace
from typing import Any

from oed.candidates import Candidates
from oed.design import evaluation
from oed.design.reduced import ReducedModel
from oed.design.result import Design, meets
from oed.design.subset.rules import Rules
from oed.errors import InputError, at, positive
from oed.geometry.cells import Cells
from oed.parallel import from_first
from oed.progress import log
from oed.study import store
from oed.study.choosing import Chooser
from oed.study.outcome import Judge, Outcome
from oed.study.publishing import publish_design
from oed.study.read.settings import fingerprint
from oed.study.read.sites import describe_sensors, read_choice
from oed.study.run import Run, command


@command
def design(run: Run) -> str:
    return _judged(run, Chooser(run.study, run.world))


@command
def evaluate(run: Run) -> str:
    scorer = _Scorer(run)
    run.study = replace(run.study, wanted=[*scorer.names, *(run.sheet.names if run.sheet else [])])
    return _judged(run, scorer)


class _Scorer:
    def __init__(self, run: Run) -> None:
        self.kind, self.criterion = "subset", run.settings["design"].get("criterion", "A")
        self._path, choice = run.settings.path, read_choice(run.options.sensors)
        self.names, self._weights = choice.names, choice.weights
        if run.study.free and choice.points is not None:
            raise InputError(
                "--sensors: the problem lists no candidates; set sensors.file to the file"
            )
        if run.options.weights is not None:
            try:
                self._weights = [float(part) for part in run.options.weights.split(",")]
            except ValueError:
                raise InputError("--weights must be numbers, as in 1,2.5,1") from None
        table = run.settings["design"]
        weighed = table.get("kind") == "weights"
        self._penalty = positive(
            "design.penalty", table.get("penalty", 0) if weighed else 0, or_zero=True
        )
        if self._weights is not None or weighed:
            self.kind = "weights"

    def budget(self, candidates: Candidates) -> None:
        with at(f"{self._path}: --sensors"):
            evaluation.checked(candidates, self.names, self._weights)

    def rivals(self, reduced: ReducedModel, design: Design, region: Cells | None) -> Rules:
        return Rules.of(reduced.candidates, len(design.names))

    def __call__(self, model: Any, region: Cells | None) -> Design:
        with at(self._path):
            design = evaluation.evaluate(model, self.names, self._weights, self.criterion)
        if design.value is None:
            return design
        return replace(design, objective=design.value + self._penalty * design.weights.sum())


def _judged(run: Run, judge: Judge) -> str:
    data_key = run.key
    if run.sheet is not None:
        sites, noise = (
            run.study.sensors,
            run.settings.pick("sensors", "noise_std", "noise_correlation"),
        )
        inputs = [run.sheet.path, noise, sites and [sites.names, sites.noise_std]]
        inputs += [run.settings["inference"], run.monitored and run.settings["design"].get("seed")]
        data_key = from_first(run.world, lambda: fingerprint(run.key, inputs))
    run.claim_folder()
    outcome = _reused(run, judge, data_key)
    if outcome is None:
        from oed.study.reducing import compute

        outcome = compute(run, judge, data_key)
    return publish_design(run, judge, outcome)


def _reused(run: Run, judge: Judge, data_key: str) -> Outcome | None:
    """The outcome on the stored model, if that is for these inputs and accurate enough."""
    route = run.settings["solver"].get("route", "auto")
    key, stored = from_first(run.world, lambda: store.read(run.folder, data_key, run.key))
    if stored is None or route not in ("auto", stored.reduced.route):
        return None
    with at(run.settings.path):
        described = describe_sensors(run.settings, run.study.sensors, stored.kept)
        candidates = Candidates.describe(len(stored.kept), positions=stored.positions, **described)
        reduced, goal = stored.with_candidates(candidates), run.settings["goal"]
        if not run.monitored:
            with at("goal"):
                target = reduced.target.weighted(goal.get("weights"), goal.get("resolution"))
            reduced = replace(reduced, target=target)
    readings = run.readings(candidates, tuple(stored.plane))
    if readings is not None and key != data_key:
        if reduced.route != "exact" or not run.can_add(readings, reduced):
            return None
        reduced = reduced.given(readings)
    judge.budget(candidates)
    with run.timing("design"):
        chosen = judge(reduced, stored.scene.region)
    if chosen.error and not meets(chosen, run.tolerance):
        log.info("the stored low-rank model does not meet the tolerance for this design")
        return None
    log.info(f"reused {run.folder / store.NAME}")
    path = run.folder / store.NAME
    return Outcome(reduced, stored.scene, stored.point, stored.prior_variance, path, chosen)
