"""From weak forms to state, sensitivity and adjoint solves; priors, sensors and goals."""

from mpi4py import MPI  # noqa: F401  (must load before DOLFINx, PETSc and SLEPc)
