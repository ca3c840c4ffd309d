"""A run may be killed at any moment, and what is on disk may be anything."""

import json
import shutil
import signal

import h5py
import numpy as np
import pytest
from commandline import ROOT, TRANSIENT, arguments, finish, names, run, start
from mpi4py import MPI

from oed import storage
from oed.linalg.space import Space
from oed.reduction import workers
from oed.reduction.checkpoints import Checkpoints
from oed.reduction.groups import Groups

LONG = [*TRANSIENT, "mesh.cells=[16, 16]", "sensors.grid=[10, 10]", "design.budget=2"]
FLOW = [
    'coefficients.w={flow="navier-stokes", viscosity=0.1, wall=["0", "x < 1e-9"]}',
    'model.residual="(k*dot(grad(u), grad(v)) + (u + dot(w, grad(u)) - m)*v) * dx"',
]
# Runs in small blocks, saves each, and gets a signal after the sixth.
KILLED = """
import os, sys
from mpi4py import MPI
from oed import cli
from oed.reduction import checkpoints, workers
workers.WIDEST, workers.SECONDS_BETWEEN_SAVES = 8, -1
save, saved = checkpoints.Checkpoints.save, []
def save_and_die(*arguments):
    saved.append(save(*arguments))
    if len(saved) == 6:
        os.kill(os.getpid(), int(sys.argv[1]))
checkpoints.Checkpoints.save = save_and_die
sys.exit(cli.main(sys.argv[2:]))
"""


@pytest.mark.parametrize(
    ("sign", "status", "ranks"), [(signal.SIGKILL, -9, 1), (signal.SIGTERM, 143, 2)]
)
def test_a_killed_run_resumes_to_the_same_answer(sign, status, ranks, tmp_path):
    whole = run(tmp_path, *LONG, more=["--out", tmp_path / "whole"])
    line = arguments("design", tmp_path, [*LONG, "solver.groups=1"], [])
    finish(start([str(int(sign)), *line], 1, ("-c", KILLED)), status)
    assert not (tmp_path / "results/result.json").exists()
    cut = tmp_path / "results/checkpoints/sensors.0.h5"
    cut.write_bytes(cut.read_bytes()[:-100])
    assert "damaged" in finish(start(line, ranks))[1]
    resumed = json.loads((tmp_path / "results/result.json").read_text())
    assert (names(resumed), resumed["value"]) == (
        names(whole),
        pytest.approx(whole["value"], rel=1e-10),
    )
    saved = 5 * 8 * (3 + 2)  # whole files, their sensors, and each one's steps and times
    assert whole["solves"] - resumed["solves"] == pytest.approx(saved, abs=2)
    assert not cut.parent.exists()


def test_a_flow_is_solved_once(tmp_path):
    first, second = run(tmp_path, *FLOW), run(tmp_path, *FLOW, "coefficients.k=0.2")
    assert 0 < second["solves"] < first["solves"]
    thinner = [*FLOW, "coefficients.w.viscosity=0.01"]
    assert (
        run(tmp_path, *thinner)["value"]
        == run(tmp_path, *thinner, more=["--out", tmp_path / "fresh"])["value"]
    )


