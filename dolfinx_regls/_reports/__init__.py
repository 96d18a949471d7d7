"""Layer 1: what runs the optimiser for the user, and reports, files, plots and analysis."""
