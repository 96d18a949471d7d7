"""The row of a weak form, with its point sources and Dirichlet conditions."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property

import ufl
from dolfinx import fem

from .._forms import symbolic
from .._forms.measures import is_listable
from .._forms.patterns import FormPattern, pattern_of
from .._model.state import RowDescription
from .._mpi.collective import Array
from .._variables.coefficients import FunctionOrConstant
from .._variables.variable import Variable
from .._workspace.matrices import FormMatrix
from .._workspace.workspace import Workspace
from .coupling import MatrixCoupling
from .point_load import PointLoad, expect_loads
from .row import Row


class WeakRow(Row):
    """F(y, x; v) - Σ amplitude_i v(x_i) for the test functions v of one unknown.

    Args:
        workspace: The problem's workspace.
        given: The forms, loads and conditions.
        y: The unknown.
        name: The name of its state.
        unknowns: All unknowns of that state, by which the blocks of P are numbered.

    Attributes:
        members: F as members of families of forms: its bulk, and then each integral over a tagged
            subdomain that holds no variable, such as the current through an electrode.
        loads: The point sources.
    """

    def __init__(
        self,
        workspace: Workspace,
        given: RowDescription,
        y: Variable,
        name: str,
        unknowns: Sequence[Variable],
    ) -> None:
        what, families = f"F of {name}", workspace.families
        pattern, *tagged = _patterns(workspace)[given]
        main = families.member(pattern, what)
        self.members = [main, *(families.member(load, what, any_tag=True) for load in tagged)]
        couplings = [
            MatrixCoupling(source, FormMatrix(workspace, part, y, source), factor)
            for source in workspace.variables_among(main.coefficients)
            # Without its sign, a source term's matrix is often that of a residual too.
            for factor, part in main.slopes(source, 1, split=source is not y)
        ]
        inputs = [f for m in self.members for f in m.binding.each(m.family.inputs)]
        tested = [f for m in self.members for f in m.binding.each(m.family.tested)]
        self.loads = [PointLoad(workspace, load, y, name) for load in given.loads]
        for load in self.loads:
            couplings += load.couplings
            inputs += load.inputs
            tested += load.tested
        constraints = given.constraints(given.bcs, y)
        super().__init__(workspace, name, y, couplings, constraints, inputs, tested)
        self._given, self._assemble = given, workspace.accumulator(y)
        if given.P:
            self.preconditioning = [c for c in couplings if c.source not in unknowns] + [
                MatrixCoupling(unknowns[column], FormMatrix(workspace, part, y, unknowns[column]))
                for column, form in given.P
                for part in families.member(FormPattern([form.integrals()]), f"P of {name}").parts()
            ]
        self._parts = [part for member in self.members for part in member.parts()]
        self._forms: list[fem.Form] = []
        for part in self._parts:
            part.template.expect()

    def compile(self) -> None:
        """Compile F. The later that is done, the more forms can be compiled with it."""
        self._forms = [part.compiled(f"F of {self.name}") for part in self._parts]

    @cached_property
    def subjects(self) -> list[symbolic.Symbolic]:
        # Among many experiments, few ever need their own UFL forms.
        F = ufl.Form([item for member in self.members for item in member.symbolic().integrals()])
        return [F, *(subject for load in self._given.loads for subject in load.subjects)]

    def inputs_left(self, zeros: Sequence[FunctionOrConstant]) -> list[FunctionOrConstant] | None:
        """Return what `assembled` may still depend on where these are zero; None if it vanishes."""
        found = [own for member in self.members if (own := member.inputs_left(zeros)) is not None]
        return [f for own in found for f in own] if found else None

    def assembled(self) -> Array:
        """Return the owned entries of F without the point sources, at the loaded values."""
        return self._assemble(*self._forms)

    def residual(self) -> Array:
        residual = self.assembled()
        for load in self.loads:
            residual -= load.vector()
        return residual

    def destroy(self) -> None:
        super().destroy()
        for load in self.loads:
            load.destroy()


def expect_rows(workspace: Workspace, rows: Iterable[RowDescription]) -> None:
    """Compare all rows before any is built, so that each family of forms is compiled once."""
    families, known = workspace.families, _patterns(workspace)
    split = {row: _split(workspace, row.forms) for row in rows}
    expect_loads(workspace, [(row.y, load) for row in split for load in row.loads])
    families.expect([patterns[0] for patterns in split.values()])
    for row, patterns in split.items():
        if len(patterns) > 1 and families.size(patterns[0]) == 1:  # one kernel is then enough
            patterns = [pattern_of(row.forms)]
            families.expect(patterns)
        known[row] = patterns
    families.expect([load for row in split for load in known[row][1:]], any_tag=True)
    families.expect([FormPattern([form.integrals()]) for row in split for _, form in row.P])


def _patterns(workspace: Workspace) -> dict[RowDescription, list[FormPattern]]:
    return workspace.once(WeakRow, dict)


def _split(workspace: Workspace, forms: Sequence[ufl.Form]) -> list[FormPattern]:
    """Return the bulk of F, and then its integrals over each subdomain that hold no variable."""
    bulk, loads = [], []
    for integrals in (form.integrals() for form in forms):
        # The integrals over one subdomain share a quadrature rule, and so stay together.
        groups: dict[Hashable, list[ufl.Integral]] = defaultdict(list)
        for item in filter(is_listable, integrals):
            groups[item.ufl_domain(), item.integral_type(), item.subdomain_id()].append(item)
        patterns = [FormPattern([group]) for group in groups.values()]
        found = [p for p in patterns if not workspace.variables_among(workspace.inputs_of(p))]
        apart = {id(item) for pattern in found for item in pattern.forms[0]}
        rest = [item for item in integrals if id(item) not in apart]
        bulk += [rest] if rest else []
        loads += found
    return [FormPattern(bulk), *loads] if bulk and loads else [pattern_of(forms)]
