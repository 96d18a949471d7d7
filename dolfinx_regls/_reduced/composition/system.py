"""Builds the equations and terms of a problem, and checks that they fit together."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..._errors import InputError
from ..._fast_paths.reciprocity import survey_states
from ..._fast_paths.shared_matrices import in_batches
from ..._forms import jumps, orientation, roots, symbolic
from ..._forms.entity_maps import EntityMaps
from ..._model.control import ControlDescription
from ..._model.description import description_of
from ..._model.interpolation import InterpolationDescription
from ..._model.residual import AnyResidual
from ..._model.state import RowDescription, StateDescription
from ..._model.validation import (
    check_assembles,
    check_coefficients,
    check_macro_gradients,
    check_mesh,
    check_no_views,
    check_real,
)
from ..._petsc.matrices import check_index_range
from ..._states.block import Block, Copy, Schedule, StateBlock
from ..._states.interpolated_row import Assignment, InterpolatedRow
from ..._states.row import Row
from ..._states.weak_row import WeakRow, expect_rows
from ..._terms.squares import SquaredTerm
from ..._terms.term import Draft, Term, draft_of
from ..._variables.coefficients import among, entries, label, not_among, update_ghosts
from ..._variables.variable import Level, Variable
from ..._workspace.clock import Clock, Invariant
from ..._workspace.workspace import Snapshot, Workspace
from .ordering import interpolations_in_order, solves_in_order
from .roles import Roles
from .time_dependence import TimeDependence, moved_by_on_step


@dataclass(frozen=True)
class ProblemDescription:
    """A `Problem`. Its residuals are the user's own objects, whose weights may be assigned.

    `group` is the place of this group of ranks in an ensemble, or None without one.
    """

    states: Sequence[StateDescription]
    controls: Sequence[ControlDescription]
    residuals: Sequence[AnyResidual]
    metric: str
    memory_budget: float
    entity_maps: Any
    group: int | None = None

    @property
    def mesh(self) -> Mesh:
        """The mesh of the first state."""
        return self.states[0].rows[0].y.function_space.mesh


class System:
    """The variables, equations and terms of a problem, compiled and put in order.

    Args:
        problem: The states, the controls and the residuals of J.
        optional: Further terms, by name, which count only while a caller gives them a weight.

    Attributes:
        meshes: All meshes of the problem, beginning with `mesh`.
        controls: The variable of each control.
        rows: The equation of each unknown and each target of an interpolation.
        interpolations: The rows of the targets alone, each after the targets that it holds.
        equations: The systems of rows, in the order in which they are solved.
        survey_states: The unknowns of the equations that only point and integral data depend on.
        schedule: What a forward sweep does, and at which level.
        initials: The Function that each transient variable takes at each level up to 0.
        starts: The variable instead, where that Function is a control or a steady state.
        terms: The residual that each term belongs to.
        optional_terms: The terms that were built from `optional`.
        subjects_of: The forms and expressions of each residual and optional draft, by its name.
        inputs_of: The Functions and Constants in each residual.
        data: All Functions and Constants in the forms that are no variable.
        unused_controls: A complaint for each control that appears nowhere, by its index. Only a
            group of an ensemble can have any, since the other groups may use them.
        counted_elsewhere: The terms that another group adds to J.
    """

    def __init__(self, problem: ProblemDescription, optional: Mapping[str, Draft]) -> None:
        self.mesh = mesh = problem.mesh
        self.comm, self.memory_budget = mesh.comm, problem.memory_budget
        maps = EntityMaps(problem.entity_maps)
        residuals = {f"residuals[{n}]": r for n, r in enumerate(problem.residuals)}
        own = {name: draft_of(description_of(r), name) for name, r in residuals.items()}
        drafts = {**own, **optional}
        self.subjects_of = {name: draft.subjects for name, draft in drafts.items()}
        self.inputs_of = {residual: own[name].inputs for name, residual in residuals.items()}

        # The variables, and the data beside them.
        subjects = [item for state in problem.states for item in state.subjects]
        subjects += [item for draft in drafts.values() for item in (*draft.forms, *draft.subjects)]
        self.meshes = self._find_meshes(maps, [*subjects, *(c.u for c in problem.controls)])
        transient = [state.stepping for state in problem.states if state.stepping]
        self.clock = clock = Clock(self.meshes, transient) if transient else None
        roles = Roles(mesh, clock, problem.states, problem.controls)
        self.controls, self.initials = roles.controls, roles.initials
        initials = list(self.initials.values())
        held = symbolic.joint_inputs([*subjects, *initials])
        self.data = not_among(held, roles.checked_coefficients())
        roles.add_targets(lambda: moved_by_on_step(clock, self.data, roles.variables))
        self._check_parts(roles.variables, subjects)
        workspace = Workspace(mesh, maps, roles.variables, clock, problem.memory_budget)
        self.workspace = workspace

        # The equations.
        given = [row for state in problem.states for row in state.rows]
        expect_rows(workspace, [row for row in given if isinstance(row, RowDescription)])
        rows = {state: self._rows(state, roles) for state in roles.names}
        self.rows = [row for of_state in rows.values() for row in of_state]
        self.starts = self._initial_variables()
        inputs = [draft.inputs for draft in drafts.values()]
        self.time = TimeDependence(workspace, self.rows, self.data, initials, inputs)
        self.interpolations = interpolations_in_order(self.rows)
        solves = solves_in_order(workspace, rows)
        self.equations = [e for s in solves if isinstance(s, StateBlock) for e in s.equations]

        # The terms, which are built for whether they follow the time.
        self._timed = self.time.of_residuals()
        self._drafts = list(zip(own.values(), self._timed, strict=False))
        built: dict[Draft, Sequence[Any]] = {
            draft: draft.build(workspace, timed)
            for draft, timed in zip(drafts.values(), self._timed, strict=True)
        }
        self.terms: dict[Term, AnyResidual] = {
            term: residual for name, residual in residuals.items() for term in built[own[name]]
        }
        self.optional_terms = [term for draft in optional.values() for term in built[draft]]
        self.all_terms: list[Term] = [*self.terms, *self.optional_terms]
        at_start = [draft for draft in built if any(term.reads_start for term in built[draft])]
        self._read_at_start = [coefficient for draft in at_start for coefficient in draft.inputs]
        for row in self.rows:
            row.compile()
        self.unused_controls = self._find_unused_controls()
        if self.unused_controls and problem.group is None:
            raise InputError(next(iter(self.unused_controls.values())))
        self.counted_elsewhere = set(self.stateless_terms() if problem.group else ())
        for name, draft in optional.items():
            reached = self.upstream(v for term in built[draft] for v in term.variables)
            if reached.isdisjoint(self.controls.values()):
                raise InputError(f"No control affects {name}: the states in it depend on none.")

        # The order of a sweep.
        self.survey_states: set[Variable] = set()
        if not (clock or workspace.coordinates):  # a survey keeps the rows of its sensors
            self.survey_states = survey_states(self.equations, self.rows, self.all_terms)
        self.schedule = self._schedule(solves)
        workspace.end_setup()

    def _find_meshes(self, maps: EntityMaps, subjects: Sequence[symbolic.Symbolic]) -> list[Mesh]:
        """Return the meshes of the subjects, after checking them and orienting their cells."""
        coefficients = symbolic.joint_inputs(subjects)
        check_coefficients(coefficients)
        forms = [item for item in subjects if isinstance(item, ufl.Form)]
        spaces = [f.function_space for f in coefficients if isinstance(f, fem.Function)]
        domains = [space.mesh.ufl_domain() for space in spaces]
        domains += [integral.ufl_domain() for form in forms for integral in form.integrals()]
        others = [d for d in dict.fromkeys(domains) if d != self.mesh.ufl_domain()]
        meshes = [self.mesh, *map(maps.mesh_of, others)]
        for mesh in meshes:
            check_mesh(self.comm, mesh, forms)
            orientation.prepare(mesh, (V for V in spaces if V.ufl_domain() == mesh.ufl_domain()))
        return meshes

    def _check_parts(
        self, variables: Sequence[Variable], subjects: Sequence[symbolic.Symbolic]
    ) -> None:
        count = sum(control.depth * control.size for control in self.controls.values())
        check_index_range(self.comm, "entries in the controls, over all steps", count)
        for variable in variables:
            check_index_range(self.comm, f"dofs in the {variable.label}", variable.size)
        check_no_views(self.data, variables)
        check_macro_gradients(subjects)
        for coefficient in self.data:
            check_real(f"The {label(coefficient)}", entries(coefficient))
        for variable in variables:
            check_assembles(variable.coefficient)

    def _rows(self, state: StateDescription, roles: Roles) -> list[Row]:
        """Compile the equations of a state. Each kind of equation has a branch here."""
        rows, name = list[Row](), roles.names[state]
        for given, y in zip(state.rows, roles.unknowns[state], strict=True):
            if isinstance(given, RowDescription):
                rows.append(WeakRow(self.workspace, given, y, name, roles.unknowns[state]))
            else:
                assert isinstance(given, InterpolationDescription)
                rows.append(InterpolatedRow(self.workspace, given.expr, y, name))
        return rows

    def _initial_variables(self) -> dict[tuple[Variable, int], Variable]:
        """Return the controls and steady states that serve as initial values, by their place."""
        starts = {}
        for place, function in self.initials.items():
            for variable in self.workspace.variables_among([function]):
                if not variable.timed:
                    starts[place] = variable
                elif variable.source is variable:
                    raise InputError(
                        "initial must not be a transient state or a per-step control, nor an "
                        "Interpolation that follows the time. An expression of `time` may be."
                    )
        return starts

    def _find_unused_controls(self) -> dict[int, str]:
        """Describe the controls by which no equation, initial value or term has a derivative."""
        found = {}
        used = [source for row in self.rows for source in row.sources]
        used += [variable for term in self.all_terms for variable in term.variables]
        sources = {found.source for found in (*used, *self.starts.values())}
        for index, variable in enumerate(self.controls.values()):
            if variable not in sources:
                subjects = [item for row in self.rows for item in row.subjects]
                subjects += [item for own in self.subjects_of.values() for item in own]
                if any(among([variable.coefficient], symbolic.tested(item)) for item in subjects):
                    found[index] = (
                        f"controls[{index}], the {variable.label}, appears nowhere but in "
                        f"the condition of a conditional or in a sign. {jumps.ADVICE}"
                    )
                    continue
                found[index] = (
                    f"controls[{index}], the {variable.label}, appears nowhere: no F, "
                    "boundary value, initial value or residual has a derivative by it. A Function "
                    "that follows from it needs an Interpolation among the states."
                )
        return found

    def holds_state(self, term: Term) -> bool:
        """Return whether a term depends on a state, or on the target of an interpolation."""
        return not {variable.source for variable in term.variables} <= set(self.controls.values())

    def stateless_terms(self) -> list[Term]:
        """Return the terms of J that depend on controls alone."""
        return [term for term in self.terms if not self.holds_state(term)]

    def upstream(self, variables: Iterable[Variable]) -> set[Variable]:
        """The given variables, and all that they depend on."""
        links = [(row.y, source.source) for row in self.rows for source in row.sources]
        links += [(y, source) for (y, _), source in self.starts.items()]
        found = {variable.source for variable in variables}
        while more := {source for y, source in links if y in found} - found:
            found |= more
        return found

    def _schedule(self, solves: Sequence[Block]) -> Schedule:
        """Return the order of a sweep: steady states, initial values, and then step after step."""
        steady = [solve for solve in solves if not solve.variables[0].timed]
        batched = in_batches(steady, self.rows, self.survey_states)
        nodes: list[tuple[Block, Level]] = [(block, None) for block in batched]
        nodes += [(Copy(y, source), level) for (y, level), source in self.starts.items()]
        # Only where a residual asks for it, since a source may be singular at t_0.
        needed = []
        for row in reversed(self.interpolations):
            if row.y.timed and among([row.y.coefficient], self._read_at_start):
                needed.append(row)
                self._read_at_start += row.inputs
        nodes += [(Assignment(row), 0) for row in reversed(needed)]
        levels = range(1, self.clock.last + 1) if self.clock else ()
        return nodes + [(s, level) for level in levels for s in solves if s.variables[0].timed]

    def moved_terms(self, snapshot: Snapshot) -> dict[Term, Term]:
        """For each term of J, one with samplers and point searches at the snapshot's coordinates.

        The result is empty unless a control moves a mesh. The states need not have been solved.
        """
        workspace = self.workspace
        if not workspace.coordinates:
            return {}
        snapshot.load(None)
        workspace.unload()
        try:
            terms = [t for draft, timed in self._drafts for t in draft.build(workspace, timed)]
        finally:
            workspace.end_setup()
        for term in terms:
            term.refresh()
            if isinstance(term, SquaredTerm):
                _ = term.quantity.weights  # which would otherwise be found on first use
        return dict(zip(self.terms, terms, strict=True))

    def terms_of_another(self, residual: AnyResidual, name: str) -> Sequence[Term]:
        """The terms of a residual outside J. They can be read, but not differentiated."""
        draft, workspace = draft_of(description_of(residual), name), self.workspace
        self._find_meshes(workspace.maps, draft.subjects)
        data = [item for item in draft.inputs if not workspace.variable_of(item)]
        check_no_views(data, workspace.variables)
        for coefficient in data:
            update_ghosts(coefficient)
        try:
            terms = draft.build(workspace, self.time.follows_time(draft.inputs))
        finally:
            workspace.end_setup()
        assigned = [node.variables[0] for node, level in self.schedule if level == 0]
        for row in self.interpolations if any(term.reads_start for term in terms) else ():
            if row.y.timed and row.y not in assigned and among([row.y.coefficient], draft.inputs):
                raise InputError(
                    f"The problem does not compute the {row.y.label} at t_0, which {name} "
                    "needs. List a Residual of that Function at t_0, with the weight 0."
                )
        return terms

    def levels_of(self, row: Row) -> Sequence[Level]:
        """The levels at which a row is solved."""
        if self.clock is None or not row.y.timed:
            return [None]
        early = [node.variables[0] for node, level in self.schedule if level == 0]
        return range(0 if row in self.interpolations and row.y in early else 1, self.clock.last + 1)

    @cached_property
    def with_roots(self) -> dict[Row | Term, list[roots.Probe]]:
        """The rows and terms whose derivatives hold a root that may be zero, with their probes."""
        builders: dict[Row | Term, Iterable[Any]] = {
            **{row: [coupling.builder for coupling in row.couplings] for row in self.rows},
            **{
                t: [builder for own in t.quantity.builders.values() for builder in own]
                for t in self.all_terms
                if isinstance(t, SquaredTerm)
            },
        }
        found = {
            part: roots.probes(coefficient for builder in own for coefficient in builder.inputs)
            for part, own in builders.items()
        }
        return {part: probes for part, probes in found.items() if probes}

    def advice_on(self, failure: Exception, unknowns: Sequence[Variable]) -> str:
        """Sentences that name a root or a fold in the unknowns' equations as a likely cause."""
        rows = [row for row in self.rows if row.y in unknowns]
        found = roots.roots_in(subject for row in rows for subject in row.subjects)
        if not (found and re.search("NaN|F is finite|rows of zeros", str(failure))):
            if "singular" not in str(failure) or all(row.is_affine_in(unknowns) for row in rows):
                return ""
            return (
                " F is nonlinear, so this may be a fold: a load or control beyond which the state "
                "has no solution. Start and bound the controls short of it."
            )
        return (
            f" The likely cause is the root or power {roots.named(found)}: dividing by it gives "
            "0/0 at rest, and a negative argument gives NaN. Add a small number to the argument, "
            "as in sqrt(dot(u, u) + 1e-12), or keep that positive by max_value."
        )

    def fits_the_data(self, invariants: Sequence[Invariant]) -> bool:
        """Whether the same residuals follow the time as when their terms were built."""
        return self.time.of_residuals(self._read_at_start, invariants) == self._timed

    @property
    def affine(self) -> bool:
        """Whether all equations are affine and all terms quadratic, in states and controls."""
        variables = set(self.workspace.variables)
        return (
            all(row.is_affine_in(variables) for row in self.rows)
            and all(term.quadratic for term in self.terms)
            and all(term.quantity.affine for term in self.optional_terms)
        )

    def guessed(self) -> list[Variable]:
        """The steady unknowns whose values Newton's method starts from."""
        return [y for eq in self.equations for y in eq.variables if not (eq.linear or y.timed)]

    def destroy(self) -> None:
        self.workspace.cache.clear()
        for equation in self.equations:
            equation.destroy()
        for row in self.rows:
            row.destroy()
        # In a reference cycle, DOLFINx's communicators would wait for Python's collector.
        self.workspace.data_keys.clear()
        self.workspace.assembler.clear()
        for plan in self.workspace.plans.values():
            plan.destroy()
