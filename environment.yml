# The FEniCS project's own binaries, with Hypre. docs/installation.md says how to use them.
name: dolfinx-regls
channels:
  - conda-forge
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - mpich
  # With BLIS, which conda may pick otherwise, a solve with MUMPS is several times slower.
  - libblas=*=*openblas
  - matplotlib-base
  - numpy
  - pip
  - python-calamine
  - scipy
  - setuptools>=68
  - tqdm
  # For the tests.
  - hypothesis
  - openpyxl
  - pytest
  - pytest-timeout
  - pytest-xdist>=3.6
variables:
  # Under MPI, the threads of MUMPS and the BLAS would fight the other ranks for the cores.
  OMP_NUM_THREADS: "1"
