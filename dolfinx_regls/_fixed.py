"""Refuses assignments that would have no effect."""

import inspect
import warnings
from functools import cache
from typing import Any, ClassVar

from ._errors import ReglsWarning


class FixedArguments:
    """Of the constructor's arguments, only those in `_assignable` can be set afterwards.

    A constructor keeps the others by `_keep`. Programs older than the arguments in `_added` may
    use those names for attributes of their own, which therefore get a warning at most.
    """

    _assignable: ClassVar[tuple[str, ...]] = ()
    _added: ClassVar[tuple[str, ...]] = ()

    def _keep(self, **attributes: Any) -> None:
        vars(self).update(attributes)

    def __setattr__(self, name: str, value: Any) -> None:
        kind: type = type(self)
        if name in _arguments(kind) and name not in self._assignable:
            message = f"{name} cannot be changed; make a new {kind.__name__}."
            if name not in self._added:
                raise AttributeError(message)
            if _is_ours(kind):
                warnings.warn(message, ReglsWarning, stacklevel=2)
        super().__setattr__(name, value)


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith(f"{__package__}.")


@cache
def _arguments(kind: type) -> set[str]:
    """Those of this package's classes, since a user's subclass is free to keep its own."""
    ours = filter(_is_ours, kind.__mro__)
    return {name for base in ours for name in inspect.signature(base).parameters}
