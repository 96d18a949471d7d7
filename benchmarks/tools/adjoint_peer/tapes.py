"""The misfit of each kind of problem, recorded by dolfinx-adjoint."""

from functools import partial
from typing import Any

import dolfinx_adjoint as adjoint
import numpy as np
import pyadjoint
import ufl
from dolfinx import fem
from harness.progress import Progress
from models import calibration, control, elastic, stokes, survey, waveform
from models.plain import dx, sampling, sparse
from models.solvers import MUMPS, store_options
from problems import interior
from problems.cases import Case

from .blocks import SharedProblem, load, misfit_at_points

NEWTON = {"snes_linesearch_type": "none", "snes_atol": 1e-9, "snes_rtol": 1e-9}
# The adjoint's error only perturbs the gradient, so it can be larger than the state's.
ADJOINT_RTOL = 1e-6


def settings(state: dict[str, Any], **dual: Any) -> dict[str, Any]:
    """A problem's arguments for the solvers of its state, tangent and adjoint."""
    options = state | {f"tlm_{key}": value for key, value in state.items()}
    options |= {f"adjoint_{key}": value for key, value in (state | dual).items()}
    empty = {f"{part}petsc_options": {} for part in ("", "adjoint_", "tlm_")}
    return empty | {"petsc_options_prefix": store_options(options)}


class Tape:
    """Its constructor is not timed. The problems stay attributes: the tape holds them weakly."""

    model: Any
    controls: list[adjoint.Function]
    solves: int  # linear ones, in an adjoint sweep
    linear, quadratic = True, False

    def record(self, progress: Progress) -> pyadjoint.AdjFloat:
        raise NotImplementedError

    def forget_operator(self) -> None:
        """Called when the controls have changed."""


def count_newton_steps(problem: adjoint.NonlinearProblem, progress: Progress) -> None:
    def count(_snes: Any, iteration: int, _norm: float) -> None:
        progress.linear_solves += iteration > 0

    problem.solver.setMonitor(count)


class ControlTape(Tape):
    def __init__(self, case: Case) -> None:
        self.model, self.solves = control.make_model(case), max(case.steps, 1)
        self.linear, self.quadratic = case.kind != "burgers", case.kind in ("elliptic", "heat")
        self.controls = [adjoint.Function(self.model.V) for _ in range(self.solves)]
        for u in self.controls:
            u.x.array[:] = self.model.start

    def _settings(self) -> dict[str, Any]:
        state = control.good_options(self.model.case).copy()
        if self.quadratic:
            state["ksp_reuse_preconditioner"] = True
        if self.model.case.dimension == 3:
            state |= {"ksp_initial_guess_nonzero": True, "ksp_error_if_not_converged": True}
            return settings(state, ksp_rtol=ADJOINT_RTOL)
        return settings(state if self.linear else state | NEWTON)

    def record(self, progress: Progress) -> pyadjoint.AdjFloat:
        model, case = self.model, self.model.case
        y, y_prev = adjoint.Function(model.V), adjoint.Function(model.V)
        y.x.array[:] = y_prev.x.array[:] = model.initial.x.array
        u = adjoint.Function(model.V) if case.steps else self.controls[0]
        options = self._settings() | {"bcs": [model.bc]}
        if self.linear:
            self.state = adjoint.LinearProblem(*model.system(u, y_prev), u=y, **options)
        else:
            self.state = adjoint.NonlinearProblem(model.equation(y, u, y_prev), y, **options)
            count_newton_steps(self.state, progress)
        misfit = 0.5 * model.dt * (y - model.z) ** 2 * dx
        if not case.steps:
            self.state.solve()
            return adjoint.assemble_scalar(misfit)
        total = 0.0
        for source in self.controls:
            adjoint.assign(source, u)
            self.state.solve()
            total += adjoint.assemble_scalar(misfit)
            adjoint.assign(y, y_prev)
        return total


class SurveyTape(Tape):
    def __init__(self, case: Case, linear_solver: str = "auto") -> None:
        self.model, self.data, self.solves = survey.Model(case), survey.data(case), case.sources
        self.controls = [adjoint.Function(self.model.V)]
        self.sampling = sampling(self.model.V, self.model.receivers)
        self.options = control.good_options(case, linear_solver)

    def record(self, progress: Progress) -> pyadjoint.AdjFloat:
        model, total = self.model, 0.0
        y, f = adjoint.Function(model.V), adjoint.Function(model.V)
        a, L = ufl.system(model.equation(ufl.TrialFunction(model.V), self.controls[0], f))
        self.state = SharedProblem(a, L, u=y, bcs=[model.bc], **settings(self.options))
        if self.options["ksp_type"] != "preonly":
            self.state.adjoint_rtol, self.state.sources = ADJOINT_RTOL, self.solves
        for source, values, sigma in zip(model.loads, *self.data, strict=True):
            load(f, source.x.array)
            self.state.solve()
            total += misfit_at_points(y, self.sampling, values[:, None], sigma[:, None])
        return total

    def forget_operator(self) -> None:
        self.state.is_assembled = False


