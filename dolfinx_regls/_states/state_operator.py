"""The matrix dF/dy with its solver, shared by all states that have the same one."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from .._errors import InputError
from .._forms import symbolic
from .._forms.variables import Variable
from .._model.state import StateDescription
from .._mpi.collective import Array, Indices, anywhere, digest
from .._petsc.linear_solver import LinearSolver
from .._petsc.matrices import vector
from .._petsc.methods import Plan, choose_methods
from .._petsc.nullspace import NullSpace
from .._petsc.options import Options
from .._workspace.blocks import empty_matrix
from .._workspace.workspace import MatrixBuilder, Workspace
from .dirichlet import Dirichlet


class StateOperator(MatrixBuilder[LinearSolver]):
    """dF/dy with the identity in the rows and columns of the Dirichlet dofs."""

    def __init__(
        self,
        workspace: Workspace,
        form: ufl.Form,
        state: StateDescription,
        y: Variable,
        boundary: Dirichlet,
        *,
        linear: bool,
    ) -> None:
        options, null_vectors = state.options, _null_vectors(state, y)
        # SNES holds on to its matrix, and a user's ILU depends on the pattern.
        drop_zeros = linear and is_lagrange(y) and options.get("pc_type") is None
        kind = (
            drop_zeros,
            symbolic.identity(form),
            digest(workspace.comm, [boundary.dofs, *null_vectors]),
            (state.linear_solver, options.prefix, tuple(sorted(options.values.items()))),
        )
        super().__init__(workspace, kind, symbolic.inputs(form))
        self._symbolic, self._bcs, self._y = form, boundary.bcs, y
        self._assembler, self._sparsity = workspace.assembler, symbolic.sparsity(form)
        self._drop_zeros_for = kind if drop_zeros else None
        if kind not in workspace.plans:
            plan = workspace.plans[kind] = make_plan(y, state.linear_solver, options, boundary.dofs)
            plan.tally = workspace.tally
            plan.nullspace = NullSpace(workspace.comm, null_vectors) if null_vectors else None
            if plan.methods[0] == "iterative":
                plan.near_nullspace = _rigid_body_modes(y)
        self.plan = workspace.plans[kind]
        assert self.plan.fields is not None
        self.fields = self.plan.fields

    @cached_property
    def form(self) -> fem.Form:
        return symbolic.compiled(self._symbolic, "dF/dy")

    def create(self) -> LinearSolver:
        if self._drop_zeros_for is None:
            return LinearSolver(self._assembler.create(self.form, self._sparsity), self.plan)
        return LinearSolver(empty_matrix(self._y.size, self._y), self.plan)

    def fill(self, item: LinearSolver) -> None:
        item.replace(
            self._assembler.fill(
                item.mat, self.form, self._sparsity, self._bcs, drop_zeros_for=self._drop_zeros_for
            )
        )
        if self.plan.nullspace is not None:
            self.plan.nullspace.regularise(item.mat, self.fields)


def make_plan(
    variable: Variable, request: str, options: Options, fixed: Indices | None = None
) -> Plan:
    """Choose solvers for square matrices on the space of `variable`, with `fixed` dofs."""
    dimension = variable.mesh.topology.dim
    methods = choose_methods(
        request,
        options,
        size=variable.global_size,
        ranks=variable.comm.size,
        dimension=dimension,
        elliptic=is_lagrange(variable),
    )
    return Plan(methods, options, dimension, fields=variable.fields(fixed))


def is_lagrange(variable: Variable) -> bool:
    element = variable.holder.function_space.ufl_element()
    return not element.is_mixed and element.family_name == "P" and not element.discontinuous


def _null_vectors(state: StateDescription, y: Variable) -> list[Array]:
    given = state.nullspace
    if given is None:
        return []
    if not isinstance(given, PETSc.NullSpace):
        return [function.x.array[: y.size].copy() for function in given]
    vectors = [item.array_r.copy() for item in given.getVecs()]
    if anywhere(y.comm, any(item.size != y.size for item in vectors)):
        raise InputError("The vectors of nullspace do not have the layout of y.")
    return vectors + ([np.ones(y.size)] if given.hasConstant() else [])


def _rigid_body_modes(y: Variable) -> PETSc.NullSpace | None:
    """What AMG must represent on coarse levels if y is a displacement."""
    space, dimension = y.holder.function_space, y.mesh.geometry.dim
    if not is_lagrange(y) or dimension == 1 or y.holder.ufl_shape != (dimension,):
        return None
    coordinates = vector(
        y.comm, space.tabulate_dof_coordinates()[: y.size // dimension, :dimension]
    )
    coordinates.setBlockSize(dimension)
    modes = PETSc.NullSpace().createRigidBody(coordinates)
    coordinates.destroy()
    return modes
