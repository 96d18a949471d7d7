"""The states and controls that J is differentiated by: fields and parameters."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeAlias

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc
from dolfinx.mesh import Mesh
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrands

from .. import _checks
from .._errors import InputError
from .._jit import compiling
from .._mpi.collective import Array, Indices, Mask, Scalar, total
from .._petsc.fields import Fields
from .coefficients import FunctionOrConstant, Input, Symbolic, contains, entries, label
from .spaces import Accumulator, cell_dofs, is_lagrange, parts_of

Level: TypeAlias = int | None
"""The index of a time t_0..t_N, or None for what does not depend on time."""
AccumulatorOf: TypeAlias = Callable[["Variable"], Accumulator]
FEW_ENTRIES = 4
"""Up to this size, a Constant may cost work for each pair of its entries. That admits a vector in
space or a 2 × 2 tensor, with 16 pairs. The answers are the same on either side."""


class Variable(Protocol):
    """A state or a control. A kind of variable subclasses this and adds the abstract methods.

    Args:
        coefficient: The user's Function or Constant, which holds one of the values at a time.
        mesh: The problem's mesh.
        first: The level of the first stored value, or None if there is one value for all time.
        depth: The number of stored values.

    Attributes:
        mesh: The mesh of a Function, or else the problem's.
        comm: The problem's communicator.
        inputs: What `write` changes: the coefficient, and the `Coordinates` of a mesh that moves.
        size: The number of entries that this rank owns.
        dimension: The dimension of the space over which the entries are spread.
        has_argument: Whether `direction` is a UFL argument, so that one assembly gives the
            derivative by all entries. Otherwise each entry needs an assembly of its own.
        is_replicated: Whether every rank holds all entries. These are then few, and each is a
            number in its own right, with a unit, a name in messages and an error bar.
        is_lagrange: Whether the entries are the nodal values of one continuous field.
        timed: Whether there is a value for each step.
        marches: Whether these values are solved for step by step, as a control's are not.
        shows: The variable whose earlier values a `lagged` one shows, or else None.
        lag: How many steps back the variable shows its `source`.
    """

    coefficient: FunctionOrConstant
    mesh: Mesh
    comm: MPI.Comm
    inputs: Sequence[Input]
    size: int
    global_size: int
    dimension: int
    has_argument: bool
    is_replicated: bool
    is_lagrange: bool
    first: Level
    depth: int
    timed: bool
    marches: bool
    shows: "Variable | None"
    lag: int
    _problem_mesh: Mesh
    _local: Array
    _parallel: bool

    if TYPE_CHECKING:  # variables serve as keys, by their identity

        def __hash__(self) -> int:
            return id(self)

    def __init__(
        self, coefficient: FunctionOrConstant, mesh: Mesh, *, first: Level = None, depth: int = 1
    ) -> None:
        self.coefficient, self.inputs = coefficient, [coefficient]
        self._local = entries(coefficient)
        self._problem_mesh, self.comm, self._parallel = mesh, mesh.comm, mesh.comm.size > 1
        is_function = isinstance(coefficient, fem.Function)
        self.mesh = coefficient.function_space.mesh if is_function else mesh
        self.first, self.depth = first, depth
        self.timed, self.marches = first is not None, first is not None and first < 1
        self.shows, self.lag = None, 0

    @abstractmethod
    def write(self, owned: Array) -> None:
        """Put the owned entries into the coefficient, on all ranks that hold them. Collective."""

    @abstractmethod
    def direction(self, number: int) -> Any:
        """The UFL object along which derivatives are taken: 0 for the first, 1 for the second."""

    @abstractmethod
    def assemble_dual(self, form: fem.Form, accumulator_of: AccumulatorOf) -> Array:
        """The owned entries of a form that is linear in `direction(0)`. Collective."""

    @abstractmethod
    def mass_diagonal(self) -> Array:
        """The owned part of the diagonal of the mass matrix, which is positive. Collective."""

    @abstractmethod
    def unit_groups(self) -> Iterator[Mask]:
        """The groups of owned entries that the metric scales by one number each."""

    @abstractmethod
    def fields(self, fixed: Indices | None = None) -> Fields:
        """The owned entries by scalar component, each of which may have a unit of its own."""

    @abstractmethod
    def global_indices(self) -> Indices:
        """The global number of each local entry, ghosts included."""

    @property
    def source(self) -> "Variable":
        """The variable whose values this one shows: itself, unless it is `lagged`."""
        return self.shows or self

    @property
    def label(self) -> str:
        """What messages call the variable."""
        return label(self.coefficient)

    def lagged(self, coefficient: FunctionOrConstant, steps: int) -> Self:
        """The variable that shows these values in `coefficient`, so many steps back."""
        earlier = type(self)(coefficient, self._problem_mesh, first=self.first)
        earlier.shows, earlier.lag = self, steps
        return earlier

    def steady(self) -> Self:
        """A variable for the same coefficient, with one value for all time."""
        return type(self)(self.coefficient, self._problem_mesh)

    def row(self, level: Level) -> int:
        """Which stored value applies at `level`; before the first one, the first."""
        if self.first is None or level is None:
            return 0
        row = level - self.lag - self.first
        return row if row > 0 else 0

    def appears_in(self, subject: Symbolic) -> bool:
        """Whether a form or an expression may depend on the variable."""
        return contains(subject, self.coefficient)

    def derivative(self, subject: Symbolic, number: int) -> Symbolic:
        """The Gateaux derivative of a form or an expression along `direction(number)`.

        UFL takes it for any Function. Call `symbolic.derivative`, which also takes care of roots
        at zero.
        """
        return expand_derivatives(ufl.derivative(subject, self.coefficient, self.direction(number)))

    def read(self) -> Array:
        """A copy of the owned entries of the coefficient."""
        return self._local[: self.size].copy()

    def copies(self, series: Array, name: str) -> Any:
        """The owned entries at each level, as new objects of the user's kind. Collective.

        That is a list with a Function for each level, or one Function if the variable is not timed.
        """
        functions = [fem.Function(self.coefficient.function_space, name=name) for _ in series]
        for function, owned in zip(functions, series, strict=True):
            function.x.array[: owned.size] = owned
            function.x.scatter_forward()
        return functions if self.timed else functions[0]

    def assign(self, given: Any) -> None:
        """Give the coefficient a number, this rank's array, or something to interpolate."""
        interpolated = callable(given) or isinstance(given, fem.Expression)
        if interpolated and isinstance(self.coefficient, fem.Function):
            self.coefficient.interpolate(given)
            return
        values = _checks.reals("values", given).reshape(-1)
        if values.size not in (1, self._local.size):
            raise InputError(f"A step needs {self._local.size} values here, not {values.size}.")
        self._local[:] = values

    def unit_directions(self, number: int, used: Sequence[int] | None = None) -> Iterator[int]:
        """Point a `direction` that is no argument along each entry in turn, or each `used` one."""
        direction = entries(self.direction(number))
        for index in range(direction.size) if used is None else used:
            direction[index] = 1.0
            try:
                yield index
            finally:
                direction[index] = 0.0


