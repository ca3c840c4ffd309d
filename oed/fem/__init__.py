"""Finite elements on DOLFINx: meshes, spaces, compiled forms and values at points."""

from mpi4py import MPI  # noqa: F401  (must load before DOLFINx, PETSc and SLEPc)
