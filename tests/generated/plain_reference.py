"""J of a drawn problem by plain DOLFINx assembly and dense solves, with nothing of the package."""

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc as fem_petsc
from drawn_model import TIMES
from support import comm

WIDTH = 0.3
LOSSES = {
    "none": lambda s, f: s / 2,
    "Huber": lambda s, f: f.where(s <= WIDTH**2, s / 2, WIDTH * f.sqrt(s) - WIDTH**2 / 2),
    "Cauchy": lambda s, f: WIDTH**2 / 2 * f.log(1 + s / WIDTH**2),
    "SmoothL1": lambda s, f: f.sqrt(s + WIDTH**2) - WIDTH,
}
INSIDE = np.array([[0.11, 0.23, 0.61], [0.57, 0.36, 0.03]])
"""Points of every reference cell."""


class InUFL:
    where, sqrt, log = map(staticmethod, (ufl.conditional, ufl.sqrt, ufl.ln))


def dense(compiled):
    """A bilinear or linear form on every rank."""
    if compiled.rank == 1:
        b = fem.assemble_vector(compiled)
        b.scatter_reverse(la.InsertMode.add)
        return np.concatenate(comm.allgather(b.array[: b.index_map.size_local * b.block_size]))
    A = fem_petsc.assemble_matrix(compiled)
    A.assemble()
    rows = scipy.sparse.csr_array(
        A.getValuesCSR()[::-1], shape=(A.getLocalSize()[0], A.getSize()[1])
    )
    A.destroy()
    return np.vstack(comm.allgather(rows.toarray()))


def whole(y, values):
    """The owned entries of all ranks, of an array laid out as y."""
    return np.concatenate(comm.allgather(values[: y.x.index_map.size_local * y.x.block_size]))


def share(y, values):
    """Give y its part of the entries of all ranks."""
    first, end = np.array(y.x.index_map.local_range) * y.x.block_size
    y.x.array[: end - first] = values[first:end]
    y.x.scatter_forward()


def solve_blocks(a, L, unknowns, bcs, entity_maps=None):
    """What DOLFINx's blocked `LinearProblem` does. Of many solutions it takes the shortest."""
    values = []
    for y in unknowns:
        y.x.array[:] = np.nan
        for bc in bcs:
            if y.function_space._cpp_object.contains(
                getattr(bc.function_space, "_cpp_object", bc.function_space)
            ):
                bc.set(y.x.array)
        values.append(whole(y, y.x.array))
    sizes, x = [len(part) for part in values], np.concatenate(values)

    def block(form, *shape):
        empty = not isinstance(form, ufl.Form) or form.empty()
        return np.zeros(shape) if empty else dense(fem.form(form, entity_maps=entity_maps))

    A = np.block(
        [
            [block(f, m, n) for f, n in zip(row, sizes, strict=True)]
            for row, m in zip(a, sizes, strict=True)
        ]
    )
    b, free = np.concatenate([block(f, m) for f, m in zip(L, sizes, strict=True)]), np.isnan(x)
    load = b[free] - A[free][:, ~free] @ x[~free]
    x[free] = comm.bcast(np.linalg.lstsq(A[free][:, free], load, rcond=1e-13)[0])
    for y, part in zip(unknowns, np.split(x, np.cumsum(sizes)[:-1]), strict=True):
        share(y, part)


class PlainEquation:
    def __init__(self, unknown):
        self._y, self._bcs = unknown.y, unknown.bcs
        self._F = fem.form(unknown.F)
        self._J = fem.form(ufl.derivative(unknown.F, unknown.y))

    def solve(self):
        y, fixed = self._y, np.zeros(self._y.x.array.size, dtype=bool)
        for bc in self._bcs:
            bc.set(y.x.array)
            fixed[bc.dof_indices()[0]] = True
        y.x.scatter_forward()
        held = whole(y, fixed)
        for _ in range(60):
            matrix, residual = dense(self._J), dense(self._F)
            matrix[held], residual[held] = np.eye(len(held))[held], 0.0
            scale = np.abs(matrix).max(axis=1)
            step = comm.bcast(np.linalg.solve(matrix / scale[:, None], residual / scale))
            share(y, whole(y, y.x.array) - step)
            if np.abs(step).max() < 1e-10:
                return
        raise AssertionError("the reference did not converge")


class Reference:
    """`terms` are (expression, measure, loss, timed); a measure of None stands for sensors."""

    def __init__(self, model, terms):
        self._model = model
        self._equations = [PlainEquation(unknown) for unknown in model.unknowns]
        self._cells = np.arange(model.mesh.topology.index_map(model.dimension).size_local)[::2]
        self._terms = [(self._prepare(*term), timed) for *term, timed in terms]

    def at_sensors(self, expr):
        """A function that gives `expr` at all sensors, on every rank."""
        domain, cells = self._model.mesh, self._cells.astype(np.int32)
        compiled = fem.Expression(expr, INSIDE[:, : self._model.dimension].copy())
        shape = (2 * len(cells), int(np.prod(expr.ufl_shape)))

        def read():
            own = compiled.eval(domain, cells).reshape(shape) if len(cells) else np.zeros(shape)
            return np.vstack(comm.allgather(own))

        return read

    def _prepare(self, expr, measure, loss):
        if measure is None:
            read = self.at_sensors(expr)
            return lambda: LOSSES[loss](read() ** 2, np).sum()
        density = LOSSES[loss](ufl.inner(expr, expr), InUFL)
        elements = ufl.algorithms.extract_elements(expr)
        if not any("iso" in repr(element) for element in elements):
            form = fem.form(density * measure)
            return lambda: comm.allreduce(fem.assemble_scalar(form))
        # FFCx splits the cells only for a macro test function. Those add up to one.
        v = ufl.TestFunction(fem.functionspace(self._model.mesh, ("iso", 1)))
        v = ufl.avg(v) if measure.integral_type() == "interior_facet" else v
        form = fem.form(density * v * measure)
        return lambda: comm.allreduce(fem.assemble_vector(form).array.sum())

    def __call__(self):
        model, transient = self._model, self._model.draw.transient
        for unknown in model.unknowns:
            unknown.y.x.array[:] = unknown.initial.x.array
        value = sum(term() for term, timed in self._terms if not timed)
        for time, step in zip(TIMES[1:], np.diff(TIMES), strict=True) if transient else [(1, 1)]:
            model.t.value, model.dt.value = time, step
            for unknown, equation in zip(model.unknowns, self._equations, strict=True):
                unknown.y_prev.x.array[:] = unknown.y.x.array
                equation.solve()
            sensors = model.draw.measure == "points"
            value += (1 if sensors else step) * sum(term() for term, timed in self._terms if timed)
        return value
