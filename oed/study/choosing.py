"""The table `design`, as a call of the method that it names."""

from dataclasses import replace
from typing import Any

import numpy as np

import oed
from oed.candidates import Candidates
from oed.design.criteria import WEIGHTS_NEED_INDEPENDENCE
from oed.design.reduced import ReducedModel
from oed.design.result import Design
from oed.design.subset.rules import Rules
from oed.errors import InputError, at, one_of
from oed.geometry.cells import Cells
from oed.parallel import from_first
from oed.study.read.study import Study

_RULES = ("budget", "max_cost", "required", "forbidden", "min_distance")
_KEYS = {
    "subset": (*_RULES, "penalty", "seed"),
    "weights": (
        *("penalty", "total_weight", "forbidden", "merge_distance", "remove_points"),
        *("points_per_step", "max_iterations", "sensitivity", "seed"),
    ),
    "positions": ("budget", "min_distance", "flow", "seed"),
}


class Chooser:
    """Checks the table at once, as far as it can, so that no mistake waits for the PDE solves."""

    def __init__(self, study: Study, world: Any) -> None:
        self._study, self._world = study, world
        self._options = options = dict(study.settings["design"])
        self.kind = kind = options.pop("kind", "subset")
        self.criterion, method = options.get("criterion", "A"), options.get("method", "auto")
        with at(study.settings.path):
            for key in sorted(options.keys() - {"criterion", "method", "time_limit", *_KEYS[kind]}):
                raise InputError(
                    f"a design of the kind {kind!r} cannot honour design.{key}; drop it, or change "
                    "design.kind"
                )
            one_of("design.method", method, self._methods())
            if kind == "weights":
                study.settings.one_of("design", "penalty", "total_weight")
            elif not {"budget", "max_cost"} & options.keys():
                raise InputError("design.budget is missing; give the number of sensors")
            if kind == "subset" and "penalty" in options and method != "l1":
                raise InputError("design.penalty belongs to the method l1 or to weights; drop it")
            relaxed = kind != "subset" or method == "l1"
            if relaxed and study.settings["sensors"].get("noise_correlation", {}).get("length"):
                raise InputError(WEIGHTS_NEED_INDEPENDENCE)
            if study.settings["solver"].get("route") == "matrix-free" and method != "l1":
                raise InputError(
                    "the matrix-free route makes no reduced model, so it serves only evaluate and "
                    'design.method = "l1"; use that, or the route exact or low-rank'
                )

    def _methods(self) -> Any:
        if self.kind == "subset":
            from oed.design.subset.select import METHODS as subset

            return subset
        if self.kind == "weights":
            from oed.design.weights.weigh import METHODS as weights

            return weights
        from oed.design.positions.place import METHODS as positions

        return positions

    def budget(self, candidates: Candidates) -> int | None:
        """Checks the rules against the candidates. The number of sensors, if they fix it."""
        if self.kind == "positions":
            return int(self._options["budget"])
        rules = self.rules(candidates, None if self.kind == "subset" else len(candidates))
        return rules.budget if self.kind == "subset" else None

    def rules(self, candidates: Candidates, count: int | None) -> Rules:
        given: dict[str, Any] = {"budget": count, **self._study.settings.pick("design", *_RULES)}
        with at(self._study.settings.path), at("design"):
            return Rules.of(candidates, **given)

    def rivals(self, reduced: ReducedModel, design: Design, region: Cells | None) -> Rules:
        """The rules for designs on the candidates that are to be compared with `design`."""
        rules = self.rules(reduced.candidates, len(design.names))
        if self.kind != "positions":
            return rules
        from oed.design.positions.region import Region

        assert reduced.nodes is not None
        assert reduced.candidates.positions is not None
        allowed = Region(reduced.nodes.cells, self._study.condition, region)
        return replace(rules, usable=np.array(allowed.holds(reduced.candidates.positions)))

    def __call__(self, model: Any, region: Cells | None) -> Design:
        options = dict(self._options)
        with at(self._study.settings.path), at("design"):
            if self.kind == "subset":
                return oed.select(model, comm=self._world, **options)
            if self.kind == "weights":
                return from_first(self._world, lambda: _weigh(model, options))
            if "flow" in options:
                options["flow"] = oed.Flow(**options["flow"])
            where = region or self._study.condition
            return from_first(self._world, lambda: oed.place(model, where=where, **options))


def _weigh(reduced: ReducedModel, options: dict[str, Any]) -> Design:
    options.pop("seed", None)  # nothing is random here
    wanted = options.pop("sensitivity", False)
    design: Design = oed.weigh(reduced, **options)
    if not wanted:
        return design
    varied = ["penalty" if "penalty" in options else "total_weight", *["prior"] * reduced.has_prior]
    slopes = {name: oed.sensitivity(reduced, design, name)._asdict() for name in varied}
    return replace(design, details=design.details | {"sensitivity": slopes})
