"""The compiled form of a `Problem`, on which the rest of the package works."""

import weakref
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from mpi4py import MPI

from .._constraints.term import draft_constraints
from .._ensemble.agreement import (
    agreed_controls,
    check_structure,
    refuse_difference,
    warn_of_repeated_penalties,
)
from .._ensemble.objective import EnsembleObjective
from .._errors import InputError, ReglsError
from .._model.constraint import Constraint
from .._mpi.agreement import Argument, check_alike
from .._mpi.collective import Array, digest, warn
from .._mpi.communicators import pool_of
from .._mpi.groups import Groups
from .._petsc import lifetimes
from .._petsc.matrices import vector
from .._reduced.composition.input_warnings import warn_of_doubtful_input
from .._reduced.composition.system import ProblemDescription, System
from .._reduced.composition.time_dependence import NotSteadyError
from .._reduced.reduced import Reduced, Solution
from .._variables.coefficients import Coordinates, entries
from .._variables.variable import Variable
from .._workspace.trajectories import Scratch
from .call import Call, invariants_of, set_last_step
from .consistency import ConsistencyCheck


def _built_in(system: System, description: ProblemDescription) -> bytes:
    """A hash of the inputs that are read only when a problem is compiled."""
    spaces = [state.nullspace for state in description.states]
    vectors = [vector for space in spaces if isinstance(space, Sequence) for vector in space]
    null = [part for vector in vectors for part in vector if part is not None]
    moving = {coordinates.mesh.ufl_domain() for coordinates in system.workspace.coordinates}
    fixed = [Coordinates(mesh) for mesh in system.meshes if mesh.ufl_domain() not in moving]
    return digest(system.comm, map(entries, [*fixed, *null]))


