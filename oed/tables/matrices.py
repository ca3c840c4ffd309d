"""Matrices with named rows and columns, from NumPy, MATLAB, PEST or a table. No code is run."""

import pickle
import re
import subprocess
import sys
import zipfile
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from oed import limits
from oed.arrays import Array
from oed.errors import InputError, brief, suggest
from oed.progress import log
from oed.tables.headers import Layout
from oed.tables.numbers import is_gap, is_number
from oed.tables.options import Options
from oed.tables.reading import read_table
from oed.text import damage_reported, numbers_in, read_text, readable

BYTES = 4 * 2**30
_LABELLED = Layout((), lambda roles: True, "the names of the columns", totals=False)
_PEST_TEXT = re.compile(rb"\s*\d+[ \t]+\d+[ \t]+(-1|1|2)[ \t]*\r?\n")
_LOADMAT = """import pickle, sys, scipy.io
pickle.dump(scipy.io.loadmat(sys.argv[1]), sys.stdout.buffer)"""
_USUAL = ("jacobian", "jac", "jco", "j", "sensitivity", "forward", "covariance", "cov")
_ROWS = re.compile("(row|obs(ervation)?)_?(names|labels|s|nme)?")
_COLUMNS = re.compile("(col(umn)?|par(am(eter)?)?)_?(names|labels|s|nme)?")


@dataclass(frozen=True, eq=False)
class NamedMatrix:
    """The `values` of a matrix, dense or sparse, and the names that its file gives, if any."""

    values: Any
    rows: list[str] | None = None
    columns: list[str] | None = None


def read_matrix(path: Path, options: Options, array: str | None = None) -> NamedMatrix:
    """Read a matrix of finite numbers, in whichever format the file's content shows.

    Args:
        path: the file.
        options: how to read it if it is a table.
        array: the matrix to take from a .npz or .mat file that holds several.
    """
    with readable(path, BYTES).open("rb") as file:
        start = file.read(200)
    suffix, key = path.suffix.lower(), f"{options.place}.array"
    with damage_reported(path):
        if suffix == ".npy":
            matrix = NamedMatrix(_numpy(path))
        elif (
            suffix == ".npz" or start.startswith(b"MATLAB") or (suffix == ".mat" and b"\0" in start)
        ):
            matrix = _chosen(
                _archive(path) if suffix == ".npz" else _matlab(path, start), array, key
            )
        elif suffix in (".jco", ".jcb", ".bin") and not _PEST_TEXT.match(start):
            matrix = _pest_binary(path.read_bytes())
        elif _PEST_TEXT.match(start):
            matrix = _pest_text(read_text(path, limits.TABLE_BYTES))
        else:
            matrix = _labelled(path, options)
    return _checked(matrix)


def _checked(matrix: NamedMatrix) -> NamedMatrix:
    values = matrix.values
    if values.ndim != 2 or 0 in values.shape or values.dtype.kind not in "fiub":
        raise InputError(
            f"it holds an array of the shape {values.shape} and the type {values.dtype}; save a "
            "matrix of real numbers"
        )
    values = (sparse.csr_array(values) if sparse.issparse(values) else values).astype(float)
    for names, count, what in zip(
        (matrix.rows, matrix.columns), values.shape, ("row", "column"), strict=True
    ):
        if names is not None and (len(names) != count or not all(names)):
            raise InputError(f"it has {count} {what}s, and not a name for each; correct the names")
        if names and len(set(names)) < count:
            twice = Counter(names).most_common(1)[0][0]
            raise InputError(f"two {what}s are called {brief(twice)}; give each its own name")
    if not (np.abs(values.data if sparse.issparse(values) else values) < 1e30).all():
        entries = sparse.coo_array(values)
        wrong = (~(np.abs(entries.data) < 1e30)).argmax()
        row, column = (
            brief(names[place[wrong]]) if names else place[wrong] + 1
            for names, place in ((matrix.rows, entries.row), (matrix.columns, entries.col))
        )
        raise InputError(
            f"row {row}, column {column} is {entries.data[wrong]:g}, as after a failed model "
            "run; compute it again"
        )
    return NamedMatrix(values, matrix.rows, matrix.columns)


