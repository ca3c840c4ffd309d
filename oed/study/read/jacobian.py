"""A problem file that names another simulator's Jacobian. It needs neither DOLFINx nor MPI."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from oed import limits
from oed.arrays import Array, as_points, one_each
from oed.candidates import Candidates, NoiseCorrelation, Readings, Schedule
from oed.design.reduced import ReducedModel
from oed.errors import InputError, at, brief, positive, suggest
from oed.progress import log
from oed.study.read import jacobian_prior, schema, tables
from oed.study.read.checks import (
    Check,
    label,
    list_of,
    not_negative,
    one_or_more,
    points,
    table,
    text,
)
from oed.study.read.readings import read_sheet
from oed.study.read.settings import Settings
from oed.study.read.sites import Sites, read_sites
from oed.tables.matrices import read_matrix
from oed.tables.pest import Control, read_control, read_residuals

_names = list_of(lambda name, value: str(label(name, value)))
TABLES: dict[str, dict[str, Check]] = {
    "model": {"jacobian": text, "array": text, "control": text, "predicted": text, **tables.KEYS},
    "prior": jacobian_prior.KEYS,
    "sensors": {
        "file": text,
        "points": points,
        "noise_std": one_or_more(positive),
        "cost": one_or_more(not_negative),
        "existing": lambda name, v: (
            v if isinstance(v, bool) or v == "weighted" else _names(name, v)
        ),
        "noise_correlation": table({"length": not_negative}),
        **tables.KEYS,
    },
    "goal": {
        "forecasts": _names,
        "unknowns": _names,
        "weights": one_or_more(not_negative),
        "resolution": positive,
    },
    "mesh": {"crs": tables.crs},
    "readings": tables.KEYS,
}
_FOR_A_PDE = (
    "unknown",
    "unknowns",
    "states",
    "coefficients",
    "instruments",
    "experiments",
    "solver",
    "inference",
)


def names_a_jacobian(raw: Mapping[str, Any]) -> bool:
    """Whether the tables of a problem file, as TOML gives them, have `model.jacobian`."""
    models = [keys for name, keys in raw.items() if name.strip().lower() == "model"]
    return any(isinstance(keys, dict) and "jacobian" in map(str.lower, keys) for keys in models)


def jacobian_settings(path: Path, raw: Mapping[str, Any]) -> Settings:
    """Check the tables of such a problem file, which is at `path`."""
    known = TABLES | {"design": schema.TABLES["design"]}
    with at(path):
        for name in (name for name in raw if name.lower() in _FOR_A_PDE):
            raise InputError(f"[{name}] has no meaning beside model.jacobian; drop it")
        checks = {name: table(keys) for name, keys in known.items()}
        settings = Settings(path, table(checks, "model", homes=known)("", dict(raw)))
        settings.one_of("sensors", "file", "points", needed=False)
        jacobian_prior.prior_source(settings)
        if settings["design"].get("kind") == "positions":
            raise InputError(
                'a Jacobian knows its own rows only, not free positions; use design.kind = "subset"'
            )
        if settings["design"].get("nonlinear", "linearised") != "linearised":
            raise InputError(
                "a Jacobian is one linearisation; drop design.nonlinear, and list the Jacobians of "
                "other runs as scenarios"
            )
    return settings


class _Names:
    """Those of a Jacobian's rows or columns. As in PEST, their case need not be matched."""

    def __init__(self, names: list[str], what: str) -> None:
        self.names, self._what = names, what
        self._index = {name.lower(): k for k, name in enumerate(names)}
        self._index |= {name: k for k, name in enumerate(names)}

    def find(self, wanted: Sequence[str]) -> Array:
        found = [self._index.get(name, self._index.get(name.lower(), -1)) for name in wanted]
        if -1 in found:
            name = wanted[found.index(-1)]
            hint = suggest(name, self.names)
            raise InputError(f"the Jacobian has no {self._what} {brief(name)}; {hint}")
        return np.array(found, dtype=int)


@dataclass(frozen=True, eq=False)
class _Case:
    """A Jacobian, with the names of its rows and columns and any control file."""

    settings: Settings
    values: Any
    rows: _Names
    columns: _Names
    control: Control | None


