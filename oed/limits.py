"""Limits on input and work, well above real use. docs/problem-file.md lists them."""

from oed.errors import InputError
from oed.memory import machine_memory as machine_memory
from oed.memory import must_fit as must_fit

PROBLEM_BYTES = 16 * 2**20
TABLE_BYTES = 256 * 2**20
MESH_BYTES = 16 * 2**30
EXPRESSION_LENGTH = 10_000
EXPRESSION_DEPTH = 250
WRITTEN_DEPTH = 600
KNOTS = 5_000
SAMPLES = 1_000_000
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
