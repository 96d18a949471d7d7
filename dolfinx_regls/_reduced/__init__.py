"""Joins states and terms into R(u), G(u) and B."""
