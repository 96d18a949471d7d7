"""Refuses assignments that would have no effect."""

import inspect
from functools import cache
from typing import Any, ClassVar


class FixedArguments:
    """Of the constructor's arguments, only those in `_assignable` can be set afterwards.

    A constructor keeps the others by `_keep`.
    """

    _assignable: ClassVar[tuple[str, ...]] = ()

    def _keep(self, **attributes: Any) -> None:
        vars(self).update(attributes)

    def __setattr__(self, name: str, value: Any) -> None:
        kind: type = type(self)
        if name in _arguments(kind) and name not in self._assignable:
            raise AttributeError(f"{name} cannot be changed; make a new {kind.__name__}.")
        super().__setattr__(name, value)


@cache
def _arguments(kind: type) -> set[str]:
    """Those of this package's classes, since a user's subclass is free to keep its own."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith(f"{__package__}.")]
    return {name for base in ours for name in inspect.signature(base).parameters}
