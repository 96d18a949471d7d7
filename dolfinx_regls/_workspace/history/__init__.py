"""Keeps the steps of a long run within the memory budget."""
