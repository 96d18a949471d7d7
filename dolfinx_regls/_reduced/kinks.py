"""Refuses a derivative that needs the slope of a root at zero; see `_forms/roots.py`.

The matrices that hold a `Probe` are assembled with it on. Where a huge entry is left, no other
factor vanishes with the root. The states are then solved at nearby controls, to see whether their
change meets that entry. The lagged drag |u_prev| u has such entries in the first step from rest,
and is smooth in the controls all the same, unless they move the initial value.
"""

import weakref
from collections.abc import Callable, Container, Iterator, Mapping
from contextlib import closing
from functools import partial
from typing import cast

import numpy as np
from petsc4py import PETSc

from .._errors import StateSolveError
from .._forms import roots
from .._forms.roots import is_huge
from .._mpi.collective import Array, Mask, anywhere
from .._petsc.cache import Item
from .._states.row import Row
from .._terms.squares import Squares, squares_of
from .._terms.term import Evaluation, Summand, Term
from .._variables.values import Values, difference, random_errors
from .._variables.variable import Level, Variable
from .._workspace.layout import Layout
from .._workspace.workspace import MatrixBuilder, Snapshot, T
from .composition.system import System

_NEARBY = 1e-4
"""A relative change of the controls that every solver resolves, and that crosses few thresholds."""
_CANCELLED = 1e-5
"""Below this share of its summands a change is noise, as is the gradient of a uniform one."""


class _Probing(Snapshot):
    """The same values, whose matrices are assembled with their probes on."""

    def __init__(self, snapshot: Snapshot) -> None:
        super().__init__(snapshot.workspace, snapshot.values, snapshot.keys)
        self._plain = snapshot
        self._items: dict[object, Item] = {}

    def fetch(self, builder: MatrixBuilder[T], level: Level) -> T:
        probes = roots.probes(builder.inputs)
        if not probes:
            return super().fetch(builder, level)
        self.load(level)
        if builder not in self._items:
            self._items[builder] = builder.create()
        item = cast(T, self._items[builder])
        with roots.switched_on(probes):
            builder.fill(item)
        return item

    def excess(self, image_at: Callable[[Snapshot], Array]) -> Array:
        """An image with the probes on. What the units alone make huge is taken off."""
        image = image_at(self).copy()  # the next product with its matrix may overwrite it
        if anywhere(self.workspace.comm, is_huge(image).any()):
            return image - image_at(self._plain)
        return image

    def tangent(self, summand: Squares, change: Values) -> Array:
        """Return the `excess` of the tangent of a summand's samples."""
        return self.excess(lambda snapshot: summand.samples.tangent(snapshot, change))

    def close(self) -> None:
        for item in self._items.values():
            item.destroy()


class _AnyChange(Values):
    """Arbitrary numbers, but none in the initial and boundary values that are data."""

    def __init__(self, system: System) -> None:
        super().__init__(())
        self._given = system.initials.keys() - system.starts.keys()
        self._rows = {row.y: row for row in system.rows}

    def at(self, variable: Variable, level: Level) -> Array:
        y, stored = variable.source, variable.row(level) + (variable.first or 0)
        if (y, stored) in self._given:
            return np.zeros(y.size)
        change = np.random.default_rng(y.comm.rank).uniform(1, 2, y.size)
        if y in self._rows and not (y.marches and stored < 1):
            return self._rows[y].admissible(change)
        return change


def kinked(system: System, at: Squares, term: Term, change: Values) -> Mask:
    """The samples that have no derivative: it is NaN along `change`, or needs a root at zero."""
    with np.errstate(all="ignore"), closing(_Probing(at.snapshot)) as probing:
        broken = ~np.isfinite(at.samples.tangent(at.snapshot, change))
        if term in system.with_roots:
            broken |= is_huge(probing.tangent(at, _AnyChange(system)))
    return broken


