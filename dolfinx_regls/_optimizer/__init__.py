"""The method of Onwunta and Royer, on PETSc vectors and matrices. It knows no finite elements."""
