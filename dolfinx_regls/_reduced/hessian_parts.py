"""The Gauss-Newton Hessian at a solution, split into that of the data and that of the prior."""

from collections.abc import Mapping, Sequence
from functools import partial

from mpi4py import MPI

import numpy as np

from .._errors import InputError, StateSolveError
from .._metric.control_metric import ControlMetric
from .._metric.linked_regulariser import LinkedRegulariser
from .._metric.regulariser import Regulariser, direct_terms
from .._metric.state_penalties import StatePenalty
from .._mpi.collective import Array, Mask, anywhere, dot
from .._petsc.linear_solver import TIGHT
from .._petsc.matrices import as_product, random_like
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
    """Products on vectors in the layout of u.

    Attributes:
        fields: The entries of u that belong to Functions and have a prior.
        parameters: For each entry of each Constant, in order, its unit vector.
        data: The Hessian of all terms but the priors.
        prior: The Hessian P of the fields' priors, with its inverse and root.
        prior_diagonal: The diagonal of P.
        parameter_prior: The Hessian of the terms in Constants alone.
    """

    def __init__(self, solution: Solution, weights: Mapping[Term, float]) -> None:
        self._regularisers: dict[Variable, tuple[Regulariser, Array]] = {}
        reduced = solution.reduced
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
            if len(evident) == len(penalties):
                raise
            self._split(solution, weights, penalties)

    def _split(
        self, solution: Solution, weights: Mapping[Term, float], penalties: Sequence[StatePenalty]
    ) -> None:
        reduced = solution.reduced
        layout, clock, comm = reduced.layout, reduced.system.clock, reduced.comm
        self._regularisers = {}
        covered, bare = np.zeros((2, layout.size))
        others = dict(weights)
        self.parameters: list[Array] = []
        for variable in layout.variables:
            if variable.is_replicated:
                for step, index in np.ndindex(variable.depth, variable.global_size):
                    self.parameters.append(np.zeros(layout.size))
                    layout.part(self.parameters[-1], variable)[step, index : index + 1] = 1.0
                continue
            parts = direct_terms(solution.evaluations, weights, variable, clock)
            linked = [penalty for penalty in penalties if penalty.control is variable]
            if not (parts.terms or linked):
                self.destroy()
                raise InputError(
                    f"The {variable.label} has no prior: add a residual in it alone, "
                    "such as MaternPrior, that is the same in every step. One on a linear state "
                    "will do, if that holds no other control and does not smooth this one."
                )
            direct, pinned = list(parts.terms.values()), layout.pins[variable].dofs
            regulariser: Regulariser
            if linked:
                regulariser = LinkedRegulariser(variable, exact=True)
                regulariser.take(direct, linked, solution.evaluations, weights, pinned)
            else:
                regulariser = Regulariser(variable, coupled=parts.coupled, exact=True)
                regulariser.update(direct, pinned)
            self._regularisers[variable] = (regulariser, parts.factors)
            reached = regulariser.covered.reshape(regulariser.steps, variable.size)
            layout.part(covered, variable)[:], layout.part(bare, variable)[:] = reached, ~reached
            priors = {*parts.terms, *(penalty.term for penalty in linked)}
            others = {term: weight for term, weight in others.items() if term not in priors}
        bare[layout.pinned] = 0.0
        constants = {
            term: weight
            for term, weight in others.items()
            if all(variable.is_replicated for variable in term.variables)
        }
        data = {term: weight for term, weight in others.items() if term not in constants}
        self.fields: Mask = covered > 0
        self.data = as_product(solution.linearize(data).hessian(TIGHT))
        self.parameter_prior = partial(_without_states, solution.terms(constants), layout)
        self.prior = ControlMetric(layout, np.zeros((2, layout.size)), self._regularisers, 1.0)
        self.prior_diagonal: Array = self.prior.diagonal().array_r.copy()
        noise = random_like(comm, layout.size)
        try:
            if anywhere(comm, bare.any()) and anywhere(comm, self.data(bare * noise).any()):
                raise InputError("The prior leaves out dofs of a control that the data depend on.")
            if self._regularisers:
                self._check_definite(covered * (2 + np.cos(noise)), comm)
        except InputError:
            self.destroy()
            raise

    @property
    def prior_rows(self) -> int:
        """How many solves the exact diagonal of the prior's inverse takes."""
        return sum(regulariser.global_size for regulariser, _ in self._regularisers.values())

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
