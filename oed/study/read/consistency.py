"""The rules that tie one key of a problem file to another."""

import numpy as np

from oed import limits
from oed.errors import InputError, at, brief, suggest
from oed.study.read import mesh
from oed.study.read.settings import Settings, Table, place_of_instrument, which_of

SOURCES = ("file", "points", "grid", "nodes")
_PRIOR_KEYS = {
    "bilaplacian": {"gamma", "delta", "std", "correlation_length", "robin", "modes"},
    "kernel": {"covariance", "modes"},
    "normal": {"std", "covariance", "modes"},
    "uniform": {"low", "high"},
    "none": set(),
}
_GENERAL = {"unknowns": ("unknown", "prior"), "instruments": ("sensors",)}


def check(settings: Settings) -> None:
    for general, (*others, needed) in _GENERAL.items():
        for simple in (*others, needed):
            if settings[general] and simple in settings.tables:
                raise InputError(f"[{general}] takes the place of [{simple}]; keep one of the two")
        if not settings[general] and needed not in settings.tables:
            raise InputError(f"[{needed}] is missing; add it")
    mesh.check(settings)
    _check_names(settings)
    _check_states(settings)
    _check_time(settings)
    for name, table in settings.unknowns.items():
        _check_unknown(settings, name, table)
    for name, table in settings.instruments.items():
        which_of(table, place_of_instrument(name), *SOURCES, needed=False)
        _check_reads(settings, table, place_of_instrument(name))
    _check_goal(settings)
    _check_experiments(settings)
    table = settings["inference"]
    for key in {"every_state", "dynamics_correlation_length"} & table.keys():
        if "dynamics_std" not in table:
            raise InputError(f"inference.{key} needs inference.dynamics_std; add it, or drop {key}")


def _check_names(settings: Settings) -> None:
    """Each name means one thing."""
    owners = {name: f"coefficients.{name}" for name in settings["coefficients"]}
    for table, names in (("states", settings.states), ("unknowns", settings.unknowns)):
        for name in names:
            place = f"{table}.{name}" if settings[table] else f"the {table[:-1]} {name}"
            derived = [f"{name}_t", f"{name}_tt", f"v_{name}"] if table == "states" else []
            for word in [name, *(w for w in derived if w not in settings["coefficients"])]:
                if word in owners:
                    raise InputError(f"{place} and {owners[word]} both bring {word}; rename one")
                owners[word] = place
    for idle in settings["unknowns"].keys() - names_used(settings):
        raise InputError(f"unknowns.{idle} is used nowhere; use it in the model, or drop it")


def names_used(settings: Settings) -> set[str]:
    """The names in the expressions of the model, the priors, the sensors and the goal."""
    model, goal = settings["model"], settings["goal"]
    sources = [model["residual"], goal.get("integrals"), goal.get("reads"), goal.get("unknowns")]
    sources += [entry["value"] for entry in model.get("dirichlet", [])]
    sources += [s.get(key) for s in settings.states.values() for key in ("initial", "initial_rate")]
    sources += [[t.get("value"), t["prior"].get("covariance")] for t in settings.unknowns.values()]
    sources += [table.get("reads") for table in settings.instruments.values()]
    sources += [list(t.get("coefficients", {}).values()) for t in settings["experiments"].values()]
    return settings.uses(sources)


def _check_states(settings: Settings) -> None:
    states, model, used = settings.states, settings["model"], settings.in_residual
    for key in {"degree", "initial", "initial_rate", "guess"} & model.keys():
        if settings["states"]:
            raise InputError(f"model.{key} belongs to each state; give it in [states]")
    for name in settings["states"]:
        if f"v_{name}" not in used and not (len(states) == 1 and "v" in used):
            raise InputError(
                f"states.{name} has no equation: the residual never uses its test function "
                f"v_{name}; add its terms, or drop the state"
            )
        if name not in used and not settings.order_of(name):
            raise InputError(
                f"states.{name} is not in the residual, so nothing determines it; use it"
            )
    for number, entry in enumerate(model.get("dirichlet", []), 1):
        with at(f"model.dirichlet (entry {number})"):
            if "state" not in entry and len(states) > 1:
                raise InputError(
                    f"state is missing; say which is fixed, as in state = {next(iter(states))!r}"
                )
            if (name := entry.get("state", next(iter(states)))) not in states:
                raise InputError(f"there is no state {brief(name)}; {suggest(name, states)}")
            if "component" in entry and not states[name].get("vector"):
                raise InputError(f"the state {name} is no vector, so it has no component; drop it")


