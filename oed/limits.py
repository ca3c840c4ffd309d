"""Limits on input and work, well above real use. docs/problem-file.md lists them."""

import os
from contextlib import suppress
from pathlib import Path

from oed.errors import InputError

PROBLEM_BYTES = 16 * 2**20
TABLE_BYTES = 256 * 2**20
MESH_BYTES = 16 * 2**30
EXPRESSION_LENGTH = 10_000
EXPRESSION_DEPTH = 250
DERIVATIVES = 6
TENSOR_ENTRIES = 10_000
EXPRESSION_TERMS = 20_000
EXPONENT = 1_000
CELLS = 100_000_000
TAGS = 1_000
DEGREE = 8
VECTOR_UNKNOWNS = 5_000
TIME_STEPS = 1_000_000
CANDIDATES = 2_000_000
GOAL_COMPONENTS = 20_000
FREE_SENSORS = 2_000
PARTICLES = 20_000


def at_most(what: str, amount: float, limit: int, cure: str) -> None:
    if amount > limit:
        shown = f"{int(amount):,}" if amount < 1e18 else "over 1e18"
        raise InputError(f"{what}: {shown} is past the limit of {limit:,}; {cure}")


def machine_memory() -> int:
    """Bytes of memory on this machine, or in this container if that is less."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(OSError, ValueError):
        memory = min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return memory


def must_fit(what: str, size: float, cure: str) -> None:
    """Refuse work that needs `size` bytes in one process, before it starts."""
    if size > machine_memory():
        raise InputError(
            f"{what} would need {size / 2**30:,.0f} GB of memory, and this machine has "
            f"{machine_memory() / 2**30:,.0f} GB; {cure}"
        )
