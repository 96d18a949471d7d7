"""The sum of the groups' reduced problems, and its points."""

from collections.abc import Collection, Mapping
from dataclasses import asdict

import numpy as np
from petsc4py import PETSc

from .._mpi.groups import Groups
from .._optimizer.objective import Point
from .._petsc.events import Tally
from .._petsc.matrices import vector
from .._reduced.reduced import Evaluations, Reduced, Solution
from .._terms.term import Term
from .agreement import SharedTerms
from .derivatives import EnsembleDerivatives


class EnsembleObjective:
    """J = Σ J_k on all ranks, during one public call. This is a `WholeProblem`."""

    def __init__(self, own: Reduced, groups: Groups) -> None:
        self._own, self.groups, self.comm = own, groups, groups.comm
        self.quadratic = all(groups.gathered(own.quadratic))
        self.sum_of_squares = all(groups.gathered(own.sum_of_squares))
        self.spare_bytes = min(groups.gathered(own.spare_bytes))
        self.parameters = groups.owned(own.parameters)
        self.shared_terms = SharedTerms(own, groups)
        pair = own.bounds()
        self._bounds = pair and (self.owned_vector(pair[0]), self.owned_vector(pair[1]))

    def owned_vector(self, own: PETSc.Vec) -> PETSc.Vec:
        """Return the first group's vector as one on all ranks."""
        return vector(self.comm, self.groups.owned(own.array_r))

    @property
    def tally(self) -> Tally:
        """The solves of all groups. A sweep that they make side by side counts once."""
        each = self.groups.gathered(asdict(self._own.tally))
        rules = {"state_solves": max, "jacobian_products": max}
        return Tally(**{name: rules.get(name, sum)(n[name] for n in each) for name in each[0]})

    def bounds(self) -> tuple[PETSc.Vec, PETSc.Vec] | None:
        return self._bounds

    def evaluate(self, u: PETSc.Vec, near: Point | None, *, as_step: bool = True) -> Solution:
        controls = vector(self._own.comm, self.groups.spread(u.array_r))
        assert near is None or isinstance(near, Solution)
        with self.groups.together():
            own = self._own.solve_at(controls, near and near.own, is_iterate=as_step)
        solution = EnsembleSolution(self, own, u)
        return solution.after_step_from(near) if near is not None and as_step else solution

    def joined(self, own: Solution) -> Solution:
        return EnsembleSolution(self, own, self.owned_vector(own.u))


class EnsembleSolution(Solution):
    """A point of the sum. Its u and its values of J are the ensemble's, and the rest the group's.

    Args:
        problem: The sum.
        own: This group's solution.
        u: The controls, on all ranks.
        exact: The same point without smoothing, if there is one already.
    """

    def __init__(
        self, problem: EnsembleObjective, own: Solution, u: PETSc.Vec, exact: Solution | None = None
    ) -> None:
        super().__init__(own.reduced, u, own.snapshot, own.evaluations, own.values)
        self._problem, self._own, self.weights = problem, own, own.weights
        parts = [own.objective, own.stated_objective, own.squares, own.smoothing]
        each = np.array(problem.groups.gathered(parts))
        self.objective, self.stated_objective, self.squares = each[:, :3].sum(axis=0).tolist()
        self.smoothing = float(each[:, 3].max())
        if self.smoothing:
            self._exact = exact or EnsembleSolution(problem, own.exact, u)
        else:
            problem.shared_terms.check(own, self.stated_objective)

    @property
    def problem(self) -> EnsembleObjective:
        return self._problem

    @property
    def own(self) -> Solution:
        return self._own

    def _with(self, own: Solution) -> Solution:
        return EnsembleSolution(self._problem, own, self.u)

    def linearize(self, weights: Mapping[Term, float] | None = None) -> EnsembleDerivatives:
        if weights is not None:  # the terms of other groups add nothing here
            weights = {term: w for term, w in weights.items() if term in self.evaluations}
        return EnsembleDerivatives(self, weights)

    def replaced(self, evaluations: Evaluations, values: Mapping[Term, float]) -> Solution:
        return self._with(self._own.replaced(evaluations, values))

    def reweighted(self, renewed: Collection[Term] = ()) -> Solution:
        with self._problem.groups.together():
            own = self._own.reweighted(renewed)
        return self._with(own)

    def smoothed(self, smoothing: float) -> Solution:
        with self._problem.groups.together():
            own = self._own.smoothed(smoothing)
        wider = EnsembleSolution(self._problem, own, self.u, self.exact)
        return wider if wider.smoothing else self.exact

    def without_history(self) -> Solution:
        with self._problem.groups.together():
            own = self._own.without_history()
        return self._with(own)

    def with_local_model(self) -> Solution:
        with self._problem.groups.together():
            own = self._own.with_local_model()
        return self._with(own)

    def check_kinks(self, terms: Collection[Term]) -> None:
        with self._problem.groups.together():
            self._own.check_kinks(terms)
