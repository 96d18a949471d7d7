"""∂F/∂u for many sources or many time steps, from one tensor.

Where ∂F/∂u is linear in the states x, it is (∂F/∂u δu)_i = Σ_jm T_ijm x_j δu_m. The tensor T is the
same for all sources and all steps. It takes one assembly for each dof m that the control has in a
cell, where the plain coupling takes one for each source or step.

Two couplings contract T, in different orders. The states of all sources are at hand, so
`sources.py` sums over j once for each iterate. Time steps may be in memory only one at a time, so
`steps.py` sums over m once for each sweep.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la

from .. import _compat
from .._forms import orientation, symbolic
from .._mpi.collective import Array, Indices, total
from .._switches import fast_paths
from .._variables.coefficients import entries, restoring
from .._variables.spaces import cell_dofs, owned_cells, parts_of
from .._variables.variable import Variable
from .._workspace.workspace import Workspace

_LARGEST_BLOCK = 3
"""The largest block size of a state's dofmap. DOLFINx assembles a `MatrixCSR` for a few only."""


class Ghosts:
    """Exchanges the ghost entries of `count` vectors of one variable, with a row for each."""

    def __init__(self, variable: Variable, count: int) -> None:
        self._variable, self._is_serial = variable, variable.comm.size == 1
        if not (self._is_serial or variable.is_replicated):
            dofmap = _space(variable).dofmap
            self._vector = la.vector(dofmap.index_map, dofmap.index_map_bs * count)
            self._local: Array = self._vector.array.reshape(-1, count).T

    @classmethod
    def shared(cls, workspace: Workspace, role: str, variable: Variable, count: int) -> "Ghosts":
        """Return one exchange for all variables of a space in a role, to save communicators."""
        space = variable if variable.is_replicated else _compat.space_id(_space(variable))
        return workspace.once((cls, role, space, count), lambda: cls(variable, count))

    def forward(self, owned: Array) -> Array:
        """Return the owned and ghost entries, which are valid until the next exchange."""
        if self._is_serial:
            return owned
        if self._variable.is_replicated:
            return np.asarray(self._variable.comm.bcast(owned))
        self._local[:, : self._variable.size] = owned
        self._vector.scatter_forward()
        return self._local

    def reverse(self, local: Array) -> Array:
        """Return the owned entries, with the ghost entries of the other ranks added."""
        if self._is_serial:
            return local
        if self._variable.is_replicated:
            return total(self._variable.comm, local)[:, : self._variable.size]
        self._local[:] = local
        self._vector.scatter_reverse(la.InsertMode.add)
        return self._local[:, : self._variable.size].copy()


@dataclass(eq=False)
class CellTensor:
    """The tensor T of a form in `test.direction(0)` and `control.direction(1)`.

    DOLFINx assembles forms with two arguments at most. So the third index runs in a loop, and the
    form is assembled with the *twin* of each element, which is its discontinuous variant. The
    matrix then holds the matrix of each cell apart.

    Attributes:
        workspace: The problem's workspace.
        form: It is affine in the states. The part that holds no state is not in T.
        test: The unknown in whose equations the form is.
        states: The variables x.
        control: The variable u.
    """

    workspace: Workspace
    form: ufl.Form
    test: Variable
    states: Sequence[Variable]
    control: Variable

    @cached_property
    def is_possible(self) -> bool:
        """Whether the form stays within one cell of one mesh, and its elements have twins."""
        fields = [self.test, *self.states] + [self.control] * (not self.control.is_replicated)
        if not (fast_paths.cell_tensor and all(map(_has_twin, fields))):
            return False
        space, home = _space(self.states[0]), {self.test.mesh.ufl_domain()}
        return (
            all(_space(x) == space for x in self.states)
            and _space(self.test).dofmap.bs == space.dofmap.bs <= _LARGEST_BLOCK
            and all(
                part.integral_type() in ("cell", "exterior_facet")
                and {part.ufl_domain(), *symbolic.all_domains(part.integrand())} == home
                for part in self.form.integrals()
            )
        )

    @cached_property
    def within_cell(self) -> Sequence[int]:
        """The m that a cell has: the dofs of a field's element, or the entries of a parameter."""
        if self.control.is_replicated:
            return symbolic.used_entries(self.form, self.control.direction(1))
        return range(_space(self.control).element.space_dimension)

    @property
    def assemblies(self) -> int:
        """How many matrices T is made of."""
        return len(self.states) * len(self.within_cell)

    @property
    def entries_per_cell(self) -> int:
        """The size of T in one cell."""
        rows, columns = (_space(x).element.space_dimension for x in (self.test, self.states[0]))
        return int(self.assemblies * rows * columns)

    @cached_property
    def cells(self) -> "_CellMatrices":
        """The compiled form."""
        return _CellMatrices(self)


