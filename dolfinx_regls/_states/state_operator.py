"""The constrained matrix KᵀAK of A = ∂F/∂y: two ways to assemble it or P, and its solver."""

from collections.abc import Hashable, Sequence
from typing import TypeAlias

from mpi4py import MPI

import numpy as np
import scipy.sparse
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from .. import _compat
from .._errors import InputError
from .._forms.cellwise import bounding_box
from .._forms.measures import volume_of
from .._model.state import Solving, StateDescription
from .._mpi.collective import Array, Indices, anywhere, digest, largest
from .._petsc.blocks import SparseRows
from .._petsc.linear_solver import LinearSolver
from .._petsc.matrices import Sparse, check_index_range, vector
from .._petsc.methods import FACTORISATIONS, Plan, choose_methods
from .._petsc.singularity import NullSpace
from .._petsc.splits import Split
from .._variables.coefficients import is_uniform, not_among
from .._variables.spaces import is_lagrange, parts_of
from .._variables.variable import Variable
from .._workspace.matrices import FormMatrix, empty_matrix
from .._workspace.workspace import MatrixBuilder, Workspace
from .coupling import MatrixCoupling
from .row import Row
from .unknowns import Unknowns

_FOR_ITERATION = ("pc_fieldsplit_", "fieldsplit_", "pc_hypre_", "pc_gamg_")
"""Options that begin so ask for a preconditioner, which a state with P then gets at any size."""


class FormJacobian:
    """The matrix of one form with Dirichlet conditions, which DOLFINx applies as it assembles.

    Attributes:
        kind: Equal kinds give equal matrices from equal values of `inputs`.
    """

    def __init__(
        self, workspace: Workspace, row: Row, block: FormMatrix, *, drop_zeros: bool
    ) -> None:
        self._assembler, self._accumulator = workspace.assembler, workspace.accumulator(row.y)
        self._y, self._bcs, self._block = row.y, row.constraints.bcs, block
        self.kind: Hashable = (drop_zeros, block.kind, row.constraints.key)
        self.inputs, self._drop_zeros_for = block.inputs, self.kind if drop_zeros else None

    def create(self) -> PETSc.Mat:
        """Return a matrix for `assemble`."""
        if self._drop_zeros_for is None:
            return self._assembler.create(self._block.form, self._block.sparsity)
        return empty_matrix(self._y.size, self._y)

    def assemble(self, mat: PETSc.Mat) -> PETSc.Mat:
        """Return `mat` at the loaded values, or a new matrix if `mat` lacks the pattern."""
        block, name = self._block, self._drop_zeros_for
        return self._assembler.fill(mat, block.form, block.sparsity, self._bcs, drop_zeros_for=name)

    def lifting(self, shift: Array, share: float) -> Array:
        """Return what F gains, by the latest matrix, if the constrained dofs move by `shift`.

        That is a `share` of the way from the loaded y to the values of the conditions.
        """
        lifted, here = self._accumulator.local, [self._y.coefficient.x.array]
        lifted[:] = 0.0
        fem.apply_lifting(lifted, [self._block.form], [self._bcs], here, -share)
        return self._accumulator.finish()

    def destroy(self) -> None:
        """The matrices belong to the cache."""


