"""Form compilation that survives other jobs and killed ones, on any file system.

FFCx compiles inside its cache and makes others wait ten seconds for the result, so a slow job fails
them and a killed one blocks them for good. Here a process that finds no module compiles it in a
folder of its own, and moves it into the cache in one step. Nothing waits, and nothing is locked.
"""

import functools
import os
import shutil
import sys
import sysconfig
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import ufl
from dolfinx import fem, jit
from ffcx.codegeneration import jit as ffcx
from mpi4py import MPI
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch

from oed.arrays import Array
from oed.cache import cache_folder, publish, scratch
from oed.errors import ComputationError, InputError

_HIGHEST_QUADRATURE = 16


@functools.cache
def _cache() -> Path:
    if shutil.which("gcc") is None:  # a conda environment has one, even if it is not activated
        os.environ["PATH"] = f"{os.environ.get('PATH', '')}{os.pathsep}{sys.base_prefix}/bin"
    return cache_folder("oed-forms", jit.get_options()["cache_dir"].absolute())


@contextmanager
def _caching_in(folder: Path) -> Iterator[None]:
    """Stand in for the two functions by which FFCx finds a module, and loads a new one."""
    find, load = ffcx.get_cached_module, ffcx._load_objects
    suffix = sysconfig.get_config_var("EXT_SUFFIX")

    def cached(module: str, names: list[str], *_: Any) -> Any:
        if (path := folder / (module + suffix)).exists():
            with suppress(ImportError):
                return load(folder, module, names)
            path.unlink(missing_ok=True)  # it is damaged
        return None, None

    def published(built: Path, module: str, names: list[str]) -> Any:
        publish(built / (module + suffix), folder / (module + suffix))
        return load(folder, module, names)

    ffcx.get_cached_module, ffcx._load_objects = cached, published
    try:
        yield
    finally:
        ffcx.get_cached_module, ffcx._load_objects = find, load


def _compile(build: Callable[[dict[str, Any]], Any]) -> Any:
    with scratch(_cache()) as own, _caching_in(_cache()):
        try:
            return build({"cache_dir": own})
        except ArityMismatch:
            raise InputError("every term must be linear in the test function v") from None
        except (ValueError, NotImplementedError) as error:
            raise InputError(f"the form cannot be compiled: {error}") from None
        except Exception as error:
            raise ComputationError(
                f"form compilation failed ({str(error).strip()[:200]}); it needs gcc, the "
                f"Python headers, and room in {_cache()}, which XDG_CACHE_HOME moves"
            ) from error


def compile_form(form: ufl.Form) -> Any:
    return _compile(lambda options: fem.form(form, jit_options=options))


def compile_expression(expression: Any, points: Array, comm: MPI.Comm) -> Any:
    return _compile(
        lambda options: fem.Expression(expression, points, comm=comm, jit_options=options)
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