class _CellMatrices:
    """The compiled form of a `CellTensor`, which gives the matrix of each cell for one m.

    Attributes:
        test_dofs: The local i of each cell that the form reaches.
        state_dofs: The local j of each such cell.
        control_dofs: The local m of each such cell.
    """

    def __init__(self, tensor: CellTensor) -> None:
        form, test, states, control = tensor.form, tensor.test, tensor.states, tensor.control
        # Spaces, Functions and matrices hold communicators, and so all tensors share them.
        once = tensor.workspace.once

        def discontinuous(variable: Variable) -> fem.Function:
            mesh, element = variable.mesh, _space(variable).ufl_element()
            key = (_CellMatrices, _compat.space_id(_space(variable)))
            return once(key, lambda: fem.Function(fem.functionspace(mesh, _twin(element))))

        rows, columns = (discontinuous(y).function_space for y in (test, states[0]))
        x, direction = ufl.Coefficient(columns), control.direction(1)
        self._selector = fem.Constant(test.mesh, np.zeros(len(states)))
        self._unit = direction if control.is_replicated else discontinuous(control)
        swap = {form.arguments()[0]: ufl.TestFunction(rows), direction: self._unit}
        swap |= {state.coefficient: self._selector[n] * x for n, state in enumerate(states)}
        slope = ufl.derivative(ufl.replace(form, swap), x, ufl.TrialFunction(columns))
        bilinear = symbolic.expanded(slope)
        self._form = symbolic.compiled(bilinear, "a derivative")
        pattern = (_CellMatrices, symbolic.sparsity(bilinear), frozenset(self._form.integral_types))
        self._matrix = once(pattern, lambda: fem.create_matrix(self._form))
        cells, self._places = self._locate(rows, columns)
        self._cells, self._test, self._state, self._control = cells, test, states[0], control
        self.test_dofs = cell_dofs(_space(test), cells)
        self.state_dofs = cell_dofs(_space(states[0]), cells)
        if control.is_replicated:
            self._unit_dofs: Indices = np.array([tensor.within_cell], dtype=np.int32)
            self.control_dofs = self._unit_dofs.repeat(len(cells), axis=0)
        else:
            self.control_dofs = cell_dofs(_space(control), cells)
            self._unit_dofs = cell_dofs(self._unit.function_space, cells)

    def _locate(
        self, rows: fem.FunctionSpace, columns: fem.FunctionSpace
    ) -> tuple[Indices, Indices]:
        """Return the cells that the form reaches, and where their (i, j) lie in the matrix."""
        nodes, starts = rows.dofmap.list[owned_cells(rows.mesh)], self._matrix.indptr
        cells = np.flatnonzero(starts[nodes[:, 0] + 1] > starts[nodes[:, 0]])
        # A row of blocks holds the nodes of one cell, in ascending order.
        ranks = columns.dofmap.list[cells].argsort(axis=1).argsort(axis=1)
        size = rows.dofmap.bs
        within = ranks[:, None, None, :, None] * size**2 + np.arange(size**2).reshape(size, 1, size)
        places = (starts[nodes[cells]] * size**2)[:, :, None, None, None] + within
        return cells, places.reshape(
            len(cells), *(V.element.space_dimension for V in (rows, columns))
        )

    def assemble(self, state: int, m: int) -> Array:
        """Return T for one state and one m, with a row for each i of each cell."""
        selector, unit = entries(self._selector), entries(self._unit)
        with restoring([selector, unit]):
            selector[state] = 1.0
            unit[self._unit_dofs] = self._basis_function(m)
            self._matrix.set_value(0.0)
            fem.assemble_matrix(self._matrix, self._form)
        values: Array = self._matrix.data.take(self._places)
        # The twins have no dof transformations, so those of the real spaces are applied here.
        orientation.orient_basis(_space(self._state), self._cells, values)
        orientation.orient_basis(_space(self._test), self._cells, values.swapaxes(1, 2))
        return values.reshape(-1, values.shape[-1])

    def _basis_function(self, m: int) -> Array:
        """Return the coefficients that the control's m-th basis function has in each cell."""
        coefficients = np.zeros(self._unit_dofs.shape)
        coefficients[:, m] = 1.0
        if not self._control.is_replicated:
            orientation.to_reference(_space(self._control), self._cells, coefficients)
        return coefficients


def _space(variable: Variable) -> fem.FunctionSpace:
    return variable.coefficient.function_space


def local_size(variable: Variable) -> int:
    """Return the number of owned and ghost entries."""
    return entries(variable.coefficient).size


def _has_twin(variable: Variable) -> bool:
    """Whether Basix has a discontinuous element with the basis of the variable's."""
    if variable.is_replicated:
        return False
    parts = [part.element for part in parts_of(_space(variable).ufl_element())]
    if any(part.is_quadrature or _compat.is_real(part) for part in parts):
        return False
    return not any(
        part.is_custom_element
        or part.basix_element.dof_ordering
        or part.lagrange_variant == basix.LagrangeVariant.bernstein
        for part in parts
    )


def _twin(element: Any) -> Any:
    """Return the element with the same reference basis, and no dof shared between cells."""
    if element.is_mixed:
        return basix.ufl.mixed_element([_twin(part) for part in element.sub_elements])
    if element.sub_elements:
        shape, symmetry = element.reference_value_shape, None
        if element.is_symmetric:  # Basix 0.9 gives it the shape of its distinct entries
            shape, symmetry = (math.isqrt(2 * element.block_size),) * 2, True
        return basix.ufl.blocked_element(_twin(element.sub_elements[0]), shape, symmetry)
    basis = element.basix_element
    if basis.num_entity_dofs[-1] == [basis.dim]:
        return element
    variants = basis.lagrange_variant, basis.dpc_variant
    return basix.ufl.element(basis.family, basis.cell_type, basis.degree, *variants, True)
