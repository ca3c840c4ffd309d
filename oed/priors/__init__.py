"""What is known of the unknown before any reading."""

from mpi4py import MPI  # noqa: F401  (must load before DOLFINx, PETSc and SLEPc)
