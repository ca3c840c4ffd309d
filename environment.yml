# The DOLFINx team's own build, with what oed needs beside it. `make install` uses this file.
name: oed
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - mpich
  - petsc=*=real*
  - petsc4py
  - slepc4py
  - libblas=*=*openblas
  - h5py>=3.11
  - matplotlib-base>=3.9
  - meshio>=5.3.5,<6
  - netcdf4
  - numpy>=2.0
  - scipy>=1.13
  - pip
