"""The state of a search in a file, from which a later search with the same inputs goes on."""

import hashlib
import time
import zipfile
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from oed.design.effort import Team
from oed.design.scenarios import Model, Scenarios
from oed.design.subset.nodes import Node
from oed.design.subset.rules import Rules
from oed.progress import log
from oed.storage import WriteError, replacing

FORMAT = 1
INTERVAL = 2.0  # seconds between saves, unless saving itself takes long
MOST_ENTRIES = 2**26  # of the open nodes; of a larger tree, only the bound is kept


class State(NamedTuple):
    """The best sensors so far and, once a proof has begun, the nodes that are still open."""

    sensors: tuple[int, ...]
    nodes: list[Node] | None


def fingerprint(model: Model, rules: Rules, *settings: Any) -> str:
    """A digest of all that the search's answer depends on."""
    digest = hashlib.sha256(repr(settings).encode())
    for item in chain(_rule_inputs(rules), _model_inputs(Scenarios.of(model))):
        is_array = isinstance(item, np.ndarray)
        digest.update(repr(item.shape if is_array else item).encode())
        digest.update(np.ascontiguousarray(item, dtype=float) if is_array else b"")
    return digest.hexdigest()


def _rule_inputs(rules: Rules) -> Iterator[Any]:
    yield from (int(rules.budget), rules.usable, rules.costs, float(rules.max_cost), rules.required)
    yield from (rules.positions, rules.spacing, int(rules.repeats), rules.instrument, rules.quotas)


def _model_inputs(scenarios: Scenarios) -> Iterator[Any]:
    yield scenarios.probabilities
    for model in scenarios.models:
        goal, schedule, sensors = model.target, model.schedule, model.candidates
        yield from (model.rows, bool(model.has_prior), model.past, model.past_rows)
        yield from (goal.kind, goal.Q, goal.unseen, float(goal.unseen_trace), goal.weights)
        yield from (goal.resolution, goal.mixed_units, goal.nuisance)
        yield from (schedule.offsets, schedule.times, schedule.channels, schedule.positions)
        yield from (schedule.noise_std(sensors), sensors.existing, sensors.instruments)


class Checkpoint:
    """Saves a search now and then, and restores it. All members of the team call its methods.

    Args:
        path: of the file; None to save nothing.
        key: computes the fingerprint of the inputs.
        team: its first member reads and writes.
    """

    def __init__(self, path: Path | None, key: Callable[[], str], team: Team) -> None:
        self._path, self._team = path, team
        self._key = key() if path is not None and team.rank == 0 else ""
        self._due = time.monotonic() + INTERVAL

    def restore(self) -> State | None:
        """What an earlier search with the same inputs left, if there is any."""
        if self._path is None:
            return None
        return self._team.allgather(self._read(self._path) if self._team.rank == 0 else None)[0]

    def _read(self, path: Path) -> State | None:
        if not path.exists():
            return None
        try:
            with np.load(path) as file:
                if int(file["format"]) != FORMAT or str(file["key"]) != self._key:
                    return None
                state = State(
                    tuple(file["sensors"].tolist()), _nodes(file) if "bounds" in file else None
                )
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
            log.warning(f"{path} is damaged or cut short; searching from the start")
            return None
        log.info(f"resuming the search from {path.name}")
        return state

    def save(self, sensors: tuple[int, ...], nodes: list[Node] | None, now: bool = False) -> None:
        """Save, if it is due or wanted `now`. Each member gives its own open `nodes`."""
        began = time.monotonic()
        if self._path is None or not (now or self._team.allgather(began >= self._due)[0]):
            return
        arrays = {"format": FORMAT, "key": self._key, "sensors": np.array(sensors, dtype=int)}
        if nodes is not None:
            shares = self._team.allgather(_arrays(nodes, MOST_ENTRIES // self._team.size))
            filled = [share for share in shares if len(share["bounds"])] or shares[:1]
            arrays |= {
                name: np.concatenate([share[name] for share in filled]) for name in shares[0]
            }
        if self._team.rank == 0:
            self._write(self._path, arrays)
        self._due = time.monotonic() + max(INTERVAL, 30 * (time.monotonic() - began))

    def _write(self, path: Path, arrays: dict[str, Any]) -> None:
        try:
            with replacing(path, durable=False) as temporary, open(temporary, "wb") as file:
                np.savez(file, **arrays)
        except WriteError as error:
            if self._key:
                log.warning(f"the search goes on without a checkpoint: {error}")
            self._key = ""


def _arrays(nodes: list[Node], most: int) -> dict[str, Any]:
    """The nodes as arrays. If they are too many, the one node that holds them all."""
    size = len(nodes[0].spare) if nodes else 0
    ends = np.cumsum([0, *(len(node.chosen) for node in nodes)])
    owners = np.repeat(np.arange(len(nodes)), np.diff(ends))
    chosen = np.fromiter(chain.from_iterable(node.chosen for node in nodes), int)
    least = np.bincount(owners * size + chosen, minlength=len(nodes) * size).reshape(
        len(nodes), size
    )
    largest = least + np.reshape([node.spare for node in nodes], least.shape)
    bounds = np.array([node.bound for node in nodes])
    if least.size > most:
        least, largest, bounds = (
            least.min(axis=0)[None],
            largest.max(axis=0)[None],
            bounds.min()[None],
        )
    small = np.min_scalar_type(int(largest.max(initial=0)))
    return {"bounds": bounds, "least": least.astype(small), "most": largest.astype(small)}


def _nodes(file: Any) -> list[Node]:
    least, most = file["least"].astype(int), file["most"].astype(int)
    everyone = np.arange(least.shape[1])
    return [
        Node(float(bound), tuple(np.repeat(everyone, low).tolist()), high - low, np.zeros(len(low)))
        for bound, low, high in zip(file["bounds"], least, most, strict=True)
    ]
