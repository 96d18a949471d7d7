"""The problems as numbers: sizes, meshes, layouts and data. Only NumPy and SciPy are used."""
