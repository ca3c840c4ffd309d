"""Operators that are functions, for PETSc's iterative methods."""

from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from oed.arrays import Array
from oed.errors import ComputationError, InputError
from oed.linalg.ksp import failure_of
from oed.linalg.matrices import vector


class Shell:
    """A function on arrays as a PETSc matrix or preconditioner."""

    def __init__(self, function: Callable[[Array], Array], shape: tuple[int, ...]) -> None:
        self.function, self.shape = function, shape
        self.failure: BaseException | None = None

    def mult(self, _: Any, x: Any, y: Any) -> None:
        try:
            y.array[:] = self.function(x.array_r.reshape(self.shape, order="F")).ravel(order="F")
        except (InputError, ComputationError) as failure:  # PETSc would wrap it in its own error
            self.failure = failure
            y.array[:] = np.nan

    apply = mult

    def raise_failure(self) -> None:
        if self.failure is not None:
            raise self.failure


def conjugate_gradients(
    comm: MPI.Comm,
    operator: Callable[[Array], Array],
    block: Array,
    tolerance: float,
    precondition: Callable[[Array], Array] | None = None,
) -> Array:
    """Solve with a positive definite shell matrix, for all columns of `block` as one system.

    Repeating a matrix along the diagonal adds no eigenvalues, so this takes no more iterations
    than one column would, and every product works on a whole block.
    """
    sizes = (block.size, comm.allreduce(block.size))
    shells = [Shell(f, block.shape) for f in (operator, precondition or (lambda x: x))]
    mat = PETSc.Mat().createPython((sizes, sizes), shells[0], comm=comm)
    mat.setUp()
    ksp = PETSc.KSP().create(comm)
    ksp.setOperators(mat)
    ksp.setType("cg")
    ksp.setTolerances(rtol=tolerance, atol=0.0, divtol=1e300, max_it=10_000)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(shells[1])
    result = np.zeros(block.size)
    try:
        with vector(block.flatten(order="F"), sizes, comm) as b, vector(result, sizes, comm) as x:
            ksp.solve(b, x)
        for shell in shells:
            shell.raise_failure()
        if failure := failure_of(ksp):
            raise ComputationError(
                f"{failure}; the Hessian is singular or too ill-conditioned; raise the noise or "
                "add a prior"
            )
    finally:
        ksp.destroy()
        mat.destroy()
    return result.reshape(block.shape, order="F")
