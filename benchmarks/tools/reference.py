"""J* of G, H and J by short programs in plain DOLFINx and SciPy, which share nothing with ours."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.optimize
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from harness.progress import Progress, Timed
from models import survey, waveform
from models.plain import dx, sparse
from models.solvers import MUMPS, make_solver
from petsc4py import PETSc
from problems.cases import Case


def regulariser(case: Case, V: fem.FunctionSpace) -> ufl.Form:
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return case.weight * (u * v + ufl.inner(ufl.grad(u), ufl.grad(v))) * dx


def factorise(a: ufl.Form, bcs: list[fem.DirichletBC]) -> Callable[[np.ndarray], np.ndarray]:
    """A function that solves for the columns of an array, with zero boundary values."""
    A = petsc.assemble_matrix(fem.form(a), bcs=bcs)
    A.assemble()
    ksp = make_solver(A, MUMPS)

    def solve(columns: np.ndarray) -> np.ndarray:
        B, X = (PETSc.Mat().createDense(columns.shape, comm=A.comm).setUp() for _ in range(2))
        B.getDenseArray()[:] = columns
        for bc in bcs:
            B.getDenseArray()[bc.dof_indices()[0]] = 0.0
        ksp.matSolve(B, X)
        return X.getDenseArray().copy()

    return solve


def prepare_survey(case: Case) -> Timed:
    """Gauss-Newton with a dense Jacobian and exact steps, which are solved for among the data."""
    forward, (values, sigma) = survey.Forward(case), survey.data(case)
    model, u, y, B = forward.model, forward.u, forward.y, forward.sampling
    trial, H1 = ufl.TrialFunction(model.V), regulariser(case, model.V)
    a = ufl.lhs(model.equation(trial, u, forward.load))
    coupling = ufl.derivative(model.equation(y, u, forward.load), u)
    mass, R = sparse(trial * ufl.TestFunction(model.V) * dx), sparse(H1)
    loads = np.column_stack([*(mass @ f.x.array for f in model.loads), B.T.toarray()])

    def optimise(progress: Progress) -> None:
        smooth, x, last = factorise(H1, []), u.x.array, np.inf
        for _ in range(50):
            states, adjoints = np.hsplit(factorise(a, [model.bc])(loads), [case.sources])
            r = (((B @ states).T - values) / sigma).ravel()
            progress.check(J := 0.5 * (r @ r + x @ R @ x))
            if abs(last - J) < 1e-9 * J:
                return
            blocks, last = [], J
            for y.x.array[:], errors in zip(states.T, sigma, strict=True):
                blocks.append(-(sparse(coupling).T @ adjoints) / errors)
            G = np.hstack(blocks).T
            directions = smooth(G.T)
            x[:] = directions @ np.linalg.solve(np.eye(len(r)) + G @ directions, G @ x - r)
        raise SystemExit("Undamped Gauss-Newton steps do not converge on this problem.")

    return optimise


def prepare_waveform(case: Case) -> Timed:
    """L-BFGS-B on Lᵀu, where L Lᵀ is the regulariser, with the adjoint of leapfrog written out."""
    forward, (values, sigma) = waveform.Forward(case), waveform.data(case)
    model, B = forward.model, forward.sampling
    L = np.linalg.cholesky(sparse(regulariser(case, model.V)).toarray())
    traces = dict(zip(model.recorded, values.transpose(1, 2, 0), strict=True))

    def evaluate(x: np.ndarray, progress: Progress) -> tuple[float, np.ndarray]:
        forward.u.x.array[:] = scipy.linalg.solve_triangular(L.T, x)
        new, previous, older = forward.matrices()
        mass, damping = (new + older) / 2, (new - older) / 2  # ∝ exp(-2u) and exp(-u)
        y = [0 * forward.loads] * 2  # y[n + 1] is that of step n
        for amplitude in waveform.ricker(model.times[:-1]):
            y.append((amplitude * forward.loads - previous @ y[-1] - older * y[-2]) / new)
        J, slope, p, p_next = 0.5 * x @ x, 0 * y[0], 0 * y[0], 0 * y[0]
        for n in range(case.steps, 0, -1):
            load = -(previous @ p) - older * p_next
            if n in traces:
                misfit = (B @ y[n + 1] - traces[n]) / sigma
                J, load = J + 0.5 * np.sum(misfit**2), load + B.T @ misfit / sigma
            p, p_next = load / new, p
            slope += p * 2 * mass * (y[n + 1] - 2 * y[n] + y[n - 1])
            slope += p * damping * (y[n + 1] - y[n - 1])
        progress.check(J)
        return J, x + scipy.linalg.solve_triangular(L, slope.sum(axis=1), lower=True)

    options = {"maxcor": 100, "ftol": 1e-14, "gtol": 1e-6}
    return lambda progress: scipy.optimize.minimize(
        evaluate, np.zeros(len(L)), (progress,), "L-BFGS-B", jac=True, options=options
    )


def prepare(case: Case) -> Timed:
    return prepare_survey(case) if case.kind == "survey" else prepare_waveform(case)
