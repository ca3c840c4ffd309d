"""What is read of a model: sensors and goals."""

from mpi4py import MPI  # noqa: F401  (must load before DOLFINx, PETSc and SLEPc)
