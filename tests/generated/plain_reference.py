"""J of a drawn problem by plain DOLFINx assembly and dense solves, with nothing of the package."""

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc as fem_petsc
from drawn_model import INSIDE, TIMES, entries
from support import comm

WIDTH = 0.3
LOSSES = {
    "none": lambda s, f: s / 2,
    "Huber": lambda s, f: f.where(s <= WIDTH**2, s / 2, WIDTH * f.sqrt(s) - WIDTH**2 / 2),
    "Cauchy": lambda s, f: WIDTH**2 / 2 * f.log(1 + s / WIDTH**2),
    "SmoothL1": lambda s, f: f.sqrt(s + WIDTH**2) - WIDTH,
}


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


def share(functions, values):
    """Give each Function in turn its part of the entries of all ranks."""
    for y in functions:
        first, end = np.array(y.x.index_map.local_range) * y.x.block_size
        y.x.array[: end - first] = values[first:end]
        y.x.scatter_forward()
        values = values[y.x.index_map.size_global * y.x.block_size :]


def joined(a, L, sizes):
    """The matrix and the vector of compiled blocks, of which None is zero."""

    def block(form, *shape):
        return np.zeros(shape) if form is None else dense(form)

    rows = [[*map(block, row, [m] * len(sizes), sizes)] for row, m in zip(a, sizes, strict=True)]
    return np.block(rows), np.concatenate([*map(block, L, sizes)])


def solve_blocks(a, L, unknowns, bcs, entity_maps=None):
    """What DOLFINx's blocked `LinearProblem` does. Of many solutions it takes the shortest."""

    def compiled(form):
        present = isinstance(form, ufl.Form) and not form.empty()
        return fem.form(form, entity_maps=entity_maps) if present else None

    for y in unknowns:
        y.x.array[:] = np.nan
        for bc in bcs:
            if y.function_space._cpp_object is getattr(V := bc.function_space, "_cpp_object", V):
                bc.set(y.x.array)
    parts = [whole(y, y.x.array) for y in unknowns]
    A, b = joined([[*map(compiled, row)] for row in a], map(compiled, L), [*map(len, parts)])
    free = np.isnan(x := np.concatenate(parts))
    load = b[free] - A[free][:, ~free] @ x[~free]
    x[free] = comm.bcast(np.linalg.lstsq(A[free][:, free], load, rcond=1e-13)[0])
    share(unknowns, x)


class PlainEquation:
    """Newton's method for some unknowns together."""

    def __init__(self, model, unknowns):
        self._unknowns, forms = unknowns, [unknown.F for unknown in unknowns]
        if unknowns[0].loaded is not None:  # a rule with one point in each cell
            point = {"quadrature_points": INSIDE[:1, : model.dimension].tolist()}
            rule = {"quadrature_rule": "custom", "quadrature_weights": [1.0], **point}
            load = model.amplitude * unknowns[0].loaded / abs(ufl.JacobianDeterminant(model.mesh))
            forms[0] -= load * ufl.dx(model.mesh, metadata=rule)

        def compiled(form):
            form = ufl.algorithms.expand_derivatives(form)
            return None if form.empty() else fem.form(form, entity_maps=model.entity_maps)

        self._F = [*map(compiled, forms)]
        self._J = [[compiled(ufl.derivative(F, other.y)) for other in unknowns] for F in forms]

    def solve(self):
        ys, held = [unknown.y for unknown in self._unknowns], []
        for unknown in self._unknowns:
            fixed = np.zeros(unknown.y.x.array.size, dtype=bool)
            for bc in unknown.bcs:
                bc.set(unknown.y.x.array)
                fixed[bc.dof_indices()[0]] = True
            unknown.y.x.scatter_forward()
            held.append(whole(unknown.y, fixed))
        sizes, held = [len(part) for part in held], np.concatenate(held)
        for _ in range(60):
            matrix, residual = joined(self._J, self._F, sizes)
            matrix[held], residual[held] = np.eye(len(held))[held], 0.0
            scale = np.abs(matrix).max(axis=1)
            step = comm.bcast(np.linalg.solve(matrix / scale[:, None], residual / scale))
            share(ys, np.concatenate([whole(y, y.x.array) for y in ys]) - step)
            if np.abs(step).max() < 1e-10:
                return
        raise AssertionError("the reference did not converge")


class Reference:
    """`terms` are (expression, measure, loss, timed); a measure of None stands for sensors."""

    def __init__(self, model, terms):
        self._model = model
        groups = [model.unknowns] if model.coupled else [[unknown] for unknown in model.unknowns]
        self._equations = [PlainEquation(model, group) for group in groups]
        self._cells = np.arange(
            model.mesh.topology.index_map(model.dimension).size_local, dtype=np.int32
        )
        self._terms = [(self._prepare(*term), term[1] is None, timed) for *term, timed in terms]

    def at_sensors(self, expr, *, loads=False):
        """A function that gives `expr` at all sensors, or at all point loads, on every rank."""
        domain, cells = self._model.mesh, self._cells[:: 1 if loads else 2].copy()
        points = INSIDE[: 1 if loads else 2, : self._model.dimension].copy()
        compiled = fem.Expression(expr, points)
        shape = (len(points) * len(cells), int(np.prod(expr.ufl_shape)))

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
            form = fem.form(density * measure, entity_maps=self._model.entity_maps)
            return lambda: comm.allreduce(fem.assemble_scalar(form))
        # FFCx splits the cells only for a macro test function. Those add up to one.
        v = ufl.TestFunction(fem.functionspace(self._model.mesh, ("iso", 1)))
        v = ufl.avg(v) if measure.integral_type() == "interior_facet" else v
        form = fem.form(density * v * measure)
        return lambda: comm.allreduce(fem.assemble_vector(form).array.sum())

    def _interpolate(self):
        if self._model.interpolation is None:
            return
        target, source = self._model.interpolation
        V = target.function_space
        if isinstance(source, fem.Function):
            cells = np.arange(len(V.dofmap.list), dtype=np.int32)
            found = fem.create_interpolation_data(V, source.function_space, cells, padding=1e-8)
            target.interpolate_nonmatching(source, cells, found)
        else:
            points = V.element.interpolation_points
            target.interpolate(fem.Expression(source, points() if callable(points) else points))
        target.x.scatter_forward()

    def __call__(self):
        model, transient = self._model, self._model.draw.transient
        factor = entries(model.k)[0] if model.style.controlled_start else 1.0
        for unknown in model.unknowns:
            unknown.y.x.array[:] = factor * unknown.initial.x.array
            unknown.y_prev.x.array[:] = unknown.initial.x.array
        self._interpolate()
        value = sum(term() for term, _, timed in self._terms if not timed)
        steps = zip(TIMES[1:], np.diff(TIMES), strict=True) if transient else [(1, 1)]
        for number, (time, step) in enumerate(steps):
            model.t.value, model.dt.value = time, step
            model.supply.value, model.supply_prev.value = model.series[[number, max(number - 1, 0)]]
            self._interpolate()
            for unknown in model.unknowns:
                unknown.older.x.array[:] = unknown.y_prev.x.array
                unknown.y_prev.x.array[:] = unknown.y.x.array
            for equation in self._equations:
                equation.solve()
            for term, sensors, timed in self._terms:
                value += (1 if sensors else step) * term() if timed else 0.0
        return value
