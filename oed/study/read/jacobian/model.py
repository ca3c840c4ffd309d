"""From a Jacobian and its prior to a reduced model, and readings of its rows."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from oed import limits
from oed.arrays import Array
from oed.candidates import Readings
from oed.design.reduced import ReducedModel
from oed.errors import InputError, at, brief
from oed.progress import log
from oed.study.read.jacobian import prior
from oed.study.read.jacobian.candidates import candidates_of
from oed.study.read.jacobian.case import Case, Names, read_case
from oed.study.read.readings import read_sheet
from oed.study.read.settings import Settings
from oed.tables.pest import read_residuals


def jacobian_model(settings: Settings, data: Path | None = None) -> ReducedModel:
    """The reduced model of a problem whose `model` is a Jacobian.

    Args:
        settings: the problem, from `jacobian_settings`.
        data: a file of readings that have been taken, by the names of their rows.

    Returns:
        The model, with the goal's weights and with those readings counted.
    """
    with at(settings.path):
        case = read_case(settings)
        with at("goal"):
            forecasts, goal = _goal(case)
        rows, schedule, candidates = candidates_of(case, forecasts)
        root = prior.prior_root(settings, case.columns.names, case.control)
        model = _reduced(case.values[rows], goal, root)
        target = model.target
        predicted = _predicted(case, np.append(rows, forecasts))
        if goal is not None:
            target = replace(
                target, mean=np.pad(predicted[len(rows) :], (0, goal.shape[0] - len(forecasts)))
            )
        with at("goal"):
            target = target.weighted(*map(settings["goal"].get, ("weights", "resolution")))
        parts = model.rows, predicted[: len(rows)], schedule, target, candidates
        model = ReducedModel.of_rows(*parts, has_prior=model.has_prior)
    return model if data is None else model.given(jacobian_readings(settings, model, data))


def _goal(case: Case) -> tuple[Array, Any]:
    """The rows that are forecasts, and the goal's matrix; None if it is all the parameters."""
    keys = case.settings["goal"]
    names, parameters = keys.get("forecasts", []), case.columns.find(keys.get("unknowns", []))
    if not keys.keys() & {"forecasts", "unknowns"} and case.control and case.control.forecasts:
        names = keys["forecasts"] = list(case.control.forecasts)
        log.info(f"the forecasts are those of the control file: {', '.join(names[:20])}")
    forecasts = case.rows.find(names)
    if len(set(forecasts)) < len(forecasts) or len(set(parameters)) < len(parameters):
        raise InputError("a name is listed twice; keep one, and use weights to stress it")
    if not len(forecasts) + len(parameters):
        return forecasts, None
    limits.at_most(
        "components", len(forecasts) + len(parameters), limits.GOAL_COMPONENTS, "use fewer"
    )
    units = sparse.eye_array(case.values.shape[1], format="csr")[parameters]
    return forecasts, sparse.vstack([sparse.csr_array(case.values[forecasts]), units], "csr")


def _reduced(forward: Any, goal: Any, root: Any) -> ReducedModel:
    """With more parameters than rows, z is cut to the directions that some row sees."""
    count = forward.shape[0] + (0 if goal is None else goal.shape[0])
    width = forward.shape[1] if root is None else root.shape[1]
    count += width * (goal is None and root is None)
    limits.must_fit("the Jacobian", 24.0 * count * width, "list fewer rows in sensors.file")
    model = ReducedModel.from_arrays(forward, noise_std=1.0, prior_root=root, goal=goal)
    if goal is None or root is None or width <= count:
        return model
    both = np.linalg.qr(np.vstack([model.rows, model.target.Q]).T, mode="r").T
    rows, Q = np.split(both, [forward.shape[0]])
    return replace(model, G=rows[:, None], target=replace(model.target, Q=Q))


def _predicted(case: Case, rows: Array) -> Array:
    """What the simulator gives for these rows where the Jacobian was taken; by default 0."""
    if "predicted" not in case.settings["model"]:
        return np.zeros(len(rows))
    with at("model.predicted"), at(path := case.settings.file(case.settings["model"]["predicted"])):
        if path.suffix.lower() in (".rei", ".res"):
            known = read_residuals(path)
        else:
            sheet = read_sheet(path, None)
            known = dict(zip(map(str.lower, sheet.names), sheet.values.tolist(), strict=True))
        names = [case.rows.names[row].lower() for row in rows]
        for name in (name for name in names if name not in known):
            raise InputError(f"it has no value for {brief(name)}; add one")
    return np.array([known[name] for name in names])


def jacobian_readings(settings: Settings, model: ReducedModel, path: Path) -> Readings:
    """The readings in a file, each under the name of its row of the Jacobian."""
    sheet, schedule, candidates = read_sheet(path, None, settings), model.schedule, model.candidates
    if "predicted" not in settings["model"]:
        log.warning(
            f"{path}: the readings are taken as departures from the simulator's own results, and "
            "the goal's mean is a departure too; give those results in model.predicted. The design "
            "and the variances do not depend on this"
        )
    owners = [candidates.names[owner] for owner in schedule.owners]
    names = Names(list(schedule.channels or owners), "candidate row")
    with at(path):
        probes = sheet.labels["channel"], sheet.labels["probe"], sheet.names
        rows = names.find([next(filter(None, each), "") for each in zip(*probes, strict=True)])
    channels = [names.names[row] for row in rows] if schedule.channels else None
    return Readings(sheet.values, [owners[row] for row in rows], None, sheet.noise_std, channels)
