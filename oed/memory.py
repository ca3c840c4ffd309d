"""How much memory a run may use."""

import functools
import os
import re
import resource
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from oed.errors import InputError

_LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}
_counted: list[int] = []


def machine_memory() -> int:
    """Bytes for all the ranks on this node: the least that it, its cgroups or Slurm allow."""
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([physical, *_own_cgroup_limits(), *slurm_limits(os.environ)])


def rank_memory() -> int:
    """This rank's share of `machine_memory`."""
    return machine_memory() // ranks_on_node()


def must_fit(what: str, size: float, cure: str, on_each_rank: bool = True) -> None:
    """Refuse work that needs `size` bytes in a process, before it starts."""
    ranks = ranks_on_node() if on_each_rank else 1
    if size * ranks > machine_memory():
        together = f" for the {ranks} ranks on this node" * (ranks > 1)
        raise InputError(
            f"{what} would need {gigabytes(size * ranks)} of memory{together}, and this run may "
            f"use {gigabytes(machine_memory())}; {cure}"
        )


def take_pages(size: int) -> None:
    """Spend a wait on having the kernel map memory, which the command keeps for later work."""
    np.ones(min(size, 3 * 2**28, rank_memory() // 4), np.uint8)


def gigabytes(size: float) -> str:
    return f"{size / 2**30:,.{0 if size >= 9.95 * 2**30 else 1}f} GB"


def ranks_on_node() -> int:
    """As MPI counted them, or before that as the launcher says."""
    if _counted:
        return _counted[0]
    for name in ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "SLURM_STEP_TASKS_PER_NODE"):
        if found := re.match(r"[1-9]\d*", os.environ.get(name, "")):
            return int(found[0])
    return 1


def count_ranks(count: int) -> None:
    """Note that a communicator has so many ranks on this node. A larger one may have more."""
    _counted[:] = [max(count, ranks_on_node())]


def slurm_limits(environment: Mapping[str, str]) -> list[int]:
    """What `--mem` or `--mem-per-cpu` asked for, which not every cluster enforces by a cgroup."""

    def number(name: str) -> int:
        text = environment.get(f"SLURM_{name}", "")
        return int(text) if text.isdecimal() else 0

    asked = number("MEM_PER_NODE") or number("MEM_PER_CPU") * number("CPUS_ON_NODE")
    found = [asked * 2**20]
    if "SLURM_JOB_ID" in environment:  # a job that srun itself asked for has only this
        found.append(resource.getrlimit(resource.RLIMIT_RSS)[0])
    return [limit for limit in found if limit > 0]


@functools.cache
def _own_cgroup_limits() -> list[int]:
    try:
        memberships, mounts = (Path("/proc/self", n).read_text() for n in ("cgroup", "mountinfo"))
    except OSError:
        return []
    return list(cgroup_limits(memberships, mounts))


def cgroup_limits(memberships: str, mounts: str) -> Iterator[int]:
    """The limits of a process's cgroup and of those around it, in either version.

    Args:
        memberships: the text of /proc/self/cgroup.
        mounts: the text of /proc/self/mountinfo.
    """
    groups = {}
    for _, controllers, path in (line.split(":", 2) for line in memberships.splitlines()):
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = Path(path)
    for line in mounts.splitlines():
        mount, _, system = (part.split() for part in line.partition(" - "))
        if not system or system[0] not in groups:
            continue
        root, group = Path(mount[3]), groups[system[0]]  # a container may see only its own part
        inside = group.relative_to(root) if group.is_relative_to(root) else Path()
        for level in (inside, *inside.parents):
            with suppress(OSError, ValueError):  # "max" is no limit
                yield int((mount[4] / level / _LIMIT_FILES[system[0]]).read_text())
