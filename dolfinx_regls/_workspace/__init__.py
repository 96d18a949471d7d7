"""Puts stored values into the user's Functions, to get the matrices that belong to them."""
