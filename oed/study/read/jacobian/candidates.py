"""Which rows of a Jacobian are candidates, with their noise, costs, groups and places."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from oed.arrays import Array, as_points, one_each
from oed.candidates import Candidates, NoiseCorrelation, Schedule
from oed.errors import InputError, at, brief
from oed.progress import log
from oed.study.read.jacobian.case import Case
from oed.study.read.sites import Sites, read_sites


def _offered(case: Case, forecasts: Array) -> tuple[Array, Sites]:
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


def _ends_in_a_total(case: Case) -> bool:
    if case.rows.names[-1].lower() not in ("total", "sum") or sparse.issparse(case.values):
        return False
    return bool(np.allclose(case.values[:-1].sum(axis=0), case.values[-1], rtol=1e-3, atol=0))


def _some(sites: Sites, kept: Array) -> Sites:
    names, groups = (np.array(each, object)[kept].tolist() for each in (sites.names, sites.groups))
    arrays = {key: getattr(sites, key)[kept] for key in ("points", "noise_std", "costs", "times")}
    return replace(sites, names=names, groups=groups, **arrays)


def _described(case: Case, rows: Array, sites: Sites) -> tuple[Sites, Array]:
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


def candidates_of(case: Case, forecasts: Array) -> tuple[Array, Schedule, Candidates]:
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
