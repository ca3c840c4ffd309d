"""A linear model given by its step matrices, such as a finite volume or particle scheme."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import sparse

from oed.arrays import Array, finite
from oed.errors import InputError, positive
from oed.fem.spaces import space_of
from oed.linalg.matrices import Matrix
from oed.linalg.solvers import Options, Solver
from oed.linalg.space import Space
from oed.models.sweeps import Linearization, Model


def as_matrix(name: str, matrix: Any) -> Any:
    """A user's NumPy or SciPy matrix in sparse rows."""
    given = matrix if sparse.issparse(matrix) else finite(name, matrix)
    if np.iscomplexobj(given):
        raise InputError(f"{name} is complex; stack its real and imaginary parts")
    if given.ndim != 2:
        raise InputError(f"{name} must be a NumPy or SciPy matrix, with rows and columns")
    whole = sparse.csr_array(given, dtype=float)
    finite(name, whole.data)
    return whole


def own_rows(name: str, matrix: Any, rows: Space, columns: Space) -> Any:
    """This rank's share of a matrix in canonical order, renumbered for PETSc."""
    whole = as_matrix(name, matrix)
    if whole.shape != (rows.size, columns.size):
        raise InputError(f"{name} must be {rows.size} by {columns.size}, not {whole.shape}")
    own = whole[rows.ids].tocoo()
    return sparse.csr_array(
        (own.data, (rows.start + own.row, columns.numbers[own.col])), whole.shape
    )


class MatrixModel(Model):
    """A linear model of matrices: `implicit u_k = step u_(k-1) + source m`, from `u_0 = initial m`.

    The matrices are NumPy or SciPy ones, the same on every rank. Their rows and columns are in
    the order of `node_coordinates`.

    Args:
        space: a function space, which point and ray sensors need, or the length N of the state.
        step: (N, N), or a list with one such matrix for each step.
        time_step: the time that one step stands for.
        unknown: the space or the length M of m; by default that of the state.
        initial: (N, M). By default the identity, or zero if there is a `source`.
        source: (N, M); by default zero.
        implicit: (N, N); by default the identity.
        petsc: options for a PETSc solver of `implicit`, in place of the default direct one.
        comm: the ranks that share a state that is no function.
    """

    def __init__(
        self,
        space: Any,
        step: Any,
        *,
        time_step: float = 1.0,
        unknown: Any = None,
        initial: Any = None,
        source: Any = None,
        implicit: Any = None,
        petsc: Options | None = None,
        comm: MPI.Comm = MPI.COMM_SELF,
    ) -> None:
        self.state, self.time_step = space_of(space, comm), positive("time_step", time_step)
        self.unknown = self.state if unknown is None else space_of(unknown, self.state.comm)
        if initial is None and source is None:
            if self.unknown.size != self.state.size:
                raise InputError("the unknown is not as long as the state; give initial or source")
            initial = sparse.eye_array(self.state.size)

        def placed(name: str, matrix: Any, columns: Space) -> Matrix:
            return Matrix.from_entries(
                own_rows(name, matrix, self.state, columns), self.state, columns
            )

        self.shifts = not (isinstance(step, list | tuple) and step and np.ndim(step[0]) == 2)
        self.steps = [
            placed("step", each, self.state) for each in ([step] if self.shifts else step)
        ]
        self.initial = None if initial is None else placed("initial", initial, self.unknown)
        self.source = None if source is None else placed("source", source, self.unknown)
        self.solver = None
        if implicit is not None:
            self.solver = Solver(placed("implicit", implicit, self.state), petsc)

    def linearize(
        self, unknown: Array, steps: Collection[int], increments: Mapping[int, Array] | None = None
    ) -> Linearization:
        if not self.shifts and max(steps, default=0) > len(self.steps):
            raise InputError(
                f"step {max(steps)} is needed, but the model has only {len(self.steps)} step "
                "matrices; give more, or use earlier times"
            )
        return _Steps(self, unknown, steps, increments or {})


class _Steps(Linearization):
    model: MatrixModel

    def __init__(
        self,
        model: MatrixModel,
        unknown: Array,
        steps: Collection[int],
        increments: Mapping[int, Array],
    ) -> None:
        super().__init__(model, unknown)
        self.initial, self.shifts = [model.initial], model.shifts
        state = next(self.push(unknown[:, None], [0]))[1][:, 0]
        load = 0.0 if model.source is None else model.source @ unknown
        self.states = {0: state}
        for step in range(1, max(steps, default=0) + 1):
            state = self._solve(step, self.previous(step)[0] @ state + load) + increments.get(
                step, 0.0
            )
            if step in steps:
                self.states[step] = state

    def solver(self, step: int) -> Solver | None:
        return self.model.solver

    def previous(self, step: int) -> list[Matrix]:
        return [self.model.steps[0 if self.shifts else step - 1]]

    def source(self, step: int) -> Matrix | None:
        return self.model.source

    def close(self) -> None:
        """The model keeps its own factorisation."""
