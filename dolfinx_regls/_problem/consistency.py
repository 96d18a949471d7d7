"""Checks that all ranks state the same problem.

A number that is an argument of its own, such as a weight, a bound or a time, means one thing for
the whole mesh, and is refused if it differs. One inside a form or a boundary value only gets a
warning: as in DOLFINx, each rank applies it to its own cells, and that may be meant.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import fields, is_dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type

from .. import _checks
from .._errors import InputError
from .._forms import symbolic
from .._forms.patterns import Pattern
from .._model.constraint import Constraint
from .._model.description import description_of
from .._mpi.agreement import ROUNDING, Argument, check_alike
from .._mpi.collective import together, warn
from .._petsc.options import Options
from .._reduced.composition.system import ProblemDescription

_AS_THE_USER_SAYS = {
    "starts": "initial",
    "offset": "a bound",
    "subject": "expr",
    "forms": "a form",
    "options": "petsc_options",
}
_OF_ONE_RANK = ("mat_mumps_icntl_14", "mat_mumps_icntl_23", "mat_mumps_ooc_tmpdir")
"""Options for the memory and the disk of a single process."""


class ConsistencyCheck:
    """Compares the fixed parts of a problem at once, and in `check` those that can be changed."""

    def __init__(
        self,
        comm: MPI.Comm,
        problem: ProblemDescription,
        constraints: Sequence[Constraint],
        *,
        scratch: bool,
    ) -> None:
        self._comm, self._problem = comm, problem
        self._strict: dict[Argument, Any] = {}
        self._lenient: dict[Argument, Any] = {}
        if comm.size == 1:
            return
        with together(comm):
            pass  # meets any rank that has failed to make a part of the problem
        self._limits = [description_of(constraint) for constraint in constraints]
        lists: dict[str, Any] = {
            "states": problem.states,
            "controls": problem.controls,
            "residuals": [description_of(residual) for residual in problem.residuals],
            "constraints": self._limits,
        }
        # The first rank's start is taken for a control, and the clock sets its own Constants.
        self._seen = {id(c) for control in problem.controls for c in (control.u, control.previous)}
        for state in problem.states:
            if state.stepping:
                self._seen |= {id(state.stepping.time), id(state.stepping.dt)}
        self._conditions: list[tuple[str, Sequence[fem.DirichletBC]]] = []
        self._places: Counter[tuple[str, str]] = Counter()
        for name, value in {"metric": problem.metric, "whether scratch is given": scratch}.items():
            self._note(self._strict, "Problem", name, value)
        for name, parts in lists.items():
            self._note(self._strict, "Problem", f"the number of {name}", len(parts))
        for name, parts in lists.items():
            for index, part in enumerate(parts):
                self._visit(f"{name}[{index}]", "", part)
        self._compare(self._strict)
        self._strict = {
            key: value for key, value in self._strict.items() if isinstance(value, fem.Constant)
        }

    def _boundary_values(self) -> Iterator[tuple[Argument, Any]]:
        """Yield the constant boundary values of the ranks that hold dofs of each condition.

        Any other rank may hold a dummy, or may not list the condition.
        """
        own = [
            [getattr(bc.g, "value", None) if len(bc.dof_indices()[0]) else None for bc in bcs]
            for _, bcs in self._conditions
        ]
        every = self._comm.allgather(own)
        for (owner, _), *lists in zip(self._conditions, *every, strict=True):
            if len(set(map(len, lists))) > 1:
                continue
            for place, values in enumerate(zip(*lists, strict=True)):
                applied = [x for x in (values[self._comm.rank], *values) if x is not None]
                if applied:
                    yield Argument(owner, "a boundary value", place), applied[0][()]

    def check(self) -> None:
        """Refuse weights, bounds and Constants that differ between the ranks. Collective."""
        if self._comm.size > 1:
            with together(self._comm):
                values = dict(self._assignable())
            self._compare(values | self._strict)

    def warn_once(self) -> None:
        """Warn of numbers in forms and boundary values that differ between ranks. Collective."""
        if self._comm.size == 1:
            return
        try:
            self._compare(self._lenient | dict(self._boundary_values()))
        except InputError as error:
            self._lenient, self._conditions = {}, []
            warn(f"{error} Otherwise the result depends on how the mesh is partitioned.")

    def _compare(self, values: dict[Argument, Any]) -> None:
        # Constants are read as they are now.
        read = {key: item.value[()] for key, item in values.items() if hasattr(item, "value")}
        check_alike(self._comm, values | read)

    def _assignable(self) -> Iterator[tuple[Argument, Any]]:
        """Yield the weights and bounds, which the user may assign between calls."""
        for n, residual in enumerate(self._problem.residuals):
            yield Argument(f"residuals[{n}]", "weight"), _checks.number("weight", residual.weight)
        for n, control in enumerate(self._problem.controls):
            for name, bound in zip(("lower", "upper"), control.stated_bounds(), strict=True):
                given = _checks.reals(name, bound) if isinstance(bound, list | tuple) else bound
                yield Argument(f"controls[{n}]", name), given
        for n, constraint in enumerate(self._limits):
            for place, pair in enumerate(constraint.pairs):
                for name, number in zip(("lower", "upper"), pair.read_bounds(), strict=True):
                    yield Argument(f"constraints[{n}]", name, place), number

    def _note(self, values: dict[Argument, Any], owner: str, name: str, value: Any) -> None:
        """Put a value into `values`, numbered among those of the same owner and name."""
        self._places[owner, name] += 1
        values[Argument(owner, name, self._places[owner, name])] = value

    def _visit(self, owner: str, name: str, part: Any) -> None:
        """Note all that a description holds, so that a new field of one is compared too."""
        if _is_ours(part):
            for field in fields(part):
                shown = _AS_THE_USER_SAYS.get(field.name, field.name)
                self._visit(owner, shown, getattr(part, field.name))
        elif name == "bcs":
            self._note(self._strict, owner, "whether there are bcs", bool(part))
            self._conditions.append((owner, part))
        elif isinstance(part, list | tuple):
            for item in part:
                self._visit(owner, name, item)
        elif isinstance(part, ufl.Form | ufl.core.expr.Expr):
            self._visit_symbolic(owner, name, part)
        elif _is_ours(loss := getattr(part, "__self__", None)):
            self._visit(owner, name, loss)
        elif isinstance(part, ufl.Measure):
            self._note(self._strict, owner, "the number of tags", np.size(part.subdomain_id()))
        elif isinstance(part, Options):
            shared = {key: value for key, value in part.values.items() if key not in _OF_ONE_RANK}
            self._note(self._strict, owner, name, shared)
        else:
            self._note(self._strict, owner, name, "given" if callable(part) else part)

    def _visit_symbolic(self, owner: str, name: str, part: symbolic.Symbolic) -> None:
        """Note a form or an expression: strictly if it is a mere number or Constant."""
        coefficients, is_form = symbolic.inputs(part), isinstance(part, ufl.Form)
        numbers = [float(number) for number in extract_type(part, ufl.classes.RealValue)]
        if isinstance(part, fem.Constant) and id(part) not in self._seen:
            self._note(self._strict, owner, name, part)
        elif not (coefficients or is_form or symbolic.located(part)):
            self._note(self._strict, owner, name, np.sort(numbers or [0.0]).squeeze()[()])
        else:
            # UFL drops a factor of 1 or a term of 0, and ranks would then compile out of step.
            roots = [integral.integrand() for integral in part.integrals()] if is_form else [part]
            size = len(coefficients) + len(Pattern(roots).numbers) + len(roots) * is_form
            what = f"the count of numbers, Functions and integrals in {name}"
            self._note(self._strict, owner, what, size)
            self._note(self._lenient, owner, f"a number in {name}", _distinct(numbers))
            for coefficient in coefficients:
                if isinstance(coefficient, fem.Constant) and id(coefficient) not in self._seen:
                    self._note(self._lenient, owner, f"a Constant in {name}", coefficient)


def _is_ours(part: Any) -> bool:
    """Whether this is one of our dataclasses. A user's may hold the data of one rank."""
    return is_dataclass(part) and type(part).__module__.startswith("dolfinx_regls.")


def _distinct(numbers: list[float]) -> Any:
    """Return the sorted numbers without those that differ from a neighbour by rounding alone.

    UFL merges equal numbers, so that the ranks could otherwise hold different counts of them.
    """
    ordered = np.unique([0.0, *numbers])
    return ordered[~np.isclose(ordered, np.append(np.nan, ordered[:-1]), ROUNDING, 0.0)]
