"""The problems as a user states them for dolfinx_regls. The last release runs them from here too.

Each function makes mesh, spaces and data, and returns the timed one that builds the Problem.
"""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from models import calibration, control, elastic, resistivity, stokes, survey, waveform
from models.plain import dx
from problems import interior
from problems.cases import Case
from ufl import grad

import dolfinx_regls as regls

SetUp = Callable[[], regls.Problem]


def smoothness(u: fem.Function, weight: float) -> list[regls.Residual]:
    return [regls.Residual(u, dx, weight=weight), regls.Residual(grad(u), dx, weight=weight)]


def split_ranks(groups: int) -> tuple[MPI.Comm, slice, dict[str, MPI.Comm]]:
    """This group's communicator, its share of the experiments, and the argument for `Problem`."""
    world = MPI.COMM_WORLD
    if groups == 1:
        return world, slice(None), {}
    group, place = divmod(world.rank, world.size // groups)
    comm, ensemble = world.Split(group, place), world.Split(place, group)
    return comm, slice(group, None, groups), {"ensemble": ensemble}


def state_control(case: Case, linear_solver: str, **options: Any) -> SetUp:
    model = control.make_model(case)
    y, u, y_prev = (fem.Function(model.V, name=label) for label in ("y", "u", "y_prev"))
    F, bcs = model.equation(y, u, y_prev), [model.bc]
    u.x.array[:] = model.start

    def set_up() -> regls.Problem:
        residuals = [regls.Residual(y - model.z, dx), regls.Residual(u, dx, weight=case.weight)]
        if case.kind == "coefficient":
            residuals.append(regls.Residual(grad(u), dx, weight=case.weight))
        if not case.steps:
            state = regls.State(F, y, bcs, linear_solver=linear_solver)
            return regls.Problem(state, u, residuals, **options)
        times = np.linspace(0, 1, case.steps + 1)
        state = regls.TransientState(
            F, y, y_prev, bcs, initial=model.initial, times=times, linear_solver=linear_solver
        )
        source = regls.Control(u, bcs=bcs if case.kind == "burgers" else (), per_step=True)
        return regls.Problem(state, source, residuals, **options)

    return set_up


def state_survey(case: Case, linear_solver: str, groups: int = 1, **options: Any) -> SetUp:
    comm, share, ensemble = split_ranks(groups)
    model = survey.Model(case, comm)
    loads, values, sigma = (each[share] for each in (model.loads, *survey.data(case)))
    u, ys = fem.Function(model.V), [fem.Function(model.V) for _ in loads]

    def set_up() -> regls.Problem:
        states = [
            regls.State(model.equation(y, u, load), y, [model.bc], linear_solver=linear_solver)
            for y, load in zip(ys, loads, strict=True)
        ]
        readings = [
            regls.PointResidual(y, model.receivers, row, sigma=errors)
            for y, row, errors in zip(ys, values, sigma, strict=True)
        ]
        residuals = [*readings, *smoothness(u, case.weight)]
        return regls.Problem(states, u, residuals, **ensemble, **options)

    return set_up


def state_calibration(case: Case, linear_solver: str, **options: Any) -> SetUp:
    model, (values, _) = calibration.Model(case), calibration.data(case)
    y, rest = fem.Function(model.V), fem.Function(model.V)
    moduli = [fem.Constant(model.V.mesh, value) for value in calibration.START]
    factor = fem.Constant(model.V.mesh, 0.0)
    F = model.equation(y, moduli, factor)

    def set_up() -> regls.Problem:
        steps = {"initial": rest, "times": model.factors, "time": factor}
        state = regls.TransientState(F, y, None, [model.bc], **steps, linear_solver=linear_solver)
        gauges = regls.PointResidual(
            y, calibration.GAUGES, values, sigma=calibration.SIGMA, times=model.factors[1:]
        )
        return regls.Problem(state, moduli, gauges, **options)

    return set_up


def state_waveform(case: Case, linear_solver: str, groups: int = 1, **options: Any) -> SetUp:
    comm, share, ensemble = split_ranks(groups)
    model, (values, _) = waveform.Model(case, comm), waveform.data(case)
    u, t = fem.Function(model.V), fem.Constant(model.V.mesh, 0.0)
    steps = {"initial": 0, "times": model.times, "time": t, "linear_solver": linear_solver}
    samples = {"sigma": waveform.SIGMA, "times": model.times[model.recorded]}

    def set_up() -> regls.Problem:
        states, residuals = [], smoothness(u, case.weight)
        for point, traces in zip(model.shots[share], values[share], strict=True):
            y, y_prev, y_older = (fem.Function(model.V) for _ in range(3))
            F = model.equation(y, y_prev, y_older, u)
            shot = regls.PointSource(point, waveform.ricker(t - model.dt, ufl.exp))
            states.append(
                regls.TransientState(F, y, y_prev, older=[y_older], sources=[shot], **steps)
            )
            residuals.append(regls.PointResidual(y, waveform.RECEIVERS, traces, **samples))
        return regls.Problem(states, u, residuals, **ensemble, **options)

    return set_up


def state_resistivity(case: Case, linear_solver: str, **options: Any) -> SetUp:
    model, (values, sigma) = resistivity.Model(case), resistivity.data(case)
    u = fem.Function(model.V)

    def set_up() -> regls.Problem:
        ys, states = [], []
        for k in model.wavenumbers:
            for point in model.electrodes:
                ys.append(y := fem.Function(model.V))
                F, current = model.equation(y, u, k), regls.PointSource(point, 1.0)
                states.append(regls.State(F, y, sources=[current], linear_solver=linear_solver))
        combine = model.combination()
        readings = regls.PointResidual(
            ys, model.electrodes, values, sigma=float(sigma), combine=combine, transform="log"
        )
        residuals = [readings, regls.Residual(grad(u), dx, weight=case.weight)]
        residuals.append(regls.Residual(u, dx, weight=case.weight * resistivity.SMALLNESS))
        return regls.Problem(states, u, residuals, **options)

    return set_up


def state_elastic(case: Case, linear_solver: str, **options: Any) -> SetUp:
    model, (values, _) = elastic.Model(case), elastic.data(case)
    y, u = fem.Function(model.W), fem.Function(model.V)

    def set_up() -> regls.Problem:
        state = regls.State(model.equation(y, u), y, model.bcs, linear_solver=linear_solver)
        readings = regls.PointResidual(y, interior.GRID, values, sigma=interior.SIGMA)
        return regls.Problem(state, u, [readings, *smoothness(u, case.weight)], **options)

    return set_up


def state_stokes(case: Case, linear_solver: str, **options: Any) -> SetUp:
    model, (values, _) = stokes.Model(case), stokes.data(case)
    vectors, scalars = fem.functionspace(model.V.mesh, ("Lagrange", 1, (3,))), model.V.clone()
    w, p, u = fem.Function(vectors), fem.Function(scalars), fem.Function(model.V)
    walls = fem.locate_dofs_topological(vectors, 2, model.walls)
    bc = fem.dirichletbc(np.zeros(3), walls, vectors)
    both = ufl.MixedFunctionSpace(vectors, scalars)

    def set_up() -> regls.Problem:
        trials, tests = ufl.TrialFunctions(both), ufl.TestFunctions(both)
        F, P = model.equation_of_pairs((w, p), tests, u), model.preconditioner(trials, tests, u)
        state = regls.State(F, [w, p], [bc], P=P, linear_solver=linear_solver)
        readings = regls.PointResidual(w, interior.GRID, values, sigma=interior.SIGMA)
        return regls.Problem(state, u, [readings, *smoothness(u, case.weight)], **options)

    return set_up


def state(case: Case, linear_solver: str = "auto", **options: Any) -> SetUp:
    """The options go to `Problem`, except for `groups`, the number of groups of ranks."""
    if case.name in "HLM" and linear_solver == "auto":  # which would factorise the smaller sizes
        linear_solver = "amg"
    statements = {
        "survey": state_survey,
        "calibration": state_calibration,
        "waveform": state_waveform,
        "resistivity": state_resistivity,
        "elastic": state_elastic,
        "stokes": state_stokes,
    }
    return statements.get(case.kind, state_control)(case, linear_solver, **options)
