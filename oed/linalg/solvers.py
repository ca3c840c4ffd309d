"""Linear solves on blocks. Each is counted, and one that fails raises."""

import itertools
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from oed.arrays import Array
from oed.errors import ComputationError, InputError
from oed.linalg.matrices import Matrix, dense, vector

Options = Mapping[str, Any]

_prefixes = (f"oed{number}_" for number in itertools.count())
_REASONS = {
    code: name.lower()
    for name, code in vars(PETSc.KSP.ConvergedReason).items()
    if name.startswith("DIVERGED")
}
_DIRECT = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 60,  # room for the pivoting of saddle point problems
    "mat_mumps_icntl_27": 64,
}
_ITERATIVE = {"ksp_type": "gmres", "ksp_rtol": 1e-11, "ksp_atol": 0.0, "ksp_max_it": 2000}
# Defaults that a given solver has no use for are no mistake, so PETSc need not list them at exit.
if not PETSc.Options().hasName("options_left"):
    PETSc.Options()["options_left"] = 0


class SingularError(InputError):
    """The equations do not determine the state."""


class Solver:
    """Solves with a matrix and its transpose: MUMPS, unless `options` for PETSc say otherwise."""

    count = 0  # right-hand sides solved by this process

    def __init__(
        self, matrix: Matrix, options: Options | None = None, spd: bool = False, flat: bool = False
    ) -> None:
        """`flat` says that the matrix is from a mesh in one or two dimensions."""
        self.matrix, self._options = matrix, dict(options or {})
        self._mirror: Solver | None = None
        given = {key.lstrip("-"): value for key, value in self._options.items()}
        factored = given.get("pc_type", "lu") in ("lu", "cholesky")
        defaults = {**_ITERATIVE, **_DIRECT} if factored else _ITERATIVE
        if factored and flat and matrix.mat.comm.size == 1:
            # There, minimum degree is as good an ordering as METIS's, and three times as quick.
            defaults["mat_mumps_icntl_7"] = 0
        if spd:
            matrix.mat.setOption(PETSc.Mat.Option.SPD, True)
            defaults = {**defaults, **({"pc_type": "cholesky"} if factored else {"ksp_type": "cg"})}
        self._ksp = PETSc.KSP().create(matrix.mat.comm)
        self._ksp.setOptionsPrefix(prefix := next(_prefixes))
        self._ksp.setOperators(matrix.mat)
        database, settings = PETSc.Options(prefix), {**defaults, **given}
        for key, value in settings.items():
            database[key] = None if value is True else value  # a flag has no value
        try:
            self._ksp.setFromOptions()
            self._direct = self._ksp.getType() == "preonly"
            self._mumps = self._direct and self._ksp.getPC().getFactorSolverType() == "mumps"
            self.refresh()
        except PETSc.Error as error:
            if not given:
                raise ComputationError(
                    f"PETSc could not factor the system: {_said(error)}"
                ) from None
            raise InputError(f"PETSc refused the options {given}: {_said(error)}") from None
        finally:
            self._forget = lambda: [database.delValue(key) for key in settings]

    def refresh(self, check: bool = True) -> None:
        """Set up again after the matrix has changed."""
        if self._mirror is not None:
            self._mirror.destroy()
            self._mirror = None
        self._ksp.setOperators(self.matrix.mat)  # or PETSc would put the work off until a solve
        self._ksp.setUp()
        if self._direct and (
            self._ksp.getPC().getFailedReason() or (check and self._is_singular())
        ):
            if self._ksp.getPC().getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
                raise ComputationError(
                    "the factorisation ran out of memory; use more ranks, or an iterative solver"
                )
            raise SingularError(
                "the system is singular, so the equations do not determine the state; check the "
                "boundary conditions and the coefficients"
            )

    def _is_singular(self) -> bool:
        """Rounding turns a zero pivot into a tiny one, which only a solve's residual reveals."""
        mat = self.matrix.mat
        starts, _, entries = mat.getValuesCSR()
        scale = np.add.reduceat(np.append(np.abs(entries), 0.0), starts[:-1]) * (
            np.diff(starts) > 0
        )
        scale[scale == 0] = 1.0
        rng = np.random.default_rng(mat.comm.rank)
        load = scale * rng.uniform(0.5, 1.5, len(scale)) * rng.choice([-1, 1, 1], len(scale))
        residual = (self.matrix @ self._solve(load, False) - load) / scale
        worst = np.nan_to_num(np.abs(residual), nan=np.inf).max(initial=0)
        return bool(mat.comm.tompi4py().allreduce(worst, MPI.MAX) > 1e-2)

    def solve(self, block: Array, transposed: bool = False) -> Array:
        if transposed and not self._mumps:  # not every other solver has a transpose
            if self._mirror is None:
                mirrored = Matrix(self.matrix.mat.transpose(PETSc.Mat()))
                self._mirror = Solver(mirrored, self._options)
            return self._mirror.solve(block)
        result = self._solve(block, transposed)
        if not self.matrix.mat.comm.tompi4py().allreduce(np.isfinite(result.sum()), MPI.LAND):
            raise ComputationError("a solve gave NaN or infinity; check the coefficients")
        return result

    def _solve(self, block: Array, transposed: bool) -> Array:
        ksp, sizes = self._ksp, self.matrix.mat.getSizes()[0]
        columns = np.asfortranarray(block if block.ndim == 2 else block[:, None])
        result = np.empty_like(columns) if self._direct else np.zeros_like(columns)
        Solver.count += columns.shape[1]
        if self._direct and columns.shape[1] > 1:
            with dense(columns, sizes[1], ksp.comm) as b, dense(result, sizes[1], ksp.comm) as x:
                (partial(solve_transposed, ksp) if transposed else ksp.matSolve)(b, x)
            return result
        for load, solution in zip(columns.T, result.T, strict=True):
            with vector(load, sizes, ksp.comm) as b, vector(solution, sizes, ksp.comm) as x:
                (ksp.solveTranspose if transposed else ksp.solve)(b, x)
            if not self._direct:
                _check(ksp, "check the PETSc options, and that the system is not singular")
        return result.reshape(block.shape)

    def destroy(self) -> None:
        """Free the factorisation and the matrix now: MUMPS holds communicators."""
        if self._mirror is not None:
            self._mirror.destroy()
        self._forget()
        self._ksp.destroy()
        self.matrix.destroy()


def _said(error: Exception) -> str:
    lines = [line.partition("] ")[2] for line in str(error).splitlines()]
    return " ".join(line for line in lines if line and "() at " not in line)[:200]


def _check(ksp: Any, cure: str) -> None:
    if (reason := ksp.getConvergedReason()) < 0:
        raise ComputationError(
            f"a {ksp.getType()} solve did not converge in {ksp.getIterationNumber()} iterations "
            f"({_REASONS.get(reason, reason)}); {cure}"
        )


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
        _check(
            ksp, "the Hessian is singular or too ill-conditioned; raise the noise or add a prior"
        )
    finally:
        ksp.destroy()
        mat.destroy()
    return result.reshape(block.shape, order="F")


def solve_transposed(ksp: Any, loads: Any, solutions: Any) -> None:
    """With MUMPS, on a block. PETSc 3.22 does not pass this request on, so MUMPS is told itself."""
    factor = ksp.getPC().getFactorMatrix()
    factor.setMumpsIcntl(9, 0)
    try:
        ksp.matSolve(loads, solutions)
    finally:
        factor.setMumpsIcntl(9, 1)