class Field(Variable):
    """A Function whose dofs are distributed over the ranks."""

    has_argument, is_replicated = True, False

    def __init__(self, coefficient: fem.Function, mesh: Mesh, **levels: Any) -> None:
        super().__init__(coefficient, mesh, **levels)
        self._space = coefficient.function_space
        dofmap, element = self._space.dofmap, self._space.ufl_element()
        self.size = dofmap.index_map.size_local * dofmap.index_map_bs
        self.global_size = dofmap.index_map.size_global * dofmap.index_map_bs
        self.dimension = self.mesh.topology.dim
        self.is_lagrange = is_lagrange(element)

    def write(self, owned: Array) -> None:
        self._local[: self.size] = owned
        if self._parallel:
            self.coefficient.x.scatter_forward()

    def direction(self, number: int) -> ufl.Argument:
        return ufl.Argument(self._space, number)

    def assemble_dual(self, form: fem.Form, accumulator_of: AccumulatorOf) -> Array:
        return accumulator_of(self)(form)

    def mass_diagonal(self) -> Array:
        with compiling("a mass matrix"):
            mass = fem.form(ufl.inner(self.direction(1), self.direction(0)) * ufl.dx)
        matrix = fem_petsc.assemble_matrix(mass)
        matrix.assemble()
        vector = matrix.getDiagonal()
        diagonal: Array = vector.array_r.copy()
        vector.destroy()
        matrix.destroy()
        return diagonal

    def unit_groups(self) -> Iterator[Mask]:
        yield np.ones(self.size, dtype=bool)

    def fields(self, fixed: Indices | None = None) -> Fields:
        element, count, of_cell_dof = self._space.ufl_element(), 0, []
        for part in parts_of(element):
            of_cell_dof.append(np.tile(count + np.arange(part.block), part.element.dim))
            count += part.block
        labels = np.arange(self._local.size, dtype=np.int32) % count
        if element.is_mixed:
            cells = np.arange(len(self._space.dofmap.list))
            labels[cell_dofs(self._space, cells)] = np.concatenate(of_cell_dof)
        return Fields(self.comm, labels[: self.size], count, fixed)

    def global_indices(self) -> Indices:
        block, index_map = self._space.dofmap.index_map_bs, self._space.dofmap.index_map
        blocks = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        return (blocks[:, None] * block + np.arange(block)).reshape(-1)


