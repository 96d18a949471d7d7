"""Layer 5: PETSc and MPI helpers. Nothing here knows finite elements or the optimiser."""