def jacobian_model(settings: Settings, data: Path | None = None) -> ReducedModel:
    """The reduced model of a problem whose `model` is a Jacobian.

    Args:
        settings: the problem, from `jacobian_settings`.
        data: a file of readings that have been taken, by the names of their rows.

    Returns:
        The model, with the goal's weights and with those readings counted.
    """
    with at(settings.path):
        case = _read_case(settings)
        with at("goal"):
            forecasts, goal = _goal(case)
        rows, schedule, candidates = _candidates(case, forecasts)
        root = jacobian_prior.prior_root(settings, case.columns.names, case.control)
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


def _read_case(settings: Settings) -> _Case:
    keys = settings["model"]
    with at("model.jacobian"), at(path := settings.file(keys["jacobian"])):
        matrix = read_matrix(path, tables.options_of(keys, "model"), keys.get("array"))
    control = _control(settings, path)
    shape = matrix.values.shape
    rows, columns = (list(map(str, range(1, count + 1))) for count in shape)
    if control is not None and (matrix.rows is None or matrix.columns is None):
        rows, columns = [*control.noise_std, *control.equations], list(control.parameters)
        if shape[0] not in (len(rows), len(control.noise_std)) or shape[1] != len(columns):
            raise InputError(
                f"the Jacobian has the shape {shape}, but the control file has "
                f"{len(control.noise_std)} observations and {len(columns)} adjustable "
                "parameters; use the two files of one run"
            )
    names = (
        _Names(matrix.rows or rows[: shape[0]], "row"),
        _Names(matrix.columns or columns, "column"),
    )
    return _Case(settings, matrix.values, *names, control)


def _control(settings: Settings, jacobian: Path) -> Control | None:
    """That which is named; or the one beside the Jacobian, if the problem leaves it something."""
    sensors, beside = settings["sensors"], jacobian.with_suffix(".pst")
    path = settings.file(settings["model"]["control"]) if "control" in settings["model"] else None
    needs = {
        "a prior from the bounds": jacobian_prior.prior_source(settings) == "bounds",
        'sensors.existing = "weighted"': sensors.get("existing") == "weighted",
    }
    if path is None and (any(needs.values()) or "noise_std" not in sensors) and beside.is_file():
        log.info(f"{beside} is taken as the control file")
        path = beside
    if path is None:
        for what in filter(needs.get, needs):
            cure = ", or give prior.std" * what.startswith("a prior")
            raise InputError(f"{what} needs a PEST control file; set model.control{cure}")
        return None
    with at("model.control"), at(path):
        return read_control(path)


def _goal(case: _Case) -> tuple[Array, Any]:
    """The rows that are forecasts, and the goal's matrix; None if it is all the parameters."""
    keys = case.settings["goal"]
    names, parameters = keys.get("forecasts", []), case.columns.find(keys.get("unknowns", []))
    if not keys.keys() & {"forecasts", "unknowns"} and case.control and case.control.forecasts:
        names = case.control.forecasts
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


def _offered(case: _Case, forecasts: Array) -> tuple[Array, Sites]:
    """The rows that may be read, and what the problem says of each."""
    settings, control = case.settings, case.control
    keys, is_reading = settings["sensors"], np.ones(len(case.rows.names), dtype=bool)
    is_reading[forecasts] = False
    if is_reading[-1] and _ends_in_a_total(case):
        log.info(f"the row {case.rows.names[-1]} is the sum of the others, and is no candidate")
        is_reading[-1] = False
    if control is not None:
        known = np.array([name.lower() in control.noise_std for name in case.rows.names])
        if (is_reading & ~known).any():
            log.info(f"{(is_reading & ~known).sum()} rows are no observations of the control file")
        is_reading &= known
    if "file" in keys:
        sites = read_sites(settings, keys, "sensors", placed=False)
        assert sites is not None
        with at("sensors.file"), at(sites.place):
            rows = case.rows.find(sites.names)
            if len(set(rows)) < len(rows):
                raise InputError("a row of the Jacobian is listed twice; keep one")
        if left := int(is_reading.sum() - is_reading[rows].sum()):
            log.info(f"{sites.place} does not list {left} rows, which are therefore no candidates")
        return rows[is_reading[rows]], _some(sites, is_reading[rows])
    rows = np.flatnonzero(is_reading)
    places = as_points("sensors.points", keys["points"]) if "points" in keys else None
    if places is not None and len(places) != len(rows):
        raise InputError(f"sensors.points must list {len(rows)}, one for each row but forecasts")
    none, names = np.full(len(rows), np.nan), [case.rows.names[row] for row in rows]
    return rows, Sites(
        "sensors", np.zeros((len(rows), 0)) if places is None else places, names, none, none
    )


