"""Puts the parts of a problem together, and checks that they fit."""
