"""Sensor tables, as spreadsheets and loggers save them."""

from .read import Measurements, read_measurements

__all__ = ["Measurements", "read_measurements"]
