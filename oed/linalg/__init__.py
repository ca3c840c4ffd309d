"""Distributed vectors, sparse matrices and linear solvers."""

from mpi4py import MPI  # noqa: F401  (must load before DOLFINx, PETSc and SLEPc)
