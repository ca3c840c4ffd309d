"""From what was read to a `Problem` on DOLFINx."""

from mpi4py import MPI  # noqa: F401  (must load before DOLFINx, PETSc and SLEPc)
