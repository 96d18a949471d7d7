"""Turns UFL into numbers on a mesh."""
