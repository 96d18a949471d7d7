"""Measurements, as spreadsheets, loggers, cameras and simulations save them.

`read_measurements` gives the data d, their positions, times and σ for a misfit (y(x, t) - d)/σ.
`text` turns a file into lines, and a reader in `layouts` finds its header. `roles` chooses the
columns, `rows` converts them, and `gather` drops what is no datum. Nothing else in the package
depends on this folder.
"""

from .gather import Measurements
from .read import read_measurements

__all__ = ["Measurements", "read_measurements"]