def _check_time(settings: Settings) -> None:
    model, rates = settings["model"], " or ".join(f"{name}_t" for name in settings.states)
    for name, state in settings.states.items():
        place, order = settings.place_of_state(name), settings.order_of(name)
        if order and "initial" not in state:
            raise InputError(
                f"{place}.initial is missing, and the residual has {name}_{'t' * order}; add it"
            )
        if "initial" in state and not settings.transient:
            raise InputError(
                f"{place}.initial needs {name}_t in the residual; add that, or drop initial"
            )
        if "initial_rate" in state and order < 2:
            raise InputError(
                f"{place}.initial_rate needs {name}_tt in the residual; add that, or drop it"
            )
        if "guess" in state and order:
            raise InputError(f"{place}.guess is for steady models and states; drop it")
    if not settings.transient:
        for key in {"time_step", "scheme"} & model.keys():
            raise InputError(f"model.{key} needs {rates} in the residual; add that, or drop {key}")
        return
    if "time_step" not in model:
        raise InputError(f"model.time_step is missing, and the residual has {rates}; add it")
    times = [t for table in settings.instruments.values() for t in table.get("times", [])]
    steps = max([*times, settings["goal"].get("time", 0)]) / model["time_step"]
    limits.at_most("time steps", steps, limits.TIME_STEPS, "raise model.time_step")


def _check_unknown(settings: Settings, name: str, table: Table) -> None:
    place, where, prior = (
        settings.place_of_unknown(name),
        settings.place_of_prior(name),
        table["prior"],
    )
    which_of(table, place, "degree", "knots", needed=False)
    if isinstance(vector := table.get("value"), list):
        if "degree" in table or not vector:
            raise InputError(f"{place} is a field with a degree, or a list of values; give one")
        limits.at_most(f"{place}.value", len(vector), limits.VECTOR_UNKNOWNS, "use a field")
    if "knots" in table:
        if not settings.transient:
            raise InputError(f"{place}.knots needs a model that depends on time; drop it")
        if not len(table["knots"]) or (np.diff(table["knots"]) <= 0).any():
            raise InputError(f"{place}.knots must be rising times; sort them, and list each once")
        if isinstance(vector, list) and len(vector) != len(table["knots"]):
            raise InputError(f"{place}.value must be one value or a list of {len(table['knots'])}")
    for key in sorted(prior.keys() - {"kind", *_PRIOR_KEYS[prior["kind"]]}):
        raise InputError(f"{where}.{key} has no meaning for the kind {prior['kind']!r}; drop it")
    if prior["kind"] == "kernel" and isinstance(prior.get("covariance", []), list):
        raise InputError(f"{where}.covariance must be an expression in r, such as exp(-r**2)")
    for key in {"low", "high"} - prior.keys() if prior["kind"] == "uniform" else ():
        raise InputError(f"{where}.{key} is missing; a uniform prior needs low and high")
    if prior["kind"] in ("bilaplacian", "kernel") and not {"degree", "knots"} & table.keys():
        raise InputError(
            f"{where}: a {prior['kind']} prior needs a field; give {place} a degree, or use a "
            "normal prior"
        )


def _check_reads(settings: Settings, table: Table, place: str) -> None:
    if "reads" not in table and len(settings.states) > 1 and "u" not in settings.states:
        example = next(iter(settings.states))
        raise InputError(f'{place}.reads is missing; say what is read, as in reads = "{example}"')


def _check_goal(settings: Settings) -> None:
    goal = settings["goal"]
    source = settings.one_of("goal", "file", "points", "integrals", "unknowns", needed=False)
    at_points = source in ("file", "points")
    if goal.get("average") and not at_points:
        raise InputError("goal.average is a mean over points; give them, or drop it")
    if "reads" in goal and not at_points:
        raise InputError("goal.reads needs points at which to read; give them, or drop it")
    if "time" in goal and source in (None, "unknowns"):
        raise InputError("goal.time needs points or integrals; give them, or drop it")
    if at_points:
        _check_reads(settings, goal, "goal")
    for name in set(goal.get("unknowns", [])) - settings.unknowns.keys():
        raise InputError(
            f"goal.unknowns: there is no unknown {brief(name)}; {suggest(name, settings.unknowns)}"
        )


def _check_experiments(settings: Settings) -> None:
    known = settings["coefficients"]
    of_priors = settings.uses(
        [[t.get("value"), t["prior"].get("covariance")] for t in settings.unknowns.values()]
    )
    for name, experiment in settings["experiments"].items():
        own = experiment.get("coefficients", {})
        for key in own.keys() - known.keys() - settings.uses(list(own.values())):
            raise InputError(
                f"experiments.{name}.coefficients: the file has no coefficient {brief(key)} to "
                f"replace; {suggest(key, known)}"
            )
        for key in own.keys() & of_priors - settings.uses(settings["model"]["residual"]):
            raise InputError(
                f"experiments.{name}.coefficients.{key} belongs to the prior, which all "
                "experiments share; use scenarios for that"
            )
    if settings["experiments"] and "dynamics_std" in settings["inference"]:
        raise InputError(
            "inference.dynamics_std cannot go with experiments, as each would need noise of its "
            "own; drop one of the two"
        )