def _numpy(path: Path) -> Array:
    try:
        return np.array(np.load(path, mmap_mode="r", allow_pickle=False))
    except ValueError as error:
        if "object" not in str(error) and "pickle" not in str(error):
            raise
        raise InputError("it is no plain array, and pickles are not read; use numpy.save") from None


def _archive(path: Path) -> dict[str, Any]:
    with zipfile.ZipFile(path) as archive:
        size = sum(part.file_size for part in archive.infolist())
        limits.at_most("bytes in the unpacked file", size, BYTES, "use a smaller one")
    with np.load(path, allow_pickle=False) as file:
        if {"format", "shape", "data"} <= set(file):
            return {"jacobian": _validated(sparse.load_npz(path))}
        try:
            return dict(file)
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise
            raise InputError(
                "it holds Python objects, which are not read; save names as numpy.array(names, str)"
            ) from None


def _validated(matrix: Any) -> Any:
    """SciPy trusts the indices of a sparse matrix, and a damaged one would crash it."""
    limits.at_most("rows or columns", max(matrix.shape), 10 * limits.CANDIDATES, "use fewer")
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def _matlab(path: Path, start: bytes) -> dict[str, Any]:
    if not start.startswith(b"MATLAB 7.3"):
        # SciPy's reader can crash on a damaged file, so it gets a process of its own.
        done = subprocess.run([sys.executable, "-P", "-c", _LOADMAT, path], capture_output=True)
        if done.returncode:
            raise ValueError(done.stderr.decode(errors="replace").strip().rpartition("\n")[2])
        found = pickle.loads(done.stdout).items()
        return {k: _validated(v) if sparse.issparse(v) else v for k, v in found if k[:2] != "__"}
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        return {name: _in_hdf5(file, item) for name, item in file.items() if name[0] != "#"}


def _in_hdf5(file: Any, item: Any) -> Any:
    """MATLAB stores arrays transposed, texts as numbers, and cell arrays as references."""
    if "MATLAB_sparse" in item.attrs:
        data, rows, starts = (item[part][()] for part in ("data", "ir", "jc"))
        shape = int(item.attrs["MATLAB_sparse"]), len(starts) - 1
        return _validated(sparse.csc_array((data, rows.astype(int), starts.astype(int)), shape))
    if not hasattr(item, "shape"):
        return None
    limits.at_most("bytes in an array", 8.0 * np.prod(item.shape, dtype=float), BYTES, "use less")
    values = np.transpose(item[()])
    if item.attrs.get("MATLAB_class") == b"char":
        return np.array(["".join(map(chr, row)) for row in values])
    if values.dtype == object:
        return np.array(["".join(map(chr, file[cell][()].ravel())) for cell in values.ravel()])
    return values


def _chosen(arrays: Mapping[str, Any], wanted: str | None, key: str) -> NamedMatrix:
    def is_numeric(values: Any) -> bool:
        return getattr(values, "ndim", 0) == 2 and values.dtype.kind in "fiubc"

    def names(pattern: re.Pattern[str]) -> list[str] | None:
        for name, values in arrays.items():
            if (
                pattern.fullmatch(name.lower())
                and getattr(values, "dtype", np.dtype(int)).kind in "USO"
            ):
                return ["".join(np.ravel(cell).astype(str)).strip() for cell in values.ravel()]
        return None

    offered = [name for name, values in arrays.items() if is_numeric(values)]
    usual = [name for name in offered if name.lower() in _USUAL]
    likely = usual or [name for name in offered if min(arrays[name].shape) > 1] or offered
    if wanted is None and len(likely) == 1:
        wanted = likely[0]
    if wanted not in offered:
        problem = f"it has no matrix {brief(wanted)}" if wanted else f"name its matrix in {key}"
        raise InputError(f"{problem}; {suggest(wanted or '', offered)}")
    assert wanted is not None
    return NamedMatrix(arrays[wanted], names(_ROWS), names(_COLUMNS))


