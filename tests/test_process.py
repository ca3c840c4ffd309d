"""Launchers, limits on memory, signals, threads, and caches of compiled code."""

import os
import signal
import tempfile

import numpy as np
import pytest
from commandline import finish, start

import oed
from oed import cache, memory, native, process


def script(code, ranks=1, status=0, **environment):
    clean = {key: value for key, value in os.environ.items() if "NUM_THREADS" not in key}
    return finish(start([], ranks, ("-c", code), env=clean | environment), status)


@pytest.mark.parametrize(
    ("membership", "system", "root", "file"),
    [
        ("0::/slurm/job_7/step_0/task_1", "cgroup2", "/", "slurm/job_7/memory.max"),
        ("4:cpu,memory:/slurm/job_7/step_0", "cgroup", "/", "slurm/job_7/memory.limit_in_bytes"),
        ("4:memory:/docker/abc", "cgroup", "/docker/abc", "memory.limit_in_bytes"),
    ],
)
def test_a_cgroups_limit_is_found_at_any_depth(membership, system, root, file, tmp_path):
    (tmp_path / "slurm/job_7/step_0").mkdir(parents=True)
    (tmp_path / "slurm/job_7/step_0/memory.max").write_text("max\n")
    (tmp_path / file).write_text("1572864000\n")
    mounts = f"30 23 0:26 {root} {tmp_path} rw shared:4 - {system} cgroup rw,memory\n"
    assert list(memory.cgroup_limits(f"3:cpuset:/\n{membership}\n", mounts)) == [1500 * 2**20]


@pytest.mark.parametrize(
    "asked",
    [{"MEM_PER_NODE": "1500"}, {"MEM_PER_CPU": "375", "CPUS_ON_NODE": "4", "MEM_PER_NODE": "0"}],
)
def test_the_ranks_of_a_node_share_what_slurm_gave_the_job(asked, monkeypatch):
    monkeypatch.setattr(memory, "_counted", [])
    for name, value in (asked | {"STEP_TASKS_PER_NODE": "4(x2),3"}).items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert (memory.machine_memory(), memory.rank_memory()) == (1500 * 2**20, 375 * 2**20)
    memory.must_fit("this", 2**29, "shrink it", on_each_rank=False)
    with pytest.raises(oed.InputError, match=r"2\.0 GB of memory for the 4 ranks.*1\.5 GB"):
        memory.must_fit("this", 2**29, "shrink it")


def test_ranks_that_cannot_see_each_other_are_told_the_option():
    output, messages = finish(
        start(["check", "problem.toml"], env=os.environ | {"SLURM_STEP_NUM_TASKS": "2"}), 2
    )
    assert f"srun --mpi={process.srun_option()}" in messages
    assert not output


def test_a_script_under_mpiexec_has_one_thread_on_each_rank():
    code = """
import numpy, oed, threadpoolctl
from mpi4py import MPI
print(*{pool["num_threads"] for pool in threadpoolctl.threadpool_info()}, end="")
"""
    assert script(code, 2)[0] == "11"


def test_sigterm_ends_a_process_that_is_inside_a_library():
    code = """
import ctypes
from oed import process
lock, libc = ctypes.create_string_buffer(128), ctypes.PyDLL(None)
with process.stopping_at_once(True):
    libc.pthread_mutex_lock(lock)
    print(flush=True)
    libc.pthread_mutex_lock(lock)
"""
    waiting = start([], 1, ("-c", code))
    waiting.stdout.readline()
    waiting.send_signal(signal.SIGTERM)
    assert "resumes" in finish(waiting, 143)[1]


def test_arrays_move_between_ranks_as_buffers():
    code = """
import numpy as np
from mpi4py import MPI
from oed.parallel import exchange_rows, gather_rows, scatter_rows
comm = MPI.COMM_WORLD
own = np.asfortranarray(np.arange(6 * comm.rank).reshape(-1, 3))
assert np.array_equal(gather_rows(comm, own, True), np.arange(6).reshape(2, 3))
assert np.array_equal(scatter_rows(comm, gather_rows(comm, own), len(own)), own)
assert [len(p) for p in exchange_rows(comm, [own, own[:1]])] == [0, 2 - comm.rank]
"""
    script(code, 2)


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("OED_NO_KERNELS", raising=False)
    (path := tmp_path / "fill.c").write_text("void fill(double *a, long i, double x) { a[i] = x; }")
    return path


def test_each_kind_of_processor_gets_its_own_kernel(source, monkeypatch):
    for flags in ("avx2", "sse2", "avx2"):
        monkeypatch.setattr(native, "_processor", lambda flags=flags: [flags])
        native.load.__wrapped__(source).fill(values := np.zeros(2), 1, 2.5)
        assert values.tolist() == [0, 2.5]
    assert len(list((source.parent / "cache/oed/kernels").iterdir())) == 2


def test_a_kernel_that_cannot_be_compiled_is_none(source):
    source.write_text("not C")
    assert native.load(source) is None


def test_a_cache_that_cannot_be_written_gives_way_to_a_private_one(source, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(source))
    monkeypatch.setattr(tempfile, "tempdir", str(source.parent))
    private = cache.cache_folder("kernels").parent
    assert (private.parent, private.stat().st_mode & 0o777) == (source.parent, 0o700)
    private.chmod(0o777)
    assert cache.cache_folder("kernels").parent != private


FORM = """
import fcntl, ufl
from mpi4py import MPI
from dolfinx import fem, mesh
from oed.fem.compiling import compile_form
del fcntl.flock
line = mesh.create_unit_interval(MPI.COMM_SELF, 2)
assert abs(fem.assemble_scalar(compile_form(ufl.SpatialCoordinate(line)[0] * ufl.dx)) - 0.5) < 1e-14
"""


def test_forms_compile_side_by_side_and_after_a_kill_without_any_lock(tmp_path):
    (killer := tmp_path / "killer").write_text("#!/bin/sh\nkill -9 $PPID\n")
    killer.chmod(0o755)
    script(FORM, status=-9, XDG_CACHE_HOME=str(tmp_path), CC=str(killer))
    script(FORM, 2, XDG_CACHE_HOME=str(tmp_path))
    (module,) = tmp_path.glob("fenics/oed-forms/*.so")
    module.write_bytes(b"")
    script(FORM, XDG_CACHE_HOME=str(tmp_path))
    assert module.stat().st_size
