"""What the report, the result files and the notebook views are made from."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from importlib import metadata
from typing import Any

import numpy as np

import oed
from oed.arrays import Array
from oed.design.reduced import ReducedModel
from oed.design.result import Design, Spread
from oed.geometry.scene import Block, Scene
from oed.report.result import Result, reduced_models


@dataclass(frozen=True, eq=False)
class Modes:
    """The way back from a reduced model's z to the N entries of the unknown.

    Attributes:
        variance_along: maps directions, (r, k), to the variance of each entry, (N,), if z is
            those directions times white noise.
        prior_variance: (N,), with NaN for any unknown of which it is not known.
    """

    variance_along: Callable[[Array], Array]
    prior_variance: Array | None = None

    def spread(self, reduced: ReducedModel, rows: Array) -> dict[str, Array]:
        """What a design's `rows` and any past readings do to the unknown's spread."""
        if not reduced.has_prior:
            root = Spread(reduced, rows).of(np.eye(rows.shape[1]))
            return {"posterior_std": np.sqrt(self.variance_along(root))}
        rows = rows if reduced.past is None else np.vstack([reduced.past, rows])
        _, values, directions = np.linalg.svd(rows, full_matrices=False)
        learnt = self.variance_along(directions.T * values / np.hypot(1, values))
        fields = {"variance_reduction": learnt}
        if (before := self.prior_variance) is not None:
            fields["prior_std"] = np.sqrt(before)
            fields["posterior_std"] = np.sqrt(np.maximum(before - learnt, 0))
        return fields


@dataclass(frozen=True, eq=False)
class Content:
    """A result, with as much of its setting as is known.

    Attributes:
        result: the content of result.json.
        scene: the mesh and what lies on it.
        fields: named values of the whole unknown, each (N,).
        inputs: the names of the input `files`, and the problem file's `tables`.
        model, design: the design and what it was chosen on, from which comparisons are made.
        modes: those of the model, or of its first scenario.
        rivals: gives the rules for random and evenly spread designs, or None for no such designs.
            By default they have as many sensors, and no other rule.
    """

    result: Result
    scene: Scene | None = None
    fields: dict[str, Array] = field(default_factory=dict)
    inputs: dict[str, Any] = field(default_factory=dict)
    model: Any = None
    design: Design | None = None
    modes: Modes | None = None
    rivals: Callable[[], Any] | None = None

    @cached_property
    def all_fields(self) -> dict[str, Array]:
        """`fields`, and the unknown's spread under the design."""
        return self.fields | ({} if self.design is None else self.spread(self.design))

    def spread(self, design: Design) -> dict[str, Array]:
        """The unknown's spread under any design on the same model, where the modes are known."""
        parts = reduced_models(self.model)
        if self.modes is None or design.rows is None or not parts:
            return {}
        return self.modes.spread(parts[0], design.rows)


def known_of(block: Block, fields: Mapping[str, Array]) -> dict[str, Array]:
    """One unknown's part of those `fields` that are defined for it."""
    parts = {key: block.of(values) for key, values in fields.items()}
    return {key: values for key, values in parts.items() if np.isfinite(values).all()}


def versions() -> dict[str, str]:
    """Of this package, and of those below it that are installed."""
    found = {"oed": oed.__version__}
    for package in ("fenics-dolfinx", "dolfinx-solver-real", "petsc4py", "numpy", "scipy"):
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found
