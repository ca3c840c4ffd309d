"""Files that are whole or absent, and that say which format and which inputs they are for."""

from __future__ import annotations

import io
import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from oed.arrays import Array
from oed.errors import ComputationError
from oed.progress import log

if TYPE_CHECKING:
    import h5py  # imported on use, as writing text must work without it

FORMAT = 1  # of result.json
VERSION = 2  # of new HDF5 files; every earlier one still opens
DAMAGE = (OSError, KeyError, ValueError, TypeError, RuntimeError)


class WriteError(ComputationError):
    """A file could not be written. Any earlier version of it is intact."""


@contextmanager
def replacing(path: Path, durable: bool = True) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` in one step if all goes well.

    Unless `durable`, a power cut may damage the file, so it needs a checksum.
    """
    temporary = path.with_name(f".{path.name}.partial")
    try:
        yield temporary
        if durable:
            with open(temporary, "rb") as written:
                os.fsync(written.fileno())
        temporary.replace(path)
    except OSError as error:
        raise WriteError(
            f"cannot write {path}: {error.strerror or error}; make room or choose another folder. "
            "What was saved before is intact"
        ) from None
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")


class _Forgiving(io.FileIO):
    """Keeps a failed write from HDF5, which cannot close a file cleanly after one."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        left = memoryview(data).cast("B")
        size = len(left)
        try:
            while left and self.failure is None:
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


@contextmanager
def writing(path: Path, key: str) -> Iterator[h5py.File]:
    """A new HDF5 file for the inputs with the fingerprint `key`."""
    import h5py

    with replacing(path, durable=False) as temporary, _Forgiving(temporary, "w+") as raw:
        with h5py.File(raw, "w", libver=("v110", "v110")) as file:
            file.attrs["format"], file.attrs["key"] = VERSION, np.bytes_(key)
            yield file
        if raw.failure is not None:
            raise raw.failure


def reading(path: Path) -> h5py.File:
    """An HDF5 file to read. It is not locked, as shared file systems may not allow that."""
    import h5py

    return h5py.File(path, "r", locking=False)


def open_for(path: Path, *keys: str) -> h5py.File | None:
    """The file, if it is of a known format and for these inputs. A newer one is moved aside."""
    if not path.exists():
        return None
    try:
        file = reading(path)
        version = int(file.attrs["format"])
        if version <= VERSION and file.attrs["key"] in [key.encode() for key in keys]:
            return file
        file.close()
        if version > VERSION:
            aside = path.replace(path.with_name(f"{path.name}.format-{version}"))
            log.warning(f"{path} is from a newer oed; kept it as {aside.name}, and computing anew")
    except DAMAGE:
        report_damage(path)
    return None


def report_damage(path: Path) -> None:
    log.warning(f"{path} is damaged or cut short; computing it again")


def put(group: h5py.Group, name: str, values: Array | None) -> None:
    """Store an array with a checksum."""
    if values is None:
        return
    if not values.size:
        group[name] = values
        return
    rows = int(np.clip(2**20 // values[0].size, 1, len(values)))
    group.create_dataset(name, data=values, chunks=(rows, *values.shape[1:]), fletcher32=True)


def put_json(group: h5py.Group, name: str, value: Any) -> None:
    put(group, name, np.frombuffer(json.dumps(value).encode(), dtype=np.uint8))


def get(group: h5py.Group, name: str) -> Any:
    return group[name][()] if name in group else None


def get_json(group: h5py.Group, name: str) -> Any:
    return json.loads(group[name][()].tobytes())


def put_record(group: h5py.Group, record: Any) -> None:
    """Store a dataclass in a group.

    Arrays become datasets, records and tuples of records become groups, and the other fields go
    into the JSON dataset `fields`.
    """
    plain: dict[str, Any] = {"type": type(record).__name__}
    for name in (field.name for field in fields(record) if field.init):
        value, key = getattr(record, name), _key(name)
        if isinstance(value, np.ndarray) and value.ndim:
            put(group, key, value)
        elif is_dataclass(value):
            put_record(group.create_group(key), value)
        elif isinstance(value, tuple | list) and value and all(map(is_dataclass, value)):
            members = group.create_group(key)
            for number, member in enumerate(value):
                put_record(members.create_group(str(number)), member)
        else:
            plain[name] = value
    put(group, "fields", np.frombuffer(json.dumps(plain, default=_listed).encode(), np.uint8))


def _key(name: str) -> str:
    return "fields_" if name == "fields" else name


def _listed(value: Any) -> Any:
    return value.tolist()


def get_record(group: h5py.Group, kinds: Iterable[type]) -> Any:
    """The record that `put_record` stored. Lists come back as tuples.

    Args:
        group: where it was stored.
        kinds: the dataclasses that it may hold. Fields that an older file lacks take defaults.
    """
    known: dict[str, Any] = {kind.__name__: kind for kind in kinds}
    if "fields" not in group:
        return tuple(get_record(group[str(k)], known.values()) for k in range(len(group)))
    plain = get_json(group, "fields")
    kind = known[plain.pop("type")]
    names = {field.name for field in fields(kind)}
    values = {name: _tuples(value) for name, value in plain.items() if name in names}
    for name in names:
        if _key(name) in group:  # `get` would take a damaged item for one that is absent
            is_array = hasattr(item := group[_key(name)], "shape")
            values[name] = item[()] if is_array else get_record(item, known.values())
    return kind(**values)


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