@pytest.mark.parametrize("name", ["reduced.h5", "flow-w.h5"])
@pytest.mark.parametrize("damage", ["empty", "half", "bits", "newer"])
def test_a_damaged_or_newer_file_is_not_trusted(name, damage, tmp_path):
    expected, path = run(tmp_path, *FLOW), tmp_path / "results" / name
    content = bytearray(path.read_bytes())
    with h5py.File(path, "r+") as file:
        first = file["reduced/G" if name == "reduced.h5" else "velocity"].id.get_chunk_info(0)
        file.attrs["format"] = 99
    if damage != "newer":
        content[first.byte_offset + 14] ^= 0xFF * (damage == "bits")
        path.write_bytes(content[: {"empty": 0, "half": len(content) // 2}.get(damage)])
    if name != "reduced.h5":
        path.with_name("reduced.h5").unlink()
    result = run(tmp_path, *FLOW)
    assert result["value"] == pytest.approx(expected["value"], rel=1e-12)
    assert result["solves"] > 0
    assert path.with_name(f"{name}.format-99").exists() == (damage == "newer")


def test_a_model_stored_in_format_1_is_reused(tmp_path):
    (tmp_path / "results").mkdir()
    shutil.copy(ROOT / "tests/format-1.h5", tmp_path / "results/reduced.h5")
    stored, fresh = run(tmp_path), run(tmp_path, more=["--out", tmp_path / "fresh"])
    assert stored["value"] == pytest.approx(fresh["value"], rel=1e-10)
    assert stored["solves"] <= 20 < fresh["solves"]  # one sweep confirms it, once
    assert run(tmp_path)["solves"] == 0


NO_ROOM = """
import resource, signal, sys
from mpi4py import MPI
from oed import cli
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
sys.exit(cli.main())
"""


def test_a_full_disk_loses_nothing(tmp_path):
    run(tmp_path)
    files = {path: path.read_bytes() for path in (tmp_path / "results").iterdir()}
    line = arguments("design", tmp_path, ["prior.std=2"], [])
    messages = finish(start(line, 1, ("-c", NO_ROOM)), 1)[1]
    assert "cannot write" in messages
    assert "Traceback" not in messages
    assert all(path.read_bytes() == content for path, content in files.items())
    assert not list((tmp_path / "results").glob(".*.partial"))


@pytest.mark.parametrize("faulty", [False, True])
def test_columns_saved_by_the_first_release_are_confirmed_before_use(faulty, tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "SECONDS_BETWEEN_SAVES", -1)
    space, asked = Space(MPI.COMM_SELF, 5), []

    def columns(numbers):
        asked.extend(numbers)
        return np.outer(np.arange(1.0, 6), numbers + 1)

    def generate(operator):
        pool = workers.Workers(Groups(MPI.COMM_SELF), Checkpoints(tmp_path, "key"))
        return pool.generate(operator, 30, space, "sensors")

    with monkeypatch.context() as earlier:
        earlier.setattr(storage, "VERSION", 1)
        generate(lambda numbers: columns(numbers) * (1 + 1e-5 * faulty))
    asked.clear()
    np.testing.assert_array_equal(generate(columns), np.outer(np.arange(1, 6), np.arange(1, 31)))
    assert len(asked) == 2 + 30 * faulty


def test_a_saved_column_is_not_taken_for_another_input_in_small_units(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "SECONDS_BETWEEN_SAVES", -1)
    space = Space(MPI.COMM_SELF, 2)
    for small in (1e-14, 2e-14):
        pool = workers.Workers(Groups(MPI.COMM_SELF), Checkpoints(tmp_path, "key"))
        given = np.asfortranarray([[1.0, small], [1.0, small]])
        np.testing.assert_array_equal(pool.apply(np.negative, space, given, space, "x"), -given)


# Stops after the second round, and then resumes in another number of groups.
ON_SEVERAL_NODES = """
import sys
from contextlib import suppress
from pathlib import Path
import numpy as np
from mpi4py import MPI
from oed.linalg.space import Space
from oed.reduction import workers
from oed.reduction.checkpoints import Checkpoints
from oed.reduction.groups import Groups
workers.WIDEST, workers.SECONDS_BETWEEN_SAVES = 4, -1
world = MPI.COMM_WORLD

def generate(folder, count, rounds):
    groups, asked = Groups(world, count), []
    space = Space(groups.comm, 7, np.arange(7)[::-1][groups.comm.rank :: groups.comm.size])
    def columns(numbers):
        if len(asked) == rounds:
            raise InterruptedError
        asked.append(len(numbers))
        return np.outer(space.ids + 1.0, numbers + 1)
    pool = workers.Workers(groups, Checkpoints(folder, "key"))
    whole = pool.layout(space).whole(pool.generate(columns, 30, space, "sensors"))
    assert np.array_equal(whole, np.outer(np.arange(1, 8), np.arange(1, 31)))
    pool.checkpoints.clear(world)
    assert not folder.exists()
    return groups.total(sum(asked))

for folder in (Path(sys.argv[1], "shared"), Path(sys.argv[1], str(world.rank), "local")):
    for before, after in ((2, 3), (3, 1), (1, 2)):
        with suppress(InterruptedError):
            generate(folder, before, 2)
        assert generate(folder, after, None) == 30 - 2 * 4 * before
"""


def test_each_group_saves_its_columns_in_a_shared_folder_or_its_own(tmp_path):
    finish(start([str(tmp_path)], 3, ("-c", ON_SEVERAL_NODES)))
