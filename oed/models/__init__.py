"""From an unknown to a state: weak forms, time schemes, and sensitivity and adjoint sweeps."""

from mpi4py import MPI  # noqa: F401  (must load before DOLFINx, PETSc and SLEPc)
