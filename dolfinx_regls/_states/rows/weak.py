"""The row of a weak form, with its point sources and Dirichlet conditions."""

import ufl

from ..._errors import InputError
from ..._forms import symbolic
from ..._forms.quadrature import with_fixed_rules
from ..._forms.variables import Variable
from ..._model.state import RowDescription
from ..._mpi.collective import Array
from ..._workspace.blocks import Block
from ..._workspace.workspace import Workspace
from ..dirichlet import Dirichlet
from .point_load import PointLoad
from .row import Coupling, Row


class WeakRow(Row):
    """F(y, x; v) - Σ amplitude_i v(x_i) for the test functions v of one unknown."""

    def __init__(self, workspace: Workspace, given: RowDescription, y: Variable, name: str) -> None:
        compiler, what = workspace.compiler, f"F of {name}"
        try:
            fixed = [with_fixed_rules(form) for form in given.forms]
        except InputError as error:
            raise InputError(f"In {what}: {error}") from None
        F = compiler.checked(ufl.Form([part for f in fixed for part in f.integrals()]), what)
        couplings = []
        for source in workspace.variables:
            slope = symbolic.derivative(F, source, 1)
            for part in [] if slope is None else compiler.parts(slope):
                # Without its sign, a source term's matrix is often that of a residual too.
                factor, part = (1.0, part) if source is y else symbolic.split_number(part)
                couplings.append(Coupling(source, Block(workspace, part, y, source), factor))
        self.loads = [PointLoad(workspace, load, y, name) for load in given.loads]
        couplings += [coupling for load in self.loads for coupling in load.couplings]
        boundary = Dirichlet(given.bcs, y)
        lifts = {
            source: matrix
            for source in workspace.variables
            if (matrix := boundary.sensitivity(source)) is not None
        }
        if y in lifts:
            raise InputError(f"A boundary value of {name} is y itself.")
        subjects = [F, *(subject for load in given.loads for subject in load.subjects)]
        super().__init__(name, y, subjects, couplings, boundary, lifts)
        self._forms = [compiler.compiled(part, what) for part in compiler.parts(F)]
        self._assemble = workspace.accumulator(y)

    def assembled(self) -> Array:
        """F without the point sources."""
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