class BlockJacobian:
    """The sum of the couplings among any unknowns, which then apply their constraints to it."""

    def __init__(
        self, unknowns: Unknowns, blocks: Sequence[tuple[Variable, MatrixCoupling]]
    ) -> None:
        self._unknowns, self._blocks, place = unknowns, blocks, unknowns.variables.index
        kinds = tuple((place(y), place(c.source), c.factor, c.builder.kind) for y, c in blocks)
        self.kind: Hashable = (kinds, unknowns.key)
        self.inputs = [f for _, coupling in blocks for f in coupling.builder.inputs]
        self._parts: list[Sparse] = []
        self._patterns: list[Indices] = []

    def create(self) -> PETSc.Mat:
        layout = self._unknowns.layout
        return layout.matrix([SparseRows((layout.size, layout.global_size))])

    def assemble(self, mat: PETSc.Mat) -> PETSc.Mat:
        unknowns = self._unknowns
        patterns, values = self._entries()
        same = len(patterns) == len(self._patterns) and all(
            map(np.array_equal, patterns, self._patterns)
        )
        if anywhere(unknowns.comm, not same):
            self._lay_out(patterns)
        summed = np.zeros(len(self._columns))
        for places in self._places:
            summed[places] += values.pop(0)
        if mat.getAttr("pattern") == self._name:
            mat.setValuesCSR(self._starts, self._columns, summed)
            mat.assemble()
        else:
            sizes = [(unknowns.size, PETSc.DETERMINE)] * 2
            csr = (self._starts, self._columns, summed)
            only = unknowns.coefficients[0].function_space.dofmap.index_map_bs
            block = only if len(unknowns.coefficients) == 1 else None
            mat = PETSc.Mat().createAIJ(sizes, bsize=block, csr=csr, comm=unknowns.comm)
            mat.setAttr("pattern", self._name)
        return unknowns.constrain(mat)

    def _entries(self) -> tuple[list[Indices], list[Array]]:
        """Return the row starts and the columns of each block, and its values."""
        if not self._parts:
            self._parts = [coupling.builder.create() for _, coupling in self._blocks]
        patterns, values = [], []
        for (_, coupling), part in zip(self._blocks, self._parts, strict=True):
            if coupling.builder.inputs or not self._patterns:
                coupling.builder.fill(part)
            starts, columns, entries = part.mat.getValuesCSR()
            patterns += [starts, columns]
            values.append(np.multiply(entries, coupling.factor, out=entries))
        return patterns, values

    def _lay_out(self, patterns: list[Indices]) -> None:
        """Find the pattern of the sum, with its whole diagonal, and each entry's place in it."""
        unknowns, layout = self._unknowns, self._unknowns.layout

        def marks(starts: Indices, columns: Indices) -> scipy.sparse.csr_array:
            csr = (np.ones(len(columns), dtype=bool), columns.astype(starts.dtype), starts)
            return scipy.sparse.csr_array(csr, shape=(layout.size, layout.global_size))

        blocks = []
        for (y, coupling), starts, columns in zip(
            self._blocks, patterns[::2], patterns[1::2], strict=True
        ):
            part = unknowns.slices[y]
            starts = np.pad(starts, (part.start, layout.size - part.stop), mode="edge")
            blocks.append(marks(starts, layout.global_indices(coupling.source, columns)))
        # All rows are sorted, so that SciPy merges them in one pass, and keeps their order.
        assert all(block.has_canonical_format for block in blocks)
        rows = np.arange(layout.size + 1, dtype=PETSc.IntType)
        union = sum(blocks, start=marks(rows, layout.offset + rows[:-1]))
        check_index_range(unknowns.comm, "matrix entries on one rank", union.nnz, MPI.MAX)
        union.data = np.arange(1, union.nnz + 1, dtype=PETSc.IntType)
        self._places = [union.multiply(block).data - 1 for block in blocks]
        self._starts = union.indptr.astype(PETSc.IntType)
        self._columns, self._patterns = union.indices.astype(PETSc.IntType), patterns
        self._name = digest(unknowns.comm, [self._starts, self._columns])

    def lifting(self, shift: Array, share: float) -> Array:
        unknowns = self._unknowns
        moved, gained = np.zeros((2, unknowns.size))
        moved[unknowns.fixed] = shift
        for (row, coupling), part in zip(self._blocks, self._parts, strict=True):
            image = part.apply(moved[unknowns.slices[coupling.source]])
            gained[unknowns.slices[row]] += coupling.factor * image
        return gained

    def destroy(self) -> None:
        for part in self._parts:
            part.destroy()
        self._parts, self._patterns = [], []


StateMatrix: TypeAlias = FormJacobian | BlockJacobian


