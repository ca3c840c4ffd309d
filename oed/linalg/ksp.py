"""PETSc's linear solvers: MUMPS, or whatever a user's options ask for."""

import itertools
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from oed.arrays import Array
from oed.errors import ComputationError, InputError
from oed.linalg.kernels import column_major
from oed.linalg.matrices import Matrix, dense, vector
from oed.linalg.multigrid import Multigrid
from oed.linalg.residuals import Residuals

Options = Mapping[str, Any]

OUT_OF_MEMORY = "the factorisation ran out of memory; use more ranks, or an iterative solver"
_REASONS = {
    code: name.lower()
    for name, code in vars(PETSc.KSP.ConvergedReason).items()
    if name.startswith("DIVERGED")
}
_WORKSPACE = "mat_mumps_icntl_14"  # the percentage of extra room, which pivoting needs
_SHORT_OF_WORKSPACE = (-8, -9, -11, -12, -14, -15, -17, -20)
_MOST_WORKSPACE = 100_000
_DIRECT = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    _WORKSPACE: 60,
    "mat_mumps_icntl_27": 64,
}
_ITERATIVE = {"ksp_type": "gmres", "ksp_rtol": 1e-11, "ksp_atol": 0.0, "ksp_max_it": 2000}
# Aggregates that leave out the finest level's weakest couplings need a third fewer cycles.
_AGGREGATION = {"pc_gamg_threshold": 0.005, "pc_gamg_threshold_scale": 0.0}

_prefixes = (f"oed{number}_" for number in itertools.count())
# Defaults that a given solver has no use for are no mistake, so PETSc need not list them at exit.
if not PETSc.Options().hasName("options_left"):
    PETSc.Options()["options_left"] = 0