def _ends_in_a_total(case: _Case) -> bool:
    if case.rows.names[-1].lower() not in ("total", "sum") or sparse.issparse(case.values):
        return False
    return bool(np.allclose(case.values[:-1].sum(axis=0), case.values[-1], rtol=1e-3, atol=0))


def _some(sites: Sites, kept: Array) -> Sites:
    names, groups = (np.array(each, object)[kept].tolist() for each in (sites.names, sites.groups))
    arrays = {key: getattr(sites, key)[kept] for key in ("points", "noise_std", "costs", "times")}
    return replace(sites, names=names, groups=groups, **arrays)


def _described(case: _Case, rows: Array, sites: Sites) -> tuple[Sites, Array]:
    """The sites with their noise and cost, and which of them exist already."""
    keys, control = case.settings["sensors"], case.control
    names = [case.rows.names[row].lower() for row in rows]
    weighted = np.array([control.noise_std[name] if control else np.nan for name in names])
    given = keys.get("existing", False)
    existing = ~np.isnan(weighted) if given == "weighted" else np.full(len(rows), given is True)
    if isinstance(given, list):
        with at("sensors.existing"):
            listed = case.rows.find([name for name in given if name not in sites.groups])
        existing = np.isin(rows, listed) | np.isin(sites.groups, given)
    noise = weighted
    if "noise_std" in keys:
        stated = one_each("sensors.noise_std", keys["noise_std"], len(rows))
        noise = np.where(existing & ~np.isnan(weighted), weighted, stated)
    noise = np.where(np.isnan(sites.noise_std), noise, sites.noise_std)
    costs = one_each("sensors.cost", keys.get("cost", 1.0), len(rows))
    costs = np.where(np.isnan(sites.costs), costs, sites.costs)
    return replace(sites, noise_std=noise, costs=costs), existing


def _candidates(case: _Case, forecasts: Array) -> tuple[Array, Schedule, Candidates]:
    """The rows that are read, a candidate's together; their schedule; and the candidates."""
    rows, sites = _offered(case, forecasts)
    if not len(rows):
        raise InputError("no row of the Jacobian is left as a candidate; add observations to it")
    sites, existing = _described(case, rows, sites)
    if (silent := np.isnan(sites.noise_std)).any():
        if (
            case.control is None
            or silent.all()
            or existing[silent].any()
            or existing[~silent].all()
        ):
            raise InputError(
                f"sensors.noise_std is missing, and nothing gives the noise of "
                f"{brief(sites.names[silent.argmax()])}; add it"
            )
        log.info(f"{silent.sum()} rows of weight 0 are left out; sensors.noise_std brings them in")
    members: dict[str, list[int]] = {}
    for k in np.flatnonzero(~silent).tolist():
        members.setdefault(sites.groups[k] or sites.names[k], []).append(k)
    order = np.concatenate(list(members.values()))
    first, counts = [own[0] for own in members.values()], [len(own) for own in members.values()]
    if (existing[order] != existing[first].repeat(counts)).any():
        raise InputError("a group has both existing rows and new ones; make them two groups")
    positions = sites.points[first] if sites.points.shape[1] else None
    correlation = NoiseCorrelation(**case.settings["sensors"].get("noise_correlation", {}))
    described = sites.noise_std[first], positions, list(members), sites.costs[first], correlation
    candidates = Candidates.describe(len(first), *described, np.flatnonzero(existing[first]))
    schedule = Schedule(np.cumsum([0, *counts]))
    if any(sites.groups):
        scale = sites.noise_std[order] / sites.noise_std[first].repeat(counts)
        channels = tuple(sites.names[k] for k in order)
        schedule = replace(schedule, channels=channels, noise_scale=scale)
    return rows[order], schedule, candidates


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


def _predicted(case: _Case, rows: Array) -> Array:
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
    names = _Names(list(schedule.channels or owners), "candidate row")
    with at(path):
        probes = sheet.labels["channel"], sheet.labels["probe"], sheet.names
        rows = names.find([next(filter(None, each), "") for each in zip(*probes, strict=True)])
    channels = [names.names[row] for row in rows] if schedule.channels else None
    return Readings(sheet.values, [owners[row] for row in rows], None, sheet.noise_std, channels)