class StateOperator(MatrixBuilder[LinearSolver]):
    """Builds the solver for a state's matrix. Equal kinds share it.

    Args:
        workspace: The problem's workspace.
        matrix: A.
        preconditioning: P, from which an iterative solver builds its preconditioner, or None.
        unknowns: The unknowns y.
        solving: The choice of solver.
        null_vectors: Along these, A and P are made regular.
        linear: Whether F is affine in y.

    Attributes:
        skips_P: Whether P is given, but A is factorised.
    """

    def __init__(
        self,
        workspace: Workspace,
        matrix: StateMatrix,
        preconditioning: StateMatrix | None,
        unknowns: Unknowns,
        solving: Solving,
        null_vectors: Sequence[Array],
        *,
        linear: bool,
    ) -> None:
        methods = _methods(unknowns, solving, has_P=preconditioning is not None)
        self.skips_P = preconditioning is not None and methods[0] in FACTORISATIONS
        if self.skips_P:
            preconditioning = None
        self.matrix, self._preconditioning = matrix, preconditioning
        kinds = matrix.kind, preconditioning and preconditioning.kind
        inputs = list(preconditioning.inputs if preconditioning else ())
        if linear:  # one solver serves the guess and the solution, even if P holds y
            inputs = not_among(inputs, unknowns.coefficients)
        kind = (kinds, digest(workspace.comm, null_vectors), solving.key)
        super().__init__(workspace, kind, [*matrix.inputs, *inputs])
        if kind not in workspace.plans:
            plan = _plan_for(methods, unknowns, solving, has_P=preconditioning is not None)
            workspace.plans[kind], plan.tally = plan, workspace.tally
            plan.nullspace = NullSpace(workspace.comm, null_vectors) if null_vectors else None
            plan.divides &= plan.nullspace is None
        self.plan = workspace.plans[kind]
        assert self.plan.fields is not None
        self.fields = self.plan.fields

    def create(self) -> LinearSolver:
        pmat = self._preconditioning.create() if self._preconditioning else None
        return LinearSolver(self.matrix.create(), self.plan, pmat)

    def fill(self, item: LinearSolver) -> None:
        self.plan.expect_new_matrix()
        pmat = self._preconditioning.assemble(item.pmat) if self._preconditioning else None
        item.replace(self.matrix.assemble(item.mat), pmat)
        if self.plan.nullspace is not None:
            self.plan.nullspace.regularise(item.mat, self.fields, pmat)

    def destroy(self) -> None:
        self.matrix.destroy()
        if self._preconditioning:
            self._preconditioning.destroy()


def _dimension(unknowns: Unknowns) -> int:
    return int(max(1, *(y.mesh.topology.dim for y in unknowns.variables)))


def _methods(unknowns: Unknowns, solving: Solving, *, has_P: bool) -> list[str]:
    """Return the methods to try. With P any space is solved by iteration, if the state is large."""
    (first, *others), options, request = unknowns.variables, solving.options, solving.linear_solver
    iteration, one_field = options.get("ksp_type"), not others and first.is_lagrange
    if has_P and iteration != "preonly":
        if options.get("pc_type") in ("lu", "cholesky"):  # of P, as in DOLFINx
            return ["iterative", "gmres"]
        if request == "auto" and (iteration or options.mentions(*_FOR_ITERATION)):
            request = "amg"
    methods = choose_methods(
        request,
        options,
        size=unknowns.global_size,
        ranks=unknowns.comm.size,
        dimension=_dimension(unknowns),
        elliptic=one_field or has_P,
    )
    return [method for method in methods if one_field or method != "small"]


def _plan_for(methods: list[str], unknowns: Unknowns, solving: Solving, *, has_P: bool) -> Plan:
    (first, *others), options = unknowns.variables, solving.options
    plan = Plan(methods, options, _dimension(unknowns), fields=unknowns.fields())
    plan.divides = not options.mentions("ksp_", "pc_", "mat_")
    plan.has_dense_rows = any(map(is_uniform, unknowns.coefficients))
    if methods[0] == "iterative" and not others:
        plan.rigid_body_modes = _rigid_body_modes(first.coefficient.function_space)
        if plan.rigid_body_modes is not None:
            plan.expect_elasticity(solving.linear_solver, lambda: slenderness(first.mesh))
    if options.get("pc_type") == "fieldsplit" or (has_P and options.get("pc_type") is None):
        plan.splits = _field_splits(unknowns)
    if has_P and plan.splits:  # "iterative" is FGMRES already
        plan.methods.remove("gmres")
    return plan


