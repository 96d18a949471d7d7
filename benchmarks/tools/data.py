"""Puts a problem's mesh and data into the cache, for the peers that have no DOLFINx."""

import importlib

from harness.progress import Timed
from problems import meshes
from problems.cases import Case


def prepare(case: Case) -> Timed:
    if case.has_readings:
        importlib.import_module(f"models.{case.kind}").data(case)
    elif case.dimension == 3:
        meshes.box(3, case.n)
    return lambda _: None
