"""PETSc's matrices and solvers, with every solve checked."""
