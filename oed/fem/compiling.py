"""Form compilation that survives other jobs and killed ones.

FFCx marks a compilation by an empty file and makes others wait ten seconds for it, so a slow job
fails them and a killed one blocks them for good. A lock that the system frees replaces the wait.
"""

import fcntl
import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import ufl
from dolfinx import fem, jit
from mpi4py import MPI
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch

from oed.arrays import Array
from oed.errors import ComputationError, InputError

_HIGHEST_QUADRATURE = 16


def _compile(comm: MPI.Comm, build: Callable[[dict[str, Any]], Any]) -> Any:
    folder = jit.get_options()["cache_dir"] / "oed"
    folder.mkdir(parents=True, exist_ok=True)
    with open(folder / "lock", "a") as lock:
        if comm.rank == 0:
            with suppress(OSError):  # a file system without locks leaves FFCx's own waiting
                fcntl.flock(lock, fcntl.LOCK_EX)
                names = set(os.listdir(folder))
                for name in names:
                    if name.endswith(".c") and name + ".cached" not in names:
                        (folder / name).unlink()
        try:
            return build({"cache_dir": folder})
        except ArityMismatch:
            raise InputError("every term must be linear in the test function v") from None
        except (ValueError, NotImplementedError) as error:
            raise InputError(f"the form cannot be compiled: {error}") from None
        except Exception as error:
            raise ComputationError(
                f"form compilation failed ({str(error).strip()[:200]}); it needs gcc and the "
                "Python headers"
            ) from error


def compile_form(form: ufl.Form) -> Any:
    comm = form.ufl_domains()[0].ufl_cargo().comm
    return _compile(comm, lambda options: fem.form(form, jit_options=options))


def compile_expression(expression: Any, points: Array, comm: MPI.Comm) -> Any:
    return _compile(
        comm, lambda options: fem.Expression(expression, points, comm=comm, jit_options=options)
    )


def with_fixed_quadrature(form: ufl.Form) -> ufl.Form:
    """Pin each integral's rule, so that derivatives are exactly those of the discrete form."""
    integrals = []
    for integral in expand_derivatives(form).integrals():
        degree = estimate_total_polynomial_degree(integral.integrand())
        degree = max(degree) if isinstance(degree, tuple) else degree
        mesh = integral.ufl_domain()
        if not mesh.is_piecewise_linear_simplex_domain():
            degree += 2 * mesh.ufl_coordinate_element().embedded_superdegree - 1
        metadata = {"quadrature_degree": min(degree, _HIGHEST_QUADRATURE), **integral.metadata()}
        integrals.append(integral.reconstruct(metadata=metadata))
    return ufl.Form(integrals)
