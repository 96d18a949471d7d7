"""Checks that depend on the shape of a form alone, and so hold for one problem after another."""

from collections.abc import Callable, Hashable, Sequence

import ufl

from .. import symbolic
from .pattern import FormPattern, Pattern

_MOST_SHAPES = 256


class Passed:
    """The latest shapes that have passed a test. They refer to no mesh and no Function."""

    def __init__(self) -> None:
        self._shapes: dict[Hashable, None] = {}

    def check(self, pattern: Pattern, test: Callable[[], bool]) -> bool:
        """Whether it passes. The test must not be collective."""
        if pattern.shape not in self._shapes:
            if not test():
                return False
            self._shapes[pattern.shape] = None
            if len(self._shapes) > _MOST_SHAPES:
                del self._shapes[next(iter(self._shapes))]
        return True


_keeping = Passed()


def keeps_holders(subject: symbolic.Symbolic, pattern: Pattern) -> bool:
    """Whether all its Functions and Constants are left once its derivatives are carried out."""
    count = len(pattern.holders)
    return _keeping.check(
        pattern, lambda: len(symbolic.inputs(symbolic.expanded(subject))) == count
    )


def representatives(
    forms: Sequence[ufl.Form], patterns: Sequence[FormPattern]
) -> list[symbolic.Symbolic]:
    """One form of each kind, and the Functions and Constants that the others hold."""
    chosen: dict[Hashable, symbolic.Symbolic] = {}
    for form, pattern in zip(forms, patterns, strict=True):
        if pattern.key in chosen and keeps_holders(form, pattern):
            chosen |= {id(holder): holder for holder in pattern.holders}
        else:
            chosen[id(form) if pattern.key in chosen else pattern.key] = form
    return list(chosen.values())
