"""Loads stored values into the user's Functions, and finds the matrices that belong to them."""

import weakref
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

from dolfinx.mesh import Mesh

from .._errors import InputError, StateSolveError
from .._forms.assembly import Assembler
from .._forms.compiler import Compiler
from .._forms.entity_maps import EntityMaps
from .._forms.families import Families
from .._forms.patterns import Pattern
from .._forms.point_search import Locator
from .._mpi.collective import Array, digest
from .._petsc import events
from .._petsc.cache import Cache, Item
from .._petsc.methods import Plan
from .._variables.coefficients import FunctionOrConstant, Input, among, entries
from .._variables.index import VariableIndex
from .._variables.spaces import Accumulator
from .._variables.values import Values
from .._variables.variable import Level, Variable
from .clock import Clock
from .dry_run import DryRun

T = TypeVar("T", bound=Item)
Made = TypeVar("Made")
Keys = dict["MatrixBuilder[Any]", dict[Level, bytes]]


class MatrixBuilder(Generic[T]):
    """How to assemble a matrix from the loaded values.

    Attributes:
        kind: Builders of one kind give the same matrix for the same values of their inputs.
        inputs: What the matrix depends on: the given inputs, and any coordinates that move.
        per_iterate: Whether a state or a control is among them, so that each iterate has its own.
    """

    def __init__(self, workspace: "Workspace", kind: Hashable, inputs: Sequence[Input]) -> None:
        # A token is quicker to hash than a form's signature, and that is done in every step.
        self.kind: Hashable = workspace.kinds.setdefault(kind, object())
        self.inputs: Sequence[Input] = [*inputs, *workspace.coordinates]
        self.per_iterate = bool(workspace.variables_among(self.inputs))
        self._home, self._timeless = weakref.proxy(workspace), False
        self._judged_by: object = None

    @property
    def timeless(self) -> bool:
        """Whether the inputs are known to be the same in all steps."""
        if self._judged_by is not self._home.constant_data:
            self._timeless = not self._home.may_move(self.inputs)
            self._judged_by = self._home.constant_data
        return self._timeless

    @cached_property
    def arrays(self) -> list[Array]:
        """The `entries` of the inputs. DOLFINx takes a microsecond for each such view."""
        return [entries(item) for item in self.inputs]

    def create(self) -> T:
        """Make an item that `fill` can take."""
        raise NotImplementedError

    def fill(self, item: T) -> None:
        """Assemble into the item, at the loaded values."""
        raise NotImplementedError


class Workspace:
    """What all the equations and terms of one problem share.

    Attributes:
        mesh: The mesh of the first state.
        coordinates: The `Coordinates` that a variable moves; none where the meshes stay put.
        plans: How to solve with each kind of state matrix.
        data_keys: The hashes of the inputs of the matrices that depend on data alone.
        dry_run: What `on_step` has been seen to do, if there is one.
        constant_data: The `id`s of the data that were the same in all steps of the last dry run.
        late_failures: In a tangent or adjoint sweep on several ranks, the failures of this rank
            that the others do not know of yet.
        poll: Called between solves on all ranks; it may raise to end a long sweep.
    """

    def __init__(
        self,
        mesh: Mesh,
        maps: EntityMaps,
        variables: Sequence[Variable],
        clock: Clock | None,
        budget: float,
    ) -> None:
        self.mesh, self.comm, self.variables, self.clock = mesh, mesh.comm, variables, clock
        self.cache = Cache(mesh.comm, budget)
        self.maps, self.compiler = maps, Compiler(maps, variables)
        self._index = index = VariableIndex(variables)
        self.variable_of, self.variables_among = index.variable_of, index.variables_among
        self.variables_behind, self.coordinates = index.variables_behind, index.coordinates
        self.assembler = Assembler(mesh.comm)
        self.tally = events.Tally()
        self.plans: dict[Hashable, Plan] = {}
        self.kinds: dict[Hashable, object] = {}
        self.data_keys: Keys = {}
        self.dry_run: DryRun | None = None
        self.constant_data: frozenset[int] = frozenset()
        self.late_failures: list[StateSolveError] | None = None
        self.poll: Callable[[], None] = lambda: None
        self._made: dict[Hashable, Any] = {}
        self._accumulators: dict[int, Accumulator] = {}
        self._timed = [variable for variable in variables if variable.timed]
        self._steady = [variable for variable in variables if not variable.timed]
        self._loaded: Values | None = None
        self._level: Level = None

    def once(self, key: Hashable, make: Callable[[], Made]) -> Made:
        """What `make` gave when this key was first seen, since the latest `end_setup`.

        All ranks ask for the same keys, so that all find a thing or all make it.
        """
        if key not in self._made:
            self._made[key] = make()
        made: Made = self._made[key]
        return made

    @property
    def families(self) -> Families:
        """The families of the forms that have been entered during this setup."""
        return self.once(Families, lambda: Families(self.compiler, self.maps, self._index))

    def locator(self, mesh: Mesh) -> Locator:
        """The point search in a mesh, at the coordinates that it has during this setup."""
        return self.once((Locator, mesh.ufl_domain()), lambda: Locator(mesh))

    def end_setup(self) -> None:
        """Have the next equations and terms built afresh, so that nothing piles up over calls."""
        self._made.clear()

    def inputs_of(self, pattern: Pattern) -> list[Input]:
        """The Functions and Constants of a form or an expression, and any coordinates that move."""
        return [*pattern.coefficients, *self.coordinates]

    def may_move(self, inputs: Sequence[Input]) -> bool:
        """Whether any of the inputs may differ from one step to another."""
        if self.clock is None:
            return False
        if any(variable.timed for variable in self.variables_among(inputs)):
            return True
        data = [item for item in inputs if self.variable_of(item) is None]
        if self.clock.hooks:
            return not self.constant_data.issuperset(map(id, data))
        return bool(among(data, self.clock.moving))

    def accumulator(self, variable: Variable) -> Accumulator:
        """The work vector for linear forms in a field's space."""
        space = variable.coefficient.function_space
        if id(space) not in self._accumulators:
            self._accumulators[id(space)] = Accumulator(space)
        return self._accumulators[id(space)]

    def load(self, values: Values, level: Level) -> None:
        """Put the values at `level` into the Functions and Constants that the forms read."""
        if values is self._loaded and level in (None, self._level):
            return
        values.reach(level)
        if values is self._loaded and level == self._level:
            return
        known, self._loaded = values is self._loaded, None
        if level is not None and self.clock is not None:
            self.clock.set(level)
            if self.dry_run is not None:
                self.dry_run.verify(level)
        for variable in () if known else self._steady:
            variable.write(values.at(variable, level))
        for variable in () if level is None else self._timed:
            variable.write(values.at(variable, level))
        self._loaded, self._level = values, level

    def leave_level(self) -> None:
        """Note that the values of the loaded level have changed."""
        self._level = None

    def unload(self) -> None:
        """Note that the Functions and Constants may have been written to."""
        self._loaded = None

    def take_dry_run(self, dry_run: DryRun, unchanged: Iterable[FunctionOrConstant]) -> None:
        """Note what `on_step` does, and which data it leaves the same in all steps."""
        self.dry_run, found = dry_run, frozenset(map(id, unchanged))
        # What has been decided from `constant_data` holds for as long as that is one object.
        if found != self.constant_data:
            self.constant_data = found

    def has_step_data_of(self, earlier: DryRun | None) -> bool:
        """Whether `on_step` still sets the data that it set in an earlier dry run."""
        return earlier is None or self.dry_run is None or self.dry_run.saw(earlier.marks)

    def distrust_data(self) -> None:
        """Have every matrix compare its inputs again before its next use."""
        self.unload()
        self.data_keys = {}
        self.cache.age(everything=True)


