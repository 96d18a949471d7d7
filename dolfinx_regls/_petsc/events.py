"""What a run costs: counters, and the events that `-log_view` shows."""

from dataclasses import dataclass

from petsc4py import PETSc

STATE = PETSc.Log.Event("ReglsState")
TANGENT = PETSc.Log.Event("ReglsTangent")
ADJOINT = PETSc.Log.Event("ReglsAdjoint")
STEP = PETSc.Log.Event("ReglsStep")
METRIC = PETSc.Log.Event("ReglsMetric")
ASSEMBLY = PETSc.Log.Event("ReglsAssembly")


@dataclass
class Tally:
    """Running totals of the work on one problem."""

    state_solves: int = 0
    linear_solves: int = 0
    jacobian_products: int = 0
    factorizations: int = 0