class KinkCheck:
    """Checks each equation and each evaluation of a term once for a snapshot."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._checked = weakref.WeakKeyDictionary[Snapshot, weakref.WeakSet[object]]()

    def check(
        self,
        snapshot: Snapshot,
        evaluations: Mapping[Term, Evaluation[Summand]],
        terms: Container[Term],
        nearby: Callable[[], Values],
    ) -> None:
        """Raise unless the states and these terms have a derivative by the controls.

        `nearby` solves the states at controls that are each changed a little.
        """
        system = self._system
        # An optional term may be evaluated anew at one solution, and then count at other points.
        keys = {
            part: part if isinstance(part, Row) else evaluations[part]
            for part in system.with_roots
            if isinstance(part, Row) or part in terms
        }
        due = [part for part, key in keys.items() if key not in self._checked.get(snapshot, ())]
        if not due:
            return
        with np.errstate(all="ignore"), closing(_Probing(snapshot)) as probing:

            def images(part: Row | Term, change: Values) -> Iterator[Array]:
                if isinstance(part, Row):
                    yield from _images(system, probing, part, change)
                    return
                for summand in squares_of(evaluations[part]):
                    image = probing.tangent(summand, change)
                    yield image if part in system.terms else np.where(summand.slopes(), image, 0.0)

            anything = _AnyChange(system)
            suspects = [
                part
                for part in due
                if anywhere(system.comm, sum(is_huge(x).any() for x in images(part, anything)))
            ]
            if suspects:
                try:
                    change = difference(snapshot.values, nearby())
                except StateSolveError as failure:
                    raise _no_derivative(system, suspects[0]) from failure
                gross = random_errors(change, dict.fromkeys(system.workspace.variables, _CANCELLED))
            for part in suspects:
                pairs = zip(images(part, change), images(part, gross), strict=True)
                met = sum((is_huge(net) & ~(abs(net) < abs(noise))).any() for net, noise in pairs)
                if anywhere(system.comm, met):
                    raise _no_derivative(system, part)
        self._checked.setdefault(snapshot, weakref.WeakSet()).update(keys.values())


def _images(system: System, probing: _Probing, row: Row, change: Values) -> Iterator[Array]:
    """What each of the row's derivatives that has a probe makes of `change`, at each level."""
    couplings = [c for c in row.couplings if roots.probes(c.builder.inputs)]
    for level in system.levels_of(row):
        for coupling in couplings:
            change.reach(level)
            image = probing.excess(partial(coupling.apply, level=level, change=change))
            row.constraints.restrict(image)
            yield image


def nearby_step(
    controls: PETSc.Vec, layout: Layout, bounds: tuple[PETSc.Vec, PETSc.Vec] | None
) -> Array:
    """Return a step that changes each control a little, within its bounds."""
    u = controls.array_r
    step: Array = _NEARBY * np.where(u, np.abs(u), 1.0)
    step *= np.random.default_rng(layout.variables[0].comm.rank).uniform(1, 2, u.size)
    step[layout.pinned] = 0.0
    if bounds is not None:
        lower, upper = (bound.array_r for bound in bounds)
        step = np.where(upper - u >= u - lower, step, -step)
        step = np.clip(step, np.minimum(lower - u, 0), np.maximum(upper - u, 0))
    return step


def _no_derivative(system: System, part: Row | Term) -> StateSolveError:
    name = roots.named(root for probe in system.with_roots[part] for root in probe.roots)
    return StateSolveError(
        f"J has no derivative here: {part.name} holds the root or power {name}, whose argument is "
        "zero at some point and changes with the controls. Its slope there is NaN or infinite. "
        "Start from controls at which the argument is not zero, and bound them if need be. Adding "
        "a small number, as in sqrt(dot(u, u) + 1e-12), helps in F, but the slope at rest is then "
        "zero, so that a fit to a measured speed would stay there. To penalise a norm, give "
        "Residual the vector itself."
    )
