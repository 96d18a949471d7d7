"""The Gauss-Newton Hessian at a solution, split into that of the data and that of the prior."""

from collections.abc import Mapping, Sequence
from functools import partial

from mpi4py import MPI

import numpy as np

from .._errors import InputError, StateSolveError
from .._metric.control_metric import ControlMetric
from .._metric.linked_regulariser import LinkedRegulariser
from .._metric.regulariser import Regulariser, direct_terms
from .._metric.shared import SharedMetric
from .._metric.state_penalties import StatePenalty
from .._mpi.collective import Array, Mask, anywhere, dot
from .._optimizer.objective import Metric
from .._petsc.linear_solver import TIGHT
from .._petsc.matrices import Product, as_product, random_like
from .._terms.term import Term
from .._variables.values import Values
from .._variables.variable import Variable
from .._workspace.layout import Layout
from .evaluated import EvaluatedTerms
from .reduced import Solution

_RECOVERED = 1e-4
"""The prior counts as definite if a solve recovers a known vector to this relative error. A
singular prior leaves an error of order one, and a condition number of 1e12 leaves this one."""


def _without_states(terms: EvaluatedTerms, layout: Layout, direction: Array) -> Array:
    """Return the Hessian product of terms that hold controls only, which needs no sweep."""
    change = Values(layout.variables)
    layout.spread(direction, change)
    return layout.collect(terms.add_hessian_product(change, Values(layout.variables)))


class HessianParts:
    """Products on vectors in the layout of u. In an ensemble the first group has the priors.

    Attributes:
        size: How many entries of u this rank owns.
        fields: The entries of u that belong to Functions and have a prior.
        bare: Those that belong to Functions, and are neither pinned nor have a prior.
        parameters: For each entry of each Constant, in order, its unit vector.
        data: The Hessian of all terms but the priors.
        prior: The Hessian P of the fields' priors, with its inverse and root.
        prior_diagonal: The diagonal of P.
        prior_rows: How many solves `prior_variances` takes.
        parameter_prior: The Hessian of the terms in Constants alone.
    """

    def __init__(self, solution: Solution, weights: Mapping[Term, float]) -> None:
        self._regularisers: dict[Variable, tuple[Regulariser, Array]] = {}
        reduced, self._groups = solution.reduced, solution.problem.groups
        self.size: int = solution.u.getLocalSize()
        penalties = [
            penalty
            for variable in reduced.layout.variables
            for penalty in reduced.metrics.penalties.usable(variable, weights)
            if not penalty.shared
        ]
        evident = [penalty for penalty in penalties if penalty.is_evident]
        try:
            self._split(solution, weights, evident)
        except InputError:
            if self._groups.of_first(len(evident) == len(penalties)):
                raise
            self._split(solution, weights, penalties)

    def _split(
        self, solution: Solution, weights: Mapping[Term, float], penalties: Sequence[StatePenalty]
    ) -> None:
        groups, layout, comm = self._groups, solution.reduced.layout, self._groups.comm
        self._regularisers, priors = {}, set[Term]()
        try:
            with groups.together():
                for variable in layout.variables if groups.leads else ():
                    if not variable.is_replicated:
                        priors |= self._add_prior(solution, weights, variable, penalties)
            self._make_products(solution, {t: w for t, w in weights.items() if t not in priors})
            noise = random_like(comm, self.size)
            bare = ~self.fields & ~np.any(self.parameters, axis=0)
            bare[groups.owned(layout.pinned)] = False
            self.bare: Mask = bare
            if anywhere(comm, bare.any()) and anywhere(comm, self.data(bare * noise).any()):
                raise InputError("The prior leaves out dofs of a control that the data depend on.")
            if groups.of_first(bool(self._regularisers)):
                self._check_definite(self.fields * (2 + np.cos(noise)), comm)
        except InputError:
            self.destroy()
            raise

    def _add_prior(
        self,
        solution: Solution,
        weights: Mapping[Term, float],
        field: Variable,
        penalties: Sequence[StatePenalty],
    ) -> set[Term]:
        """Make the regulariser of a field, and return the terms that are in it."""
        reduced = solution.reduced
        parts = direct_terms(solution.evaluations, weights, field, reduced.system.clock)
        linked = [penalty for penalty in penalties if penalty.control is field]
        if not (parts.terms or linked):
            raise InputError(
                f"The {field.label} has no prior: add a residual in it alone, "
                "such as MaternPrior, that is the same in every step. One on a linear state "
                "will do, if that holds no other control and does not smooth this one."
            )
        direct, pinned = list(parts.terms.values()), reduced.layout.pins[field].dofs
        regulariser: Regulariser
        if linked:
            regulariser = LinkedRegulariser(field, exact=True)
            regulariser.take(direct, linked, solution.evaluations, weights, pinned)
        else:
            regulariser = Regulariser(field, coupled=parts.coupled, exact=True)
            regulariser.update(direct, pinned)
        self._regularisers[field] = (regulariser, parts.factors)
        return {*parts.terms, *(penalty.term for penalty in linked)}

    def _make_products(self, solution: Solution, others: Mapping[Term, float]) -> None:
        """Set the attributes, given the weights of the terms that are no field's prior."""
        groups, layout = self._groups, solution.reduced.layout
        covered = np.zeros(layout.size)
        self.parameters: list[Array] = []
        for variable in (variable for variable in layout.variables if variable.is_replicated):
            for step, index in np.ndindex(variable.depth, variable.global_size):
                unit = np.zeros(layout.size)
                layout.part(unit, variable)[step, index : index + 1] = 1.0
                self.parameters.append(groups.owned(unit))
        for variable, (regulariser, _) in self._regularisers.items():
            reached = regulariser.covered.reshape(regulariser.steps, variable.size)
            layout.part(covered, variable)[:] = reached
        self.fields: Mask = groups.owned(covered > 0)
        constants = {
            term: weight
            for term, weight in others.items()
            if all(variable.is_replicated for variable in term.variables)
        }
        data = {term: weight for term, weight in others.items() if term not in constants}
        self.data = as_product(solution.linearize(data).hessian(TIGHT))
        of_constants = partial(_without_states, solution.terms(constants), layout)
        self.parameter_prior: Product = of_constants if groups.leads else np.copy
        self._own_prior = ControlMetric(layout, np.zeros((2, layout.size)), self._regularisers, 1.0)
        self.prior: Metric = self._own_prior
        if groups.count > 1:
            self.prior = SharedMetric(groups, self._own_prior if groups.leads else None)
        self.prior_diagonal: Array = self.prior.diagonal().array_r.copy()
        sizes = (regulariser.global_size for regulariser, _ in self._regularisers.values())
        self.prior_rows = groups.of_first(sum(sizes))

    def prior_variances(self) -> Array:
        """Return the diagonal of P⁻¹."""
        with self._groups.together():
            return self._groups.owned(self._own_prior.inverse_diagonal())

    def _check_definite(self, known: Array, comm: MPI.Comm) -> None:
        """Solve for `known`, which is in units that give P a unit diagonal."""
        scale = np.sqrt(np.where(known != 0, self.prior_diagonal, 1.0))
        try:
            load = as_product(self.prior.matrix())(known / scale)
            error = scale * as_product(self.prior.inverse(None))(load) - known
        except StateSolveError:
            error = known
        if not dot(comm, error, error) <= _RECOVERED**2 * dot(comm, known, known):
            raise InputError(
                "The prior is singular, as a gradient penalty alone is, and gives no variance. "
                "Add Residual(u, weight=...), or use MaternPrior."
            )

    def destroy(self) -> None:
        for regulariser, _ in self._regularisers.values():
            regulariser.destroy()