class Parameter(Variable):
    """A Constant, or a Function in a Real space. All ranks hold the entries; rank 0 owns them."""

    dimension, has_argument, is_replicated, is_lagrange = 0, False, True, False

    def __init__(self, coefficient: FunctionOrConstant, mesh: Mesh, **levels: Any) -> None:
        super().__init__(coefficient, mesh, **levels)
        self.global_size = self._local.size
        self.size = self.global_size if self.comm.rank == 0 else 0
        self._directions: dict[int, FunctionOrConstant] = {}

    def write(self, owned: Array) -> None:
        self._local[: self.size] = owned
        if self._parallel:
            self.comm.Bcast(self._local, root=0)

    def direction(self, number: int) -> FunctionOrConstant:
        # It is of the coefficient's own kind, since in a form a Real space ends with its submesh.
        if number not in self._directions:
            self._directions[number] = (
                fem.Function(self.coefficient.function_space)
                if isinstance(self.coefficient, fem.Function)
                else fem.Constant(self.mesh, np.zeros(self.coefficient.ufl_shape, dtype=Scalar))
            )
        return self._directions[number]

    def derivative(self, subject: Symbolic, number: int) -> Symbolic:
        coefficient, direction = self.coefficient, self.direction(number)
        if isinstance(coefficient, fem.Function):
            return super().derivative(subject, number)
        return map_integrands(lambda expr: _along_constant(expr, coefficient, direction), subject)

    def assemble_dual(self, form: fem.Form, accumulator_of: AccumulatorOf) -> Array:
        shares = [fem.assemble_scalar(form) for _ in self.unit_directions(0)]
        return total(self.comm, np.array(shares))[: self.size]

    def mass_diagonal(self) -> Array:
        return np.ones(self.size)

    def unit_groups(self) -> Iterator[Mask]:
        return (np.arange(self.size) == index for index in range(self.global_size))

    def fields(self, fixed: Indices | None = None) -> Fields:
        return Fields(self.comm, np.arange(self.size), self.global_size)

    def global_indices(self) -> Indices:
        return np.arange(self.global_size)

    def copies(self, series: Array, name: str) -> Any:
        series = self.comm.bcast(series)
        if isinstance(self.coefficient, fem.Function):
            return super().copies(series, name)
        values = series.reshape(self.depth, *self.coefficient.ufl_shape)
        return values.copy() if self.timed else values[0].copy()


def _along_constant(expr: Any, constant: fem.Constant, direction: fem.Constant) -> Any:
    if constant.value.size > FEW_ENTRIES:
        # Along a line, since the whole derivative of m entries by m entries takes m² terms.
        origin = ufl.Constant(*constant.ufl_domains())
        length = ufl.variable(origin)
        moved = ufl.replace(expr, {constant: constant + length * direction})
        return ufl.replace(expand_derivatives(ufl.diff(moved, length)), {length: 0, origin: 0})
    marked = ufl.variable(constant)
    slope = expand_derivatives(ufl.diff(ufl.replace(expr, {constant: marked}), marked))
    if not constant.ufl_shape:
        return slope * direction
    outer, inner = ufl.indices(len(expr.ufl_shape)), ufl.indices(len(constant.ufl_shape))
    contracted = slope[outer + inner] * direction[inner]
    return ufl.as_tensor(contracted, outer) if outer else contracted
