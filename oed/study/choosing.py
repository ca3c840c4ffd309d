"""The table `design`, as a call of the method that it names; or a given design, to be scored."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

import oed
from oed.arrays import finite
from oed.candidates import Candidates
from oed.design import evaluation
from oed.design.criteria import WEIGHTS_NEED_INDEPENDENCE
from oed.design.reduced import ReducedModel
from oed.design.result import Design, meets
from oed.design.subset.rules import Rules
from oed.errors import InputError, at, one_of, positive
from oed.geometry.cells import Cells
from oed.parallel import from_first
from oed.study.read.settings import Settings, pick
from oed.study.read.sites import read_choice
from oed.study.read.study import Study

Regions = Sequence[Cells | None]

_RULES = ("budget", "max_cost", "required", "forbidden", "min_distance", "repeats")
# Free positions are placed on a model this accurate, which then grows around them.
_ROUGH_FOR_POSITIONS = 2e-4
_OF_ALL = ("kind", "criterion", "method", "time_limit", "seed", "over", "nonlinear", "samples")
_KEYS = {
    "subset": (*_RULES, "penalty", "failures"),
    "weights": (
        *("penalty", "total_weight", "forbidden", "merge_distance", "remove_points"),
        *("points_per_step", "max_iterations", "sensitivity", "penalty_power"),
    ),
    "positions": ("budget", "min_distance", "flow"),
}


def nonlinear_of(settings: Settings) -> str:
    return str(settings["design"].get("nonlinear", "linearised")).replace(
        "linearized", "linearised"
    )


class Scorer:
    """Scores a given design, whatever the rules in the table."""

    def __init__(self, study: Study, sensors: Any, weights: Any = None) -> None:
        table, self.study = study.settings["design"], study
        self.criterion, self.names, self.weights = table.get("criterion", "A"), sensors, None
        if isinstance(sensors, str | Path):
            choice = read_choice(str(sensors), study.settings)
            self.names, self.weights = choice.names, choice.weights
            if study.free and choice.points is not None:
                raise InputError(
                    "--sensors: the problem lists no candidates; set sensors.file to the file"
                )
        if weights is not None:
            self.weights = finite("--weights", weights)
        self._repeats = table.get("repeats", 1)
        weighed = table.get("kind") == "weights"
        self.kind = "weights" if weighed or self.weights is not None else "subset"
        self._penalty = positive(
            "design.penalty", table.get("penalty", 0) if weighed else 0, or_zero=True
        )
        _check_combination(study)

    def check(self, candidates: Candidates) -> None:
        with at(f"{self.study.settings.path}: --sensors"):
            evaluation.checked(candidates, self.names, self.weights, self._repeats)

    def forget(self) -> None:
        """Nothing is kept from one model to the next."""

    def trial(self, reduced: ReducedModel, regions: Regions) -> Design:
        return evaluation.evaluate(
            reduced, self.names, self.weights, self.criterion, repeats=self._repeats
        )

    def rivals(self, model: Any, design: Design, regions: Regions) -> Rules:
        return Rules.of(model.candidates, len(design.names), repeats=self._repeats)

    def __call__(self, model: Any, regions: Regions = ()) -> Design:
        table = self.study.settings["design"]
        with at(self.study.settings.path):
            combining = pick(table, "over", "failures", "repeats")
            design = evaluation.evaluate(
                model, self.names, self.weights, self.criterion, **combining
            )
        if design.value is None:
            return design
        cost = self._penalty * design.weights.sum() ** table.get("penalty_power", 1)
        return replace(design, objective=design.value + cost)


class Chooser:
    """Chooses a design. The table is checked at once, so that no slip waits for the PDE solves.

    Args:
        checkpoint: the file in which a search for a subset saves its progress.
    """

    def __init__(self, study: Study, world: Any, checkpoint: Path | None = None) -> None:
        self.study, self._world, self._checkpoint = study, world, checkpoint
        self._table = table = study.settings["design"]
        self.kind, self.criterion = table.get("kind", "subset"), table.get("criterion", "A")
        self._last: tuple[Any, Design] | None = None
        with at(study.settings.path):
            self._check_table(table.get("method", "auto"))
        _check_combination(study)

    def _check_table(self, method: str) -> None:
        settings, table, kind = self.study.settings, self._table, self.kind
        instruments = settings.instruments.values()
        for key in sorted(table.keys() - {*_OF_ALL, *_KEYS[kind]}):
            raise InputError(
                f"a design of the kind {kind!r} cannot honour design.{key}; drop it, or change "
                "design.kind"
            )
        one_of("design.method", method, _methods(kind))
        limited = all("budget" in each or each.get("existing") is True for each in instruments)
        if kind == "weights":
            settings.one_of("design", "penalty", "total_weight")
        elif not ({"budget", "max_cost"} & table.keys() or limited):
            raise InputError("design.budget is missing; give the number of sensors")
        if kind == "subset" and "penalty" in table and method != "l1":
            raise InputError("design.penalty belongs to the method l1 or to weights; drop it")
        correlated = any(each.get("noise_correlation", {}).get("length") for each in instruments)
        if correlated and (kind != "subset" or method == "l1"):
            raise InputError(WEIGHTS_NEED_INDEPENDENCE)
        if settings["solver"].get("route") == "matrix-free" and method != "l1":
            raise InputError(
                "the matrix-free route makes no reduced model, so it serves only evaluate and "
                'design.method = "l1"; use that, or the route exact or low-rank'
            )
        if nonlinear_of(settings) == "sampled" and (kind != "subset" or method != "auto"):
            raise InputError(
                'design.nonlinear = "sampled" scores whole sensors by a search of its own; use '
                'the kind subset with the method auto, or nonlinear = "averaged"'
            )

    def check(self, candidates: Candidates) -> None:
        """Refuse rules that these candidates cannot meet."""
        self._budget(candidates)

    def _budget(self, candidates: Candidates) -> int | None:
        if self.kind == "positions":
            return self._table.get("budget") or sum(k.budget or 0 for k in candidates.instruments)
        rules = self.rules(candidates, None if self.kind == "subset" else len(candidates))
        return rules.budget if self.kind == "subset" else None

    def rules(self, candidates: Candidates, count: int | None = None) -> Rules:
        given: dict[str, Any] = {"budget": count, **pick(self._table, *_RULES)}
        with at(self.study.settings.path), at("design"):
            return Rules.of(candidates, **given)

    def trial(self, reduced: ReducedModel, regions: Regions) -> Design:
        """The design on which a growing low-rank model is tested: a cheap one, then the real."""
        budget, last = self._budget(reduced.candidates), self._last and self._last[1]
        tolerance = self.study.settings["solver"].get("tolerance", 1e-8) / 2
        if self.kind == "positions":
            tolerance = max(tolerance, _ROUGH_FOR_POSITIONS)
            if last is not None:
                return self(reduced, regions)
        cheap = None
        if last is not None and last.indices is not None and budget is not None:
            cheap = evaluation.evaluate(
                reduced, last.indices.tolist(), None, self.criterion, **pick(self._table, "repeats")
            )
        elif budget is not None:
            cheap = evaluation.trial_design(reduced, budget, self.criterion)
        if self.study.scenarios:  # each is reduced by itself, so the real design comes later
            return cheap or evaluation.trial_design(reduced, None, self.criterion)
        return cheap if cheap and not meets(cheap, tolerance) else self(reduced, regions)

    def forget(self) -> None:
        """The next model is another one, not the last one grown."""
        self._last = None

    def _where(self, regions: Regions) -> Any:
        names = self.study.settings.instruments
        found = {n: r or self.study.condition(n) for n, r in zip(names, regions, strict=True)}
        return next(iter(found.values())) if len(set(map(id, found.values()))) == 1 else found

    def rivals(self, model: Any, design: Design, regions: Regions) -> Rules:
        """The rules for designs on the candidates that are to be compared with `design`."""
        candidates = model.candidates
        rules = self.rules(candidates, len(design.names))
        if self.kind != "positions":
            return rules
        from oed.study.build.mesh import holds

        usable, where = rules.usable.copy(), self._where(regions)
        for kind, part in enumerate(where.values() if isinstance(where, dict) else [where]):
            if part is not None:
                own = candidates.instrument == kind
                usable[own] &= holds(part, candidates.positions[own])
        return replace(rules, usable=usable)

    def __call__(self, model: Any, regions: Regions = ()) -> Design:
        mark = getattr(model, "G", model)
        if self._last is None or self._last[0] is not mark:
            with at(self.study.settings.path), at("design"):
                self._last = mark, self._choose(model, regions)
        return self._last[1]

    def _choose(self, model: Any, regions: Regions) -> Design:
        options = {
            k: v for k, v in self._table.items() if k not in ("kind", "nonlinear", "samples")
        }
        if self.kind == "subset":
            design = oed.select(model, comm=self._world, checkpoint=self._checkpoint, **options)
            if design.proven and self._checkpoint is not None and self._world.rank == 0:
                self._checkpoint.unlink(missing_ok=True)
            return design
        if self.kind == "weights":
            return from_first(self._world, lambda: _weigh(model, options))
        if self._last is not None:  # the low-rank model has only grown since
            from oed.design.positions.place import rescored

            return rescored(model, self._last[1])
        if "flow" in options:
            options["flow"] = oed.Flow(**options["flow"])
        options["where"] = self._where(regions)
        return from_first(self._world, lambda: oed.place(model, **options))


def _check_combination(study: Study) -> None:
    """The keys that say how several models make one value."""
    settings, table = study.settings, study.settings["design"]
    nonlinear = nonlinear_of(settings)
    with at(settings.path):
        if "samples" in table and nonlinear == "linearised":
            raise InputError('design.samples needs design.nonlinear = "averaged" or "sampled"')
        if nonlinear == "averaged" and (
            table.get("failures") or (table.get("over") == "worst" and study.scenarios)
        ):
            raise InputError(
                'design.nonlinear = "averaged" is a mean over draws, and a worst case would then '
                'be taken draw by draw; use "sampled" or "linearised" with failures and "worst"'
            )
        if nonlinear != "linearised" and table.get("merge_distance"):
            raise InputError("design.merge_distance is for one linearisation; drop it")
        several = study.scenarios or table.get("failures") or nonlinear != "linearised"
        if several and settings["solver"].get("route") == "matrix-free":
            raise InputError(
                "scenarios, failures and draws compare many designs and models, which needs "
                "reduced ones; use the route exact or low-rank"
            )


def _methods(kind: str) -> Any:
    if kind == "subset":
        from oed.design.subset.select import METHODS as subset

        return subset
    if kind == "weights":
        from oed.design.weights.weigh import METHODS as weights

        return weights
    from oed.design.positions.place import METHODS as positions

    return positions


def _weigh(model: Any, options: dict[str, Any]) -> Design:
    options.pop("seed", None)  # nothing is random here
    wanted = options.pop("sensitivity", False)
    design: Design = oed.weigh(model, **options)
    if not wanted:
        return design
    if not isinstance(model, ReducedModel):
        raise InputError("sensitivity is for one model; drop it, or the scenarios and draws")
    varied = ["penalty" if "penalty" in options else "total_weight", *["prior"] * model.has_prior]
    slopes = {
        name: oed.sensitivity(model, design, name)._asdict()
        if design.indices is not None
        else asdict(oed.position_sensitivity(model, design, name))
        for name in varied
    }
    return replace(design, details=design.details | {"sensitivity": slopes})


def combined(study: Study, models: Sequence[Any]) -> Any:
    """The one model, or all the scenarios' together."""
    if not study.scenarios:
        return models[0]
    probabilities = np.array([probability for probability, _ in study.scenarios.values()])
    with at(study.settings.path), at("scenarios"):
        return oed.Scenarios(models, probabilities, list(study.scenarios))
