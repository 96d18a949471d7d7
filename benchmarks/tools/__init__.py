"""One module for each tool. Its `prepare(case)` does what is untimed and returns the rest."""
