"""Measures vectors and matrices field by field and row by row, so that units drop out."""
