"""The quantity that some scalar forms assemble to."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse
from dolfinx import fem

from .._errors import InputError
from .._forms.families import BoundForm
from .._forms.patterns import FormPattern, Key
from .._mpi.collective import Array
from .._variables.values import Values
from .._variables.variable import Level, Variable
from .._workspace.workspace import MatrixBuilder, Snapshot, Workspace

Part = tuple[int, float, BoundForm]
"""A summand of the form with that index: a number times one of `Compiler.parts`."""


class Gradients:
    """The derivative of each form by the entries of a variable that this rank owns."""

    def __init__(self) -> None:
        self.rows = scipy.sparse.csr_array((0, 0))

    def size_in_bytes(self) -> float:
        return float(self.rows.data.nbytes + self.rows.indices.nbytes + self.rows.indptr.nbytes)

    def destroy(self) -> None:
        """Do nothing, since the rows are SciPy's."""


class GradientBuilder(MatrixBuilder[Gradients]):
    """Assembles the `Gradients` of `count` forms by one variable."""

    def __init__(
        self, workspace: Workspace, count: int, parts: Sequence[Part], variable: Variable, name: str
    ) -> None:
        held = [coefficient for *_, form in parts for coefficient in form.inputs]
        inputs = {id(coefficient): coefficient for coefficient in held}
        places = dict(zip(inputs, range(len(inputs)), strict=True))
        summands = tuple((i, factor, form.template, id(form.entities)) for i, factor, form in parts)
        # Experiments that are read by the same forms then share the matrix.
        alike = Key((count, summands, tuple(places[id(coefficient)] for coefficient in held)))
        kind = workspace.once((GradientBuilder, alike), object)
        super().__init__(
            workspace, kind if variable.has_argument else object(), list(inputs.values())
        )
        self._workspace, self._parts, self._variable, self._name = workspace, parts, variable, name
        self._shape = (count, variable.size)

    @cached_property
    def _forms(self) -> list[fem.Form]:
        what = f"the derivative of {self._name}"
        return [form.compiled(what) for *_, form in self._parts]

    def create(self) -> Gradients:
        return Gradients()

    def fill(self, item: Gradients) -> None:
        found = []
        for (index, factor, _), form in zip(self._parts, self._forms, strict=True):
            dual = self._variable.assemble_dual(form, self._workspace.accumulator)
            columns = np.flatnonzero(dual)
            found.append((factor * dual[columns], np.full(len(columns), index), columns))
        values, rows, columns = map(np.concatenate, zip(*found, strict=True))
        item.rows = scipy.sparse.csr_array((values, (rows, columns)), shape=self._shape)


class Integrals:
    """One number for each form. Every rank has a share of each, and the shares add up to it."""

    components = 1

    def __init__(self, workspace: Workspace, forms: Sequence[FormPattern], name: str) -> None:
        families, self.weights = workspace.families, np.ones(len(forms))
        values: list[tuple[int, BoundForm]] = []
        slopes: dict[Variable, list[Part]] = {}
        tested = []
        families.expect(forms, any_tag=True)
        for index, pattern in enumerate(forms):
            what = name if len(forms) == 1 else f"forms[{index}] of {name}"
            member = families.member(pattern, what, any_tag=True)
            values += [(index, part) for part in member.parts()]
            for part in member.parts():
                part.template.expect()
            tested += member.binding.each(member.family.tested)
            for variable in member.variables:
                for factor, part in member.slopes(variable, 0, split=True):
                    part.template.expect()
                    slopes.setdefault(variable, []).append((index, factor, part))
        if not slopes:
            raise InputError(f"The forms of {name} depend on no state and no control.")
        self._forms = [(index, part.compiled(name)) for index, part in values]
        self.derivatives = {
            variable: GradientBuilder(workspace, len(forms), slopes[variable], variable, name)
            for variable in workspace.variables_among([variable.coefficient for variable in slopes])
        }
        self.variables = list(self.derivatives)
        self.builders = {variable: [builder] for variable, builder in self.derivatives.items()}
        branches = workspace.variables_among(tested)
        self.affine = not (branches or any(b.per_iterate for b in self.derivatives.values()))

    def read(self, snapshot: Snapshot, level: Level) -> Array:
        snapshot.load(level)
        shares = np.zeros((len(self.weights), 1))
        for index, form in self._forms:
            shares[index, 0] += fem.assemble_scalar(form)
        return shares

    def tangent(self, snapshot: Snapshot, level: Level, change: Values) -> Array:
        shares = np.zeros(len(self.weights))
        for variable in self.variables:
            matrix = snapshot.fetch(self.derivatives[variable], level).rows
            shares += matrix @ change.at(variable, level)
        return shares[:, None]

    def adjoint(self, snapshot: Snapshot, level: Level, rows: Array, duals: Values) -> None:
        """All ranks pass the same `rows`."""
        for variable in self.variables:
            matrix, factors = snapshot.fetch(self.derivatives[variable], level).rows, rows[:, 0]
            image = factors @ matrix
            if not np.isfinite(image).all():  # a form need not be finite where no value is given
                needed = np.flatnonzero(factors)
                image = factors[needed] @ matrix[needed]
            duals.at(variable, level)[:] += image
