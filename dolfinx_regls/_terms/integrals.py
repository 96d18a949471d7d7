"""The quantity that some scalar forms assemble to."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from .._errors import InputError
from .._forms import symbolic
from .._forms.measures import with_listed_entities
from .._forms.quadrature import with_fixed_rules
from .._forms.variables import Level, Values, Variable
from .._mpi.collective import Array
from .._workspace.blocks import assemble_dual
from .._workspace.workspace import MatrixBuilder, Snapshot, Workspace

Part = tuple[int, float, ufl.Form]
"""A summand of the form with that index: a number times one of `Compiler.parts`."""


class Gradients:
    """The derivative of each form by the entries of a variable that this rank owns."""

    def __init__(self) -> None:
        self.rows = scipy.sparse.csr_array((0, 0))

    def size_in_bytes(self) -> float:
        return float(self.rows.data.nbytes + self.rows.indices.nbytes + self.rows.indptr.nbytes)

    def destroy(self) -> None:
        """It holds nothing of PETSc's."""


class GradientBuilder(MatrixBuilder[Gradients]):
    def __init__(
        self, workspace: Workspace, count: int, parts: Sequence[Part], variable: Variable, name: str
    ) -> None:
        super().__init__(workspace, object(), symbolic.joint_inputs(form for *_, form in parts))
        self._workspace, self._parts, self._variable, self._name = workspace, parts, variable, name
        self._shape = (count, variable.size)

    @cached_property
    def _forms(self) -> list[fem.Form]:
        what = f"the derivative of {self._name}"
        return [self._workspace.compiler.compiled(form, what) for *_, form in self._parts]

    def create(self) -> Gradients:
        return Gradients()

    def fill(self, item: Gradients) -> None:
        found = []
        for (index, factor, _), form in zip(self._parts, self._forms, strict=True):
            dual = assemble_dual(self._workspace, form, self._variable)
            columns = np.flatnonzero(dual)
            found.append((factor * dual[columns], np.full(len(columns), index), columns))
        values, rows, columns = map(np.concatenate, zip(*found, strict=True))
        item.rows = scipy.sparse.csr_array((values, (rows, columns)), shape=self._shape)


class Integrals:
    """One number for each form. Every rank has a share of each, and the shares add up to it."""

    components = 1

    def __init__(self, workspace: Workspace, forms: Sequence[ufl.Form], name: str) -> None:
        compiler, self.weights = workspace.compiler, np.ones(len(forms))
        values: list[Part] = []
        slopes: dict[Variable, list[Part]] = {}
        branches = False
        for index, given in enumerate(forms):
            what = name if len(forms) == 1 else f"forms[{index}] of {name}"
            for factor, form in _summands(workspace, given, what):
                values += [(index, factor, part) for part in compiler.parts(form)]
                held = workspace.variables_among(symbolic.inputs(form))
                branches |= symbolic.branches_on(form, [variable.holder for variable in held])
                for variable in held:
                    slope = symbolic.derivative(form, variable, 0)
                    for part in [] if slope is None else compiler.parts(slope):
                        slopes.setdefault(variable, []).append((index, factor, part))
        if not slopes:
            raise InputError(f"The forms of {name} depend on no state and no control.")
        self._forms = [(i, factor, compiler.compiled(part, name)) for i, factor, part in values]
        self.derivatives = {
            variable: GradientBuilder(workspace, len(forms), slopes[variable], variable, name)
            for variable in workspace.variables
            if variable in slopes
        }
        self.variables = list(self.derivatives)
        self.affine = not (branches or any(b.per_iterate for b in self.derivatives.values()))

    def read(self, snapshot: Snapshot, level: Level) -> Array:
        snapshot.load(level)
        shares = np.zeros((len(self.weights), 1))
        for index, factor, form in self._forms:
            shares[index] += factor * fem.assemble_scalar(form)
        return shares

    def tangent(self, snapshot: Snapshot, level: Level, change: Values) -> Array:
        shares = np.zeros(len(self.weights))
        for variable, builder in self.derivatives.items():
            shares += snapshot.fetch(builder, level).rows @ change.at(variable, level)
        return shares[:, None]

    def adjoint(self, snapshot: Snapshot, level: Level, rows: Array, duals: Values) -> None:
        """All ranks pass the same `rows`."""
        for variable, builder in self.derivatives.items():
            matrix, factors = snapshot.fetch(builder, level).rows, rows[:, 0]
            image = factors @ matrix
            if not np.isfinite(image).all():  # a form need not be finite where no value is given
                needed = np.flatnonzero(factors)
                image = factors[needed] @ matrix[needed]
            duals.at(variable, level)[:] += image


def _summands(workspace: Workspace, form: ufl.Form, name: str) -> list[tuple[float, ufl.Form]]:
    """Without their tags and leading numbers, the forms of many electrodes are compiled once."""
    try:
        fixed = with_fixed_rules(form)
    except InputError as error:
        raise InputError(f"In {name}: {error}") from None
    checked = workspace.compiler.checked(fixed, name)
    if len(checked.integrals()) != 1:
        return [(1.0, checked)] * (not checked.empty())
    (integral,) = checked.integrals()
    listed = with_listed_entities(workspace.maps.mesh_of(integral.ufl_domain()), integral, name)
    return [symbolic.split_number(ufl.Form([listed]))]
