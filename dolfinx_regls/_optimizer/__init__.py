"""Layer 4: the regularization method of Onwunta and Royer, on PETSc vectors and matrices."""
