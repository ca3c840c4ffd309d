"""The prior on the parameters of another simulator's Jacobian."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from oed.arrays import Array, finite, one_each, square_root
from oed.errors import InputError, at, brief, positive, suggest
from oed.progress import log
from oed.study.read import tables
from oed.study.read.checks import Check, choice, one_or_more, points, text
from oed.study.read.settings import Settings
from oed.tables.headers import Layout
from oed.tables.matrices import NamedMatrix, read_matrix
from oed.tables.pest import Control, read_uncertainties
from oed.tables.reading import read_table

_DEVIATIONS = Layout(("name", "std"), lambda roles: len(roles) == 2, "the columns name and std")


def _std(name: str, value: Any) -> Any:
    if isinstance(value, dict):
        return {key: positive(f"{name}.{key}", std) for key, std in value.items()}
    return (text if isinstance(value, str) else one_or_more(positive))(name, value)


KEYS: dict[str, Check] = {
    "kind": choice("normal", "bounds", "none"),
    "std": _std,
    "covariance": lambda name, value: (points if isinstance(value, list) else text)(name, value),
    "file": text,
    "array": text,
    "sigmas": positive,
    **tables.KEYS,
}


def prior_source(settings: Settings) -> str:
    """Where the prior comes from: "std", "covariance", "file", "bounds" or "none"."""
    keys = settings["prior"]
    given = settings.one_of("prior", "std", "covariance", "file", needed=False)
    kind = keys.get("kind", "normal")
    if given and kind != "normal":
        raise InputError(f"prior.{given} has no meaning for the kind {kind!r}; drop it")
    if "sigmas" in keys and (given or kind == "none"):
        raise InputError("prior.sigmas is for a prior from the bounds; drop it")
    return given or ("none" if kind == "none" else "bounds")


def prior_root(settings: Settings, names: list[str], control: Control | None) -> Any:
    """A factor L of the prior covariance L L' of the parameters `names`, or None for no prior."""
    source, keys = prior_source(settings), settings["prior"]
    if source == "none":
        return None
    if source == "bounds":
        assert control is not None
        return _diagonal(_from_bounds(control, names, keys.get("sigmas", 4.0)))
    given = keys[source]
    with at(f"prior.{source}"):
        if isinstance(given, str):
            with at(path := settings.file(given)):
                order = list(control.parameters) if control else [name.lower() for name in names]
                return _assembled(_blocks(path, source, keys, order), names)
        if isinstance(given, dict):
            return _assembled([_independent(list(given), np.array(list(given.values())))], names)
        if source == "std":
            return _diagonal(one_each("it", given, len(names)))
        return _assembled([NamedMatrix(np.atleast_2d(finite("it", given)))], names)


def _diagonal(entries: Array) -> Any:
    return sparse.diags_array(entries).tocsr()


def _independent(names: list[str], stds: Array) -> NamedMatrix:
    return NamedMatrix(_diagonal(stds**2), names, names)


def _from_bounds(control: Control, names: list[str], sigmas: float) -> Array:
    log.info(f"the bounds of each parameter are taken to span {sigmas:g} standard deviations")
    stds = []
    for name in names:
        if (own := control.parameters.get(name.lower())) is None:
            raise InputError(
                f"the Jacobian has the parameter {brief(name)}, which the control file does not "
                "adjust; use the two files of one run"
            )
        stds.append(own.std or (own.high - own.low) / sigmas)
        if not 0 < stds[-1] < 1e30:
            raise InputError(f"the bounds of {brief(name)} give it no prior; correct them")
    return np.array(stds)


def _blocks(path: Path, source: str, keys: dict[str, Any], order: list[str]) -> list[NamedMatrix]:
    options = tables.options_of(keys, "prior")
    if path.suffix.lower() == ".unc":
        return read_uncertainties(path, order)
    if source != "std":
        return [read_matrix(path, options, keys.get("array"))]
    found = read_table(path, _DEVIATIONS, options)
    stds = found.numbers("std")
    found.refuse((stds <= 0) | (stds > 1e30), "std must be above zero; correct it")
    return [_independent(found.texts("name"), stds)]


def _assembled(blocks: list[NamedMatrix], names: list[str]) -> Any:
    """The factor of a covariance from its diagonal blocks, which may name further parameters."""
    place = {name.lower(): k for k, name in enumerate(names)}
    if len(place) < len(names):
        raise InputError("two parameters differ only in the case of their names; rename one")
    roots, rows = [], []
    for block in blocks:
        own = [name.lower() for name in block.rows or block.columns or names]
        if block.values.shape != (len(own), len(own)):
            raise InputError(
                f"the covariance has the shape {block.values.shape}, and must have a row and a "
                f"column for each of its {len(own)} parameters"
            )
        if block.rows and block.columns and block.rows != block.columns:
            raise InputError("its rows and its columns must have the same names, in one order")
        if kept := [k for k, name in enumerate(own) if name in place]:
            roots.append(_factor(block.values[kept][:, kept]))
            rows += [place[own[k]] for k in kept]
    counts = np.bincount(np.array(rows, dtype=int), minlength=len(names))
    if (counts != 1).any():
        name, known = names[int((counts != 1).argmax())], [n for b in blocks for n in b.rows or ()]
        hint = "keep one" if counts[place[name.lower()]] else f"add one, or {suggest(name, known)}"
        raise InputError(f"the parameter {brief(name)} needs exactly one entry; {hint}")
    return sparse.block_diag(roots, format="csr")[np.argsort(rows)]


def _factor(covariance: Any) -> Any:
    if sparse.issparse(covariance):
        variances = covariance.diagonal()
        if covariance.count_nonzero() == np.count_nonzero(variances > 0):
            return _diagonal(np.sqrt(variances))
        covariance = covariance.toarray()
    return sparse.csr_array(square_root("the covariance", covariance))
