"""J and its derivative as functions of an array: a tape of the misfit, and the regulariser."""

from typing import Any

import numpy as np
import pyadjoint
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from harness.progress import Progress
from models.control import good_options
from models.plain import dx
from models.solvers import make_solver
from problems.cases import Case

from .tapes import Tape


class Regulariser:
    """The Hessian R of the regulariser, applied to the controls of all steps as one array."""

    def __init__(self, case: Case, model: Any) -> None:
        u, v = ufl.TrialFunction(model.V), ufl.TestFunction(model.V)
        form = u * v * dx
        options = good_options(case)
        if case.kind == "coefficient" or case.has_readings:
            form += ufl.inner(ufl.grad(u), ufl.grad(v)) * dx
        if case.kind == "elliptic":  # cheaper than factorising a mass matrix
            options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-6}
        elif case.dimension == 3:
            options = options | {"ksp_rtol": 1e-6}
        bcs = [model.bc] if case.kind == "burgers" else []
        self.pinned = model.bc.dof_indices()[0] if bcs else []
        self.matrix = petsc.assemble_matrix(fem.form(form), bcs=bcs)
        self.matrix.assemble()
        self.matrix.scale(case.weight / (case.steps if case.kind in ("heat", "burgers") else 1))
        self.solver = make_solver(self.matrix, options)
        self.x, self.b = self.matrix.createVecs()

    def times(self, values: np.ndarray) -> np.ndarray:
        return self._each_step(self.matrix.mult, values)

    def solve(self, values: np.ndarray) -> np.ndarray:
        return self._each_step(self.solver.solve, values)

    def _each_step(self, apply: Any, values: np.ndarray) -> np.ndarray:
        result = values.reshape(-1, self.x.size).copy()
        for row in result:
            self.b.array[:] = row
            apply(self.b, self.x)
            row[:] = self.x.array_r
        return result.ravel()


class Objective:
    def __init__(self, case: Case, model: Any, tape: Tape, progress: Progress) -> None:
        self.tape, self.progress = tape, progress
        self.regulariser = Regulariser(case, model) if case.weight else None
        self.start = np.concatenate([control.x.array for control in tape.controls])
        pyadjoint.set_working_tape(pyadjoint.Tape())
        pyadjoint.continue_annotation()
        misfit = tape.record(progress)
        pyadjoint.pause_annotation()
        controls = [pyadjoint.Control(control) for control in tape.controls]
        self.reduced = pyadjoint.ReducedFunctional(misfit, controls)
        self.point, self.misfit = self.start.copy(), float(misfit)
        progress.linear_solves += tape.linear * tape.solves
        self.value(self.start)

    def value(self, x: np.ndarray) -> float:
        tape = self.tape
        if not np.array_equal(x, self.point):
            for control, row in zip(tape.controls, x.reshape(len(tape.controls), -1), strict=True):
                control.x.array[:] = row
            tape.forget_operator()
            self.point, self.misfit = x.copy(), float(self.reduced(tape.controls))
            self.progress.linear_solves += tape.linear * tape.solves
        value = self.misfit + (0.5 * x @ self.regulariser.times(x) if self.regulariser else 0.0)
        self.progress.check(value)
        return value

    def derivative(self) -> np.ndarray:
        """The derivative at the point last given to `value`."""
        rows = np.array([part.x.array for part in self.reduced.derivative()])
        self.progress.linear_solves += self.tape.solves
        if not self.regulariser:
            return rows.ravel()
        rows[:, self.regulariser.pinned] = 0.0
        return rows.ravel() + self.regulariser.times(self.point)
