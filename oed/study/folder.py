"""The output folder, which one run at a time may use."""

import errno
import fcntl
import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from oed import storage
from oed.errors import InputError
from oed.progress import log


def claim(folder: Path) -> int:
    """Make the folder and lock it. Closing the descriptor frees the lock, as does any death."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = os.open(folder / ".lock", os.O_WRONLY | os.O_CREAT, 0o666)
    except OSError as error:
        raise InputError(
            f"cannot write to {folder}: {error.strerror}; choose another folder with --out"
        ) from None
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            os.close(lock)
            raise InputError(
                f"another run is using {folder}; wait for it, or choose another folder with --out"
            ) from None
        log.warning(f"{folder} cannot be locked ({error.strerror}); keep other runs out of it")
    for left in folder.glob(".*.partial"):
        left.unlink()
    return lock


def plain(value: Any) -> Any:
    """`value` as JSON can hold it. What is not finite is null."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_text(result: dict[str, Any]) -> str:
    """One line for each key, so that long lists do not bury the answer."""
    entries = {"format": storage.FORMAT, **plain(result)}.items()
    return "{\n" + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in entries) + "\n}\n"