class CompiledProblem:
    """Keeps a problem compiled, and its latest solution, from one public call to the next.

    Attributes:
        comm: The ranks of the mesh.
        groups: Those of the ensemble, or else this one alone.
        latest: The solution that a call last left in the user's Functions.
        dependents: The user's results that hold compiled parts, each with the names of those
            attributes. They become None when the parts are released.
    """

    def __init__(
        self,
        description: ProblemDescription,
        constraints: Sequence[Constraint],
        scratch: object,
        ensemble: MPI.Comm | None,
    ) -> None:
        self._constraints = constraints
        self._mesh = description.mesh
        self.comm = self._mesh.comm
        self.groups = groups = Groups(self.comm, ensemble)
        with groups.together():
            self._consistency = ConsistencyCheck(
                self.comm, description, constraints, scratch=scratch is not None
            )
            self._scratch = None if scratch is None else Scratch(self.comm, scratch)
        # All ranks must keep and recompute the same steps.
        budget = self.comm.allreduce(description.memory_budget, op=MPI.MIN)
        group = groups.index if groups.count > 1 else None
        self._description = replace(description, memory_budget=budget, group=group)
        lifetimes.anchor(self.comm, self._mesh)
        if groups.lifeline is not None:  # it lasts as long as the communicator of all ranks
            lifetimes.anchor(groups.comm, groups.lifeline)
        self._pool = pool_of(self.comm)
        self._reduced: Reduced | None = None
        self.latest: Solution | None = None
        self.dependents: weakref.WeakKeyDictionary[object, list[str]] = weakref.WeakKeyDictionary()
        self._closed = False
        self._built_in = self._latest_fingerprint = self._optimum_fingerprint = b""

    def check(self) -> None:
        """Compile, and look for NaN and for doubtful input, before any long work."""
        groups = self.groups
        with groups.together():
            call = Call(self._for_current_data())
            call.write_back()
        if groups.count > 1:
            refuse_difference(groups, "metric", self._description.metric, "Give all the same.")
            self._join(call)
            warn_of_repeated_penalties(call.reduced, groups)
        warn_of_doubtful_input(call.reduced.system, groups)

    def _join(self, call: Call) -> None:
        """Make a call one on the sum of the groups' problems, if they fit together."""
        check_structure(call.reduced, self.groups)
        call.u = agreed_controls(call.reduced, self.groups, call.u)
        call.problem = EnsembleObjective(call.reduced, self.groups)

    def _for_current_data(self) -> Reduced:
        """Return `reduced`, compiled anew if `on_step` makes other residuals or targets timed."""
        self._consistency.check()
        for _ in range(2):  # as it is, and then compiled anew
            before, reduced = self._reduced, self.reduced()
            try:
                fits = reduced.system.fits_the_data(invariants_of(reduced.system, reduced.layout))
            except NotSteadyError:
                if reduced is not before or not reduced.system.interpolations:
                    raise
                fits = False  # the target of an Interpolation may follow the time by now
            if fits:
                set_last_step(reduced.system)
                self._consistency.warn_once()  # with the values that on_step has left
                return reduced
            self._release()
        raise InputError("on_step changes other data each time; it must depend on t alone.")

    def reduced(self) -> Reduced:
        """The reduced problem, compiled anew if a mesh has moved or a null space has changed."""
        if self._closed:
            raise ReglsError("This Problem has been closed.")
        if (
            self._reduced is None
            or _built_in(self._reduced.system, self._description) != self._built_in
        ):
            self._release()
            lifetimes.collect(self.comm)
            self._pool.admit_problem(self.comm)
            system = System(self._description, draft_constraints(self._constraints))
            self._reduced = Reduced(system, self._description.metric, self._scratch)
            self._built_in = _built_in(system, self._description)
            self._lease = lifetimes.Lease(system.comm, self, self._reduced.destroy)
        return self._reduced

    @contextmanager
    def call(self) -> Iterator[Call]:
        """Frame a public call of one group. The Functions end with its `solution` or as before."""
        call = Call(self._for_current_data())
        self._pool.begin_call()
        try:
            yield call
            for message in sorted(call.solution.snapshot.warnings) if call.solution else ():
                warn(message)
        except Exception as error:
            call.reduced.lifeline.await_others(error)
            raise
        finally:
            call.write_back()
            if call.solution is not None:
                self._latest_fingerprint, self.latest = call.fingerprint(), call.solution
            lifetimes.destroy_parked(self.comm)

    @contextmanager
    def whole_call(self, caller: str) -> Iterator[Call]:
        """Frame a public call on the whole problem, which all groups of an ensemble make."""
        groups = self.groups
        if groups.lifeline is None:
            with self.call() as call:
                yield call
            return
        try:  # by the same reduction with which other calls compare their arguments
            check_alike(groups.comm, {Argument(caller, "the call"): True})
        except InputError:
            raise InputError(
                f"This group of the ensemble calls {caller}, but another does something else. All "
                "groups must make this call together, however many experiments each has."
            ) from None
        try:
            with ExitStack() as stack:
                with groups.together():
                    call = stack.enter_context(self.call())
                self._join(call)
                yield call
                with groups.together():
                    stack.close()
        except Exception as error:
            groups.lifeline.await_others(error)
            raise
        finally:
            self.destroy_parked()

    def destroy_parked(self) -> None:
        """Destroy the PETSc objects that all ranks of all groups have dropped."""
        if self.groups.count > 1:
            lifetimes.destroy_parked(self.groups.comm)
        lifetimes.destroy_parked(self.comm)

    def note_optimum(self) -> None:
        """Remember that an optimiser has left the latest solution."""
        self._optimum_fingerprint = self._latest_fingerprint

    def is_at_optimum(self, call: Call) -> bool:
        """Whether controls, states and data are still as `note_optimum` found them."""
        return self._optimum_fingerprint == call.fingerprint()

    def solve_states(self, call: Call) -> Solution:
        """The states at the current values, solved only if something has changed."""
        with call.problem.groups.together():
            own = self._solve_own_states(call)
        return call.problem.joined(own)

    def _solve_own_states(self, call: Call) -> Solution:
        clock = call.reduced.system.clock
        # What on_step will do cannot be foreseen.
        predictable = clock is None or not clock.hooks
        if predictable and self.latest and self._latest_fingerprint == call.fingerprint():
            return self.latest.without_history()
        self.latest = None  # its trajectory makes room
        return call.reduced.evaluate(vector(self.comm, call.u), None, as_step=False)

    def solve_and_keep(self, call: Call) -> Solution:
        """Call `solve_states`, and leave its result in the user's Functions when the call ends."""
        solution = self.solve_states(call)
        call.solution = solution.own
        return solution

    @staticmethod
    def steps_of(call: Call, variable: Variable) -> range:
        """Return the levels at which a series of a timed variable is given to the user."""
        system = call.reduced.system
        assert system.clock is not None
        return range(0 if (variable, 0) in system.initials else 1, system.clock.last + 1)

    def series(self, call: Call, variable: Variable) -> Iterator[Array]:
        """Yield a variable's entries at `steps_of`, with ghosts. Each overwrites the one before."""
        values = self.solve_and_keep(call).snapshot.values if variable.marches else None
        for level in self.steps_of(call, variable):
            if values is not None:
                values.reach(level)
                variable.write(values.at(variable, level))
            else:
                variable.write(call.reduced.layout.part(call.u, variable)[level - 1])
            call.reduced.system.workspace.leave_level()
            yield entries(variable.coefficient)

    def _release(self) -> None:
        self.latest = None
        for dependent, names in list(self.dependents.items()):
            vars(dependent).update(dict.fromkeys(names))
        if self._reduced is not None:
            released, self._reduced = weakref.ref(self._reduced), None
            self._lease.end()
            lifetimes.outlast(self.comm, released)

    def close(self) -> None:
        """Release the PETSc objects for good."""
        self._release()
        self._closed = True