class PredictedState(NamedTuple):
    """What the run at nearby controls says of a state in a time step that is yet to be solved.

    Attributes:
        start: The best guess.
        repeated: The step before, plus the increment that this step had in that run.
        nearby: The state in that run.
    """

    start: Array
    repeated: Array
    nearby: Array


class Snapshot:
    """The values of all variables at one point of the optimisation.

    Args:
        workspace: The problem's workspace.
        values: The values, which must not change once a level has been solved.
        keys: The `keys` of a snapshot of the same values.

    Attributes:
        keys: The hashes of inputs that have been taken so far. The first dict is for the matrices
            that depend on data alone, and the second for those of this iterate.
        warnings: Warnings that the user must get, if a call ends with these values.
        is_iterate: Whether the optimiser has asked for these values, and will want derivatives.
        predictions: Those for the step that is being solved.
    """

    def __init__(
        self, workspace: Workspace, values: Values, keys: tuple[Keys, Keys] | None = None
    ) -> None:
        self.workspace, self.values = workspace, values
        self.keys = keys or (workspace.data_keys, {})
        self.warnings: set[str] = set()
        self.is_iterate = False
        self.predictions: Mapping[Variable, PredictedState] = {}

    def load(self, level: Level) -> None:
        self.workspace.load(self.values, level)

    def key(self, builder: MatrixBuilder[Any], level: Level) -> bytes:
        """A hash of the inputs of `builder` at `level`."""
        if not builder.inputs:
            return b""
        known = self.keys[builder.per_iterate].setdefault(builder, {})
        place = None if level and builder.timeless else level
        if place not in known:
            known[place] = self._digest(builder, level)
        return known[place]

    def _digest(self, builder: MatrixBuilder[Any], level: Level) -> bytes:
        self.load(level)
        return digest(self.workspace.comm, builder.arrays)

    def has_at_hand(self, builder: MatrixBuilder[Any], level: Level) -> bool:
        """Whether the cache is known to hold the matrix of `builder` at `level`."""
        known = self.keys[builder.per_iterate].get(builder, {})
        key = known.get(None if level and builder.timeless else level)
        return bool(key and self.workspace.cache.find(builder.kind, builder.per_iterate, key))

    def fetch(self, builder: MatrixBuilder[T], level: Level) -> T:
        """The matrix of `builder` at `level`, valid until the next fetch or `Values.reach`."""
        cache, clock, key = self.workspace.cache, self.workspace.clock, self.key(builder, level)
        item: T | None = cache.find(builder.kind, builder.per_iterate, key)
        if item is None and builder.inputs:
            self.load(level)  # this may solve steps again, which may leave the matrix in the cache
            item = cache.find(builder.kind, builder.per_iterate, key)
        if item is not None:
            return item
        # Recomputed states may differ in their last digits. The dry run still guards the data.
        comparable = clock is not None and clock.hooks and not self.values.recomputed
        if builder.inputs and comparable and self._digest(builder, level) != key:
            raise InputError(
                "The data of a step differ from one visit to the next. on_step must set them "
                "from its argument alone, since steps are visited in any order."
            )
        with events.ASSEMBLY:
            item = cache.claim(
                builder.kind, builder.per_iterate, builder.create, budgeted=level is not None
            )
            builder.fill(item)
        cache.store(builder.kind, builder.per_iterate, key)
        return item
