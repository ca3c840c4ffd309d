"""A run may be killed at any moment, and what is on disk may be anything."""

import json
import os
import shutil
import signal

import h5py
import pytest
from commandline import ROOT, TRANSIENT, arguments, finish, names, refusal, run, start

from oed.study import folder

LONG = [*TRANSIENT, "mesh.cells=[16, 16]", "sensors.grid=[10, 10]", "design.budget=2"]
FLOW = [
    'coefficients.w={flow="navier-stokes", viscosity=0.1, wall=["0", "x < 1e-9"]}',
    'model.residual="(k*dot(grad(u), grad(v)) + (u + dot(w, grad(u)) - m)*v) * dx"',
]
# Runs in small blocks, saves each, and gets a signal after the fifth.
KILLED = """
import os, sys
from mpi4py import MPI
from oed import cli
from oed.reduction import checkpoints, workers
workers.WIDEST, workers.SECONDS_BETWEEN_SAVES = 10, -1
save, saved = checkpoints.Checkpoints.save, []
def save_and_die(*arguments):
    saved.append(save(*arguments))
    if len(saved) == 5:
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
    assert resumed["solves"] == pytest.approx(0.6 * whole["solves"], rel=0.2)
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
        file.attrs["format"] = 2
    if damage != "newer":
        content[first.byte_offset + 14] ^= 0xFF * (damage == "bits")
        path.write_bytes(content[: {"empty": 0, "half": len(content) // 2}.get(damage)])
    if name != "reduced.h5":
        path.with_name("reduced.h5").unlink()
    result = run(tmp_path, *FLOW)
    assert result["value"] == pytest.approx(expected["value"], rel=1e-12)
    assert result["solves"] > 0
    assert path.with_name(f"{name}.format-2").exists() == (damage == "newer")


def test_a_model_stored_in_format_1_is_reused(tmp_path):
    (tmp_path / "results").mkdir()
    shutil.copy(ROOT / "tests/format-1.h5", tmp_path / "results/reduced.h5")
    stored, fresh = run(tmp_path), run(tmp_path, more=["--out", tmp_path / "fresh"])
    assert (stored["solves"], stored["value"]) == (0, pytest.approx(fresh["value"], rel=1e-10))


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


def test_two_runs_do_not_share_a_folder(tmp_path, capfd):
    lock = folder.claim(tmp_path / "results")
    assert "another run" in refusal(capfd, tmp_path)
    os.close(lock)
    assert run(tmp_path)["proven"]


def test_a_kill_during_compilation_does_not_block_the_next_run(tmp_path):
    (compiler := tmp_path / "killer").write_text("#!/bin/sh\nkill -9 $PPID\n")
    compiler.chmod(0o755)
    line, fresh = (
        arguments("design", tmp_path, [], []),
        {**os.environ, "XDG_CACHE_HOME": str(tmp_path)},
    )
    finish(start(line, env=fresh | {"CC": str(compiler)}), -9)
    assert list(tmp_path.glob("fenics/oed/*.c"))
    finish(start(line, env=fresh))