def _rigid_body_modes(
    space: fem.FunctionSpace, order: Indices | None = None
) -> PETSc.NullSpace | None:
    """Return what AMG must represent on its coarse levels if a space holds displacements.

    `order` lists the owned dofs in the order of the matrix, if that is not their own.
    """
    element, dimension = space.ufl_element(), space.mesh.geometry.dim
    if not is_lagrange(element) or dimension == 1 or tuple(space.value_shape) != (dimension,):
        return None
    points = space.tabulate_dof_coordinates()[:, :dimension]
    owned = points[: space.dofmap.index_map.size_local] if order is None else points.ravel()[order]
    coordinates = vector(space.mesh.comm, owned)
    coordinates.setBlockSize(dimension)
    modes = PETSc.NullSpace().createRigidBody(coordinates)
    coordinates.destroy()
    return modes


def slenderness(mesh: Mesh) -> float:
    """Return the diameter of the body over the side of a cube of its volume; √3 for a cube."""
    centre = bounding_box(mesh).mean(axis=0)
    diameter = 2 * largest(mesh.comm, np.linalg.norm(mesh.geometry.x - centre, axis=1))
    return float(diameter / volume_of(mesh) ** (1 / mesh.topology.dim))


def _field_splits(unknowns: Unknowns) -> list[Split]:
    """Return a split for each unknown of a list, or for each part of a single mixed one."""
    first, *others = unknowns.variables
    if others:
        return [
            Split(
                None if y.coefficient.name == "f" else y.coefficient.name,
                np.arange(part.start, part.stop),
                y.coefficient.function_space.dofmap.index_map_bs,
                _rigid_body_modes(y.coefficient.function_space),
            )
            for y, part in unknowns.slices.items()
        ]
    element, labels = first.coefficient.ufl_element(), first.fields().labels
    splits, start = [], 0
    for index, part in enumerate(element.sub_elements if element.is_mixed else ()):
        count = sum(inner.block for inner in parts_of(part))
        entries = np.flatnonzero((labels >= start) & (labels < start + count))
        in_turn = (
            len(entries) % count == 0
            and (labels[entries] == start + np.arange(len(entries)) % count).all()
        )
        blocked = not (part.is_mixed or anywhere(first.comm, not in_turn))
        modes = None
        if blocked and count > 1:
            space, places = _compat.collapse(first.coefficient.function_space.sub(index))
            modes = _rigid_body_modes(space, places.argsort()[: len(entries)])
        splits.append(Split(None, entries, count if blocked else 1, modes))
        start += count
    return splits


def null_vectors(state: StateDescription, own: Sequence[Variable], among: Unknowns) -> list[Array]:
    """Return the null vectors of a state with the unknowns `own`, padded with zeros to `among`."""
    given, size = state.nullspace, sum(y.size for y in own)
    if isinstance(given, PETSc.NullSpace):
        vectors = [_entries_of(item) for item in given.getVecs()]
        if anywhere(among.comm, any(item.size != size for item in vectors)):
            raise InputError("The vectors of nullspace do not have the layout of y.")
        vectors += [np.ones(size)] if given.hasConstant() else []
    else:
        vectors = [np.concatenate(list(map(_owned_entries, parts, own))) for parts in given]
        if len(own) > 1:  # a flat list may be meant as one vector, which is zero in some unknowns
            vectors = [item for item in vectors if anywhere(among.comm, item.any())] or vectors
    places = np.concatenate([np.arange(among.size)[among.slices[y]] for y in own])
    padded = np.zeros((len(vectors), among.size))
    padded[:, places] = np.reshape(vectors, (len(vectors), size))
    return list(padded)


def _owned_entries(function: fem.Function | None, y: Variable) -> Array:
    return np.zeros(y.size) if function is None else function.x.array[: y.size]


def _entries_of(given: PETSc.Vec) -> Array:
    parts = given.getNestSubVecs() if given.getType() == "nest" else [given]
    return np.concatenate([part.array_r for part in parts])
