"""Finds places in a mesh: by their coordinates, or for a picture."""