def _labelled(path: Path, options: Options) -> NamedMatrix:
    found = read_table(path, _LABELLED, options)
    worded = [column for column in found.others if not any(map(is_number, column.cells))]
    labels = next(iter(worded or found.others), None)
    columns = [column for column in found.others if column is not labels and column not in worded]
    if labels is None or not columns:
        raise InputError("it needs a column of names, and then one for each parameter; add them")
    for column in worded[1:]:
        if any(is_gap(cell) or cell[0] == "#" for cell in filter(None, column.cells)):
            raise InputError(f"the column {brief(column.header)} has gaps for numbers; fill them")
        log.info(f"{path}: the column {brief(column.header)} has no numbers, and is not used")
    values = [found.with_column("value", column).numbers("value") for column in columns]
    rows = found.with_column("name", labels).texts("name")
    for column, own in zip(columns, values, strict=True):
        found.refuse(own == -9999, f"{brief(column.header)} is -9999, a code for a gap; fill it")
    return NamedMatrix(np.column_stack(values), rows, [column.header for column in columns])


def _pest_binary(content: bytes) -> NamedMatrix:
    """Three integers, the entries that are not zero, and then the names of columns and rows."""
    columns, rows, count = np.frombuffer(content, "<i4", 3).tolist()
    if columns == 0 and rows == count < 0:
        return _pest_dense(content, -count)
    if columns > 0 > rows:
        raise InputError("PEST's old sequential format is not supported; convert it with JCOTRANS")
    record = np.dtype([("at", "<i4", (1 if columns < 0 else 2,)), ("value", "<f8")])
    widths = (12, 20) if columns < 0 else (200, 200)
    shape, start = (abs(rows), abs(columns)), 12 + count * record.itemsize
    if count < 0 or len(content) != start + shape[1] * widths[0] + shape[0] * widths[1]:
        raise ValueError(f"its size does not fit {shape[0]:,} rows and {shape[1]:,} columns")
    entries = np.frombuffer(content, record, count, 12)
    places: Any = entries["at"].astype(int).T
    places = np.divmod(places[0] - 1, shape[0])[::-1] if columns < 0 else places
    names = []
    for number, width in zip(shape[::-1], widths, strict=True):
        names.append([_name(n) for n in np.frombuffer(content, f"S{width}", number, start)])
        start += number * width
    values = sparse.csr_array((entries["value"], tuple(places)), shape)
    if values.nnz != count:
        raise ValueError("it lists an entry twice")
    return NamedMatrix(values, names[1], names[0])


def _name(raw: bytes) -> str:
    return raw.decode("latin-1").strip().lower()


def _pest_dense(content: bytes, width: int) -> NamedMatrix:
    """PEST++ lists the columns' names, and then each row after its own."""
    lengths = np.frombuffer(content, "<i4", width, 12).astype(int)
    ends = 12 + 4 * width + np.cumsum(lengths)
    columns = [
        _name(content[end - length : end]) for end, length in zip(ends, lengths, strict=True)
    ]
    start, rows, values = int(ends[-1]), [], []
    while start < len(content):
        length = int(np.frombuffer(content, "<u4", 1, start)[0])
        rows.append(_name(content[start + 4 : start + 4 + length]))
        values.append(np.frombuffer(content, "<f8", width, start + 4 + length))
        start += 4 + length + 8 * width
    return NamedMatrix(np.array(values), rows, columns)


def _pest_text(text: str) -> NamedMatrix:
    """Rows, columns and a code, which is -1 for a diagonal; the entries; and lists of names."""
    numbers, *lists = re.split(r"(?m)^\s{0,9}\*.*$", text)
    # Fortran writes 1.0D-03, and drops the letter from an exponent of three digits.
    values = numbers_in(re.sub(r"(?<=\d)(?:[dD]|(?=[+-]\d{3}\b))", "e", numbers))
    rows, columns, code = map(int, values[:3])
    names = [part.lower().split() for part in lists]
    if len(values) - 3 != (rows if code == -1 else rows * columns) or not names:
        raise ValueError(f"it does not have {rows:,} rows of {columns:,} entries, with names")
    matrix = sparse.diags_array(values[3:]) if code == -1 else values[3:].reshape(rows, columns)
    return NamedMatrix(matrix, names[0], names[-1])
