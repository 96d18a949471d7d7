"""Runs the optimiser for the user, from the start to the stored result."""
