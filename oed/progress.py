"""Messages and progress bars. Both follow the level of the `oed` logger."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

log = logging.getLogger("oed")
# A warning with these words also makes the result untrusted.
WRONG = "the result is wrong"
tqdm.monitor_interval = 0  # no helper thread beside MPI


def bar(label: str | None, total: float, unit: str) -> tqdm:
    """A bar on standard error that appears only once the work has proved long."""
    interactive = sys.stderr.isatty()
    return tqdm(
        desc=label,
        total=total,
        unit=unit,
        bar_format="{desc}: {percentage:3.0f}%|{bar:24}| {n:.0f}/{total:.0f} {unit} [{elapsed}]",
        delay=1.0 if interactive else 5.0,
        mininterval=0.2 if interactive else 10.0,
        leave=not interactive,
        disable=label is None or not log.isEnabledFor(logging.INFO),
    )


@contextmanager
def collecting(speaks: bool = True) -> Iterator[list[str]]:
    """Gather the warnings that are logged meanwhile, each once. They show only if it `speaks`.

    Within another collection, this one decides whether the outer one gets them.
    """
    found: list[str] = []
    level, shown = log.level, log.getEffectiveLevel()

    def keep(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            if record.getMessage() in found:
                return False
            found.append(record.getMessage())
        return speaks and record.levelno >= shown

    log.setLevel(min(shown, logging.WARNING))
    log.filters.insert(0, keep)
    try:
        yield found
    finally:
        log.removeFilter(keep)
        log.setLevel(level)