class Ksp:
    """A PETSc solver, whose results `Solver` checks.

    Attributes:
        exact: whether it is a factorisation.
        failure: what went wrong in the last solve, if PETSc noticed.
    """

    def __init__(
        self, matrix: Matrix, options: Options, spd: bool, flat: bool, fields: Array | None
    ) -> None:
        self.matrix, self._fields, self._flat = matrix, fields, flat
        self._given = {key.lstrip("-"): value for key, value in options.items()}
        factored = self._given.get("pc_type", "lu") in ("lu", "cholesky")
        defaults = {**_ITERATIVE, **_DIRECT} if factored else _ITERATIVE
        if self._given.get("pc_type") == "gamg" and "pc_gamg_threshold" not in self._given:
            defaults = {**defaults, **_AGGREGATION}
        if factored and flat and matrix.mat.comm.size == 1:
            # There, minimum degree is as good an ordering as METIS's, and three times as quick.
            defaults["mat_mumps_icntl_7"] = 0
        if spd:
            matrix.mat.setOption(PETSc.Mat.Option.SPD, True)
            defaults = {**defaults, **({"pc_type": "cholesky"} if factored else {"ksp_type": "cg"})}
        self._settings = {**defaults, **self._given}
        self._database = PETSc.Options(next(_prefixes))
        self.exact = factored and self._settings["ksp_type"] == "preonly"
        self.failure: str | None = None
        self._ksp: Any = None
        self._mirror: Ksp | None = None
        self._residuals: dict[bool, Residuals] = {}
        self._cycles: dict[bool, Multigrid | None] = {}

    def set_up(self) -> bool:
        """Prepare for the matrix's present entries, and say whether that worked."""
        self._forget_entries()
        try:
            while not self._try_set_up():
                if not self._widen_workspace():
                    return False
        except PETSc.Error as error:
            raise self._refusal(error) from None
        return True

    def _try_set_up(self) -> bool:
        if self._ksp is None:
            for key, value in self._settings.items():
                self._database[key] = None if value is True else value  # a flag has no value
            self._ksp = PETSc.KSP().create(self.matrix.mat.comm)
            self._ksp.setOptionsPrefix(self._database.prefix)
            self._ksp.setOperators(self.matrix.mat)
            self._ksp.setFromOptions()
        self._ksp.setOperators(self.matrix.mat)  # or PETSc would put the work off until a solve
        self._ksp.setUp()
        return not self._ksp.getPC().getFailedReason()

    @cached_property
    def _mumps(self) -> bool:
        pc = self._ksp.getPC()
        return pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps"

    def _widen_workspace(self) -> bool:
        """Whether a failed factorisation is worth another try, with more room."""
        pc, room = self._ksp.getPC(), int(self._settings.get(_WORKSPACE, 0))
        code = pc.getFactorMatrix().getMumpsInfog(1) if self._mumps else 0
        short = code in _SHORT_OF_WORKSPACE
        full = short or pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY
        self._ksp.destroy()
        self._ksp = None
        if short and room < _MOST_WORKSPACE:
            self._settings[_WORKSPACE] = 4 * max(room, 60)
            return True
        if full:
            raise ComputationError(OUT_OF_MEMORY)
        return False

    def _refusal(self, error: Exception) -> Exception:
        lines = [line.partition("] ")[2] for line in str(error).splitlines()]
        said = " ".join(line for line in lines if line and "() at " not in line)[:200]
        if self._given:
            return InputError(f"PETSc refused the options {self._given}: {said}")
        return ComputationError(f"PETSc could not factor the system: {said}")

    def solve(self, loads: Array, transposed: bool) -> Array:
        self.failure = None
        if (found := self._by_blocks(loads, transposed)) is not None:
            return found
        if transposed and not (self.exact and self._mumps):  # not every other has a transpose
            result = self._mirrored().solve(loads, False)
            self.failure = self._mirrored().failure
            return result
        try:
            if self.exact:
                return self._substitute(column_major(loads), transposed)
            return self._iterate(loads)
        except PETSc.Error as error:
            raise self._refusal(error) from None

    def _by_blocks(self, loads: Array, transposed: bool) -> Array | None:
        """Plain multigrid on one rank works on whole blocks, for as long as that converges."""
        plain = all(key == "pc_type" or key.startswith("pc_gamg") for key in self._given)
        if not (plain and self._given.get("pc_type") == "gamg" and self.matrix.compiled):
            return None
        if transposed not in self._cycles:
            self._cycles[transposed] = Multigrid.of(self._ksp.getPC(), self.matrix, transposed)
        if (cycle := self._cycles[transposed]) is None:
            return None
        if (found := cycle.solve(loads)) is None:
            self._cycles[transposed] = None
        return found

    def _mirrored(self) -> "Ksp":
        if self._mirror is None:
            self._mirror = Ksp(
                self.matrix.transpose(), self._given, False, self._flat, self._fields
            )
            if not self._mirror.set_up():
                raise ComputationError("the solver failed on the transposed system; choose another")
        return self._mirror

    def _substitute(self, loads: Array, transposed: bool) -> Array:
        ksp, size, result = self._ksp, self.matrix.shape[0], np.empty_like(loads)
        if loads.shape[1] == 1:
            return self._by_column(ksp.solveTranspose if transposed else ksp.solve, loads)
        with dense(loads, size, ksp.comm) as b, dense(result, size, ksp.comm) as x:
            (partial(_solve_transposed, ksp) if transposed else ksp.matSolve)(b, x)
        return result

    def _iterate(self, loads: Array) -> Array:
        """Fixed values are set apart: in other units than the rest, they would swamp its norms."""
        alone = self._measure(False).alone
        result = self._by_column(self._ksp.solve, column_major(loads * ~alone[:, None]))
        result[alone] = loads[alone] / self.matrix.diagonal()[alone, None]
        return result

    def _by_column(self, solve: Any, loads: Array) -> Array:
        sizes, comm, result = self.matrix.mat.getSizes()[0], self._ksp.comm, np.zeros_like(loads)
        for load, solution in zip(loads.T, result.T, strict=True):
            with vector(load, sizes, comm) as b, vector(solution, sizes, comm) as x:
                solve(b, x)
            self.failure = self.failure or failure_of(self._ksp)
        return result

    def _measure(self, transposed: bool) -> Residuals:
        if transposed not in self._residuals:
            self._residuals[transposed] = Residuals(self.matrix, self._fields, transposed)
        return self._residuals[transposed]

    def sizes(self, solutions: Array, loads: Array, transposed: bool) -> Array:
        return self._measure(transposed).sizes(solutions, loads)

    def _forget_entries(self) -> None:
        if self._mirror is not None:
            self._mirror.destroy()
        self._mirror, self._residuals, self._cycles = None, {}, {}

    def destroy(self) -> None:
        self._forget_entries()
        for key in self._settings:
            self._database.delValue(key)
        if self._ksp is not None:
            self._ksp.destroy()
        self._ksp = None


def failure_of(ksp: Any) -> str | None:
    """What went wrong in the last solve, by PETSc's own account."""
    if (reason := ksp.getConvergedReason()) >= 0:
        return None
    return (
        f"a {ksp.getType()} solve did not converge in {ksp.getIterationNumber()} iterations "
        f"({_REASONS.get(reason, reason)})"
    )


def _solve_transposed(ksp: Any, loads: Any, solutions: Any) -> None:
    """With MUMPS, on a block. PETSc 3.22 does not pass this request on, so MUMPS is told itself."""
    factor = ksp.getPC().getFactorMatrix()
    factor.setMumpsIcntl(9, 0)
    try:
        ksp.matSolve(loads, solutions)
    finally:
        factor.setMumpsIcntl(9, 1)