class InteriorTape(Tape):
    solves = 1

    def __init__(self, case: Case) -> None:
        kind = elastic if case.kind == "elastic" else stokes
        self.model, (self.values, _) = kind.Model(case), kind.data(case)
        W, self.controls = self.model.W, [adjoint.Function(self.model.V)]
        self.sampling = interior.readings(sampling(W, interior.GRID), W.dofmap.bs)

    def record(self, progress: Progress) -> pyadjoint.AdjFloat:
        model, (u,), y = self.model, self.controls, adjoint.Function(self.model.W)
        a, L = ufl.system(model.equation(ufl.TrialFunction(model.W), u))
        self.state = SharedProblem(a, L, u=y, bcs=model.bcs, **settings(model.options))
        self.state.adjoint_rtol, self.state.sources = ADJOINT_RTOL, 1
        self.state.precondition = partial(model.precondition, u=u)
        self.state.solve()
        return misfit_at_points(y, self.sampling, self.values.reshape(-1, 1), interior.SIGMA)

    def forget_operator(self) -> None:
        self.state.is_assembled = False


class CalibrationTape(Tape):
    linear = False

    def __init__(self, case: Case) -> None:
        self.model, (self.values, _) = calibration.Model(case), calibration.data(case)
        self.controls = [adjoint.Constant(self.model.V.mesh, calibration.START)]
        self.sampling, self.solves = sampling(self.model.V, calibration.GAUGES), case.steps

    def record(self, progress: Progress) -> pyadjoint.AdjFloat:
        model, total, self.steps, self.progress = self.model, 0.0, [], progress
        y, factor = adjoint.Function(model.V), adjoint.Constant(model.V.mesh, 0.0)
        F = model.equation(y, self.controls[0], factor)
        self.state = adjoint.NonlinearProblem(F, y, bcs=[model.bc], **settings(MUMPS | NEWTON))
        count_newton_steps(self.state, progress)
        for value, readings in zip(model.factors[1:], self.values, strict=True):
            load(factor, value)
            self.state.solve()
            self.steps.append(y.block_variable)
            total += misfit_at_points(y, self.sampling, readings, calibration.SIGMA)
        return total

    def _read(self, steps: list[adjoint.Function]) -> np.ndarray:
        return np.ravel([self.sampling @ y.x.array.reshape(-1, 3) for y in steps])

    def residual(self) -> np.ndarray:
        readings = self._read([step.saved_output for step in self.steps])
        return (readings - self.values.ravel()) / calibration.SIGMA

    def tangent(self, direction: np.ndarray) -> np.ndarray:
        tape = pyadjoint.get_working_tape()
        tape.reset_tlm_values()
        self.controls[0].block_variable.tlm_value = adjoint.Constant(self.model.V.mesh, direction)
        tape.evaluate_tlm()
        self.progress.linear_solves += self.solves
        return self._read([step.tlm_value for step in self.steps]) / calibration.SIGMA


class WaveformTape(Tape):
    """The shots are the components of one state, since the tape's cost is mostly for each solve."""

    def __init__(self, case: Case) -> None:
        self.model, (self.values, _) = waveform.Model(case), waveform.data(case)
        V, self.solves = self.model.V, case.steps * case.sources
        self.controls = [adjoint.Function(V)]
        self.W = fem.functionspace(V.mesh, ("Lagrange", 1, (case.sources,)))
        self.sampling = sampling(self.W, waveform.RECEIVERS)
        mass = sparse(ufl.inner(ufl.TrialFunction(self.W), ufl.TestFunction(self.W)) * dx)
        self.loads = sampling(self.W, self.model.shots).T.toarray().ravel() / mass.sum(axis=1).A1

    def record(self, progress: Progress) -> pyadjoint.AdjFloat:
        model, W, total = self.model, self.W, 0.0
        f, levels = adjoint.Function(W), [adjoint.Function(W) for _ in range(3)]
        source = ufl.inner(f, ufl.TestFunction(W)) * ufl.dx(**waveform.LUMPED)
        division = settings({"ksp_type": "preonly", "pc_type": "jacobi"})
        self.states = []  # three that take turns, so that no level is copied on the tape
        for new in range(3):
            past = levels[new - 1], levels[new - 2]
            F = model.equation(ufl.TrialFunction(W), *past, self.controls[0]) - source
            self.states.append(SharedProblem(*ufl.system(F), u=levels[new], **division))
        traces = iter(self.values.transpose(1, 2, 0))
        for step, amplitude in enumerate(waveform.ricker(model.times[:-1]), 1):
            load(f, amplitude * self.loads)
            self.states[step % 3].solve()
            if step in model.recorded:
                y = levels[step % 3]
                total += misfit_at_points(y, self.sampling, next(traces), waveform.SIGMA)
        return total

    def forget_operator(self) -> None:
        for state in self.states:
            state.is_assembled = False
