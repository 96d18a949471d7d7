"""PETSc options of one solver, which stand in the global database only while it reads them."""

import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Real

from petsc4py import PETSc

from .._checks import kind_of
from .._errors import InputError

OptionValue = str | int | float | bool | None
_NAME = re.compile(r"[A-Za-z][\w.-]*")


class Options:
    """The user's options under one prefix.

    PETSc's database (`PETSC_OPTIONS`) outranks the command line, which outranks the dict, which
    outranks our defaults.
    """

    def __init__(self, prefix: str, given: Mapping[str, OptionValue] | None = None) -> None:
        if not isinstance(prefix, str) or (prefix and not _NAME.fullmatch(prefix)):
            raise InputError(
                f"petsc_options_prefix must be a name such as 'flow_', not {prefix!r}."
            )
        self.prefix = prefix
        # DOLFINx starts PETSc without the command line, so it is read here.
        self.values = _as_text(given) | command_line_options(sys.argv[1:], prefix)
        self._unread = set(self.values)
        self._offered: set[str] = set()

    def get(self, name: str) -> str | None:
        """The user's value of an option, or None."""
        database = PETSc.Options()
        if name not in self._offered and database.hasName(self.prefix + name):
            return str(database.getString(self.prefix + name, ""))
        return self.values.get(name)

    def take(self, name: str) -> str | None:
        """Get an option that we act on in PETSc's place, and count it as read."""
        self._unread.discard(name)
        return self.get(name)

    def names(self) -> set[str]:
        """The names of all the user's options."""
        known = [name for name in PETSc.Options().getAll() if name.startswith(self.prefix)]
        return {name.removeprefix(self.prefix) for name in known} - self._offered | set(self.values)

    def mentions(self, *starts: str) -> bool:
        """Whether the name of one of the user's options begins so."""
        return any(name.startswith(starts) for name in self.names())

    def within(self, start: str) -> "Options":
        """The options of an inner solver, whose names begin with `start`."""
        names = (name for name in self.values if name.startswith(start))
        return Options(self.prefix + start, {n.removeprefix(start): self.values[n] for n in names})

    def number(self, name: str) -> float:
        """The user's value of an option, or 0 if there is none or PETSc is to judge it."""
        try:
            return float(self.get(name) or 0)
        except ValueError:
            return 0.0

    @contextmanager
    def active(self, defaults: Mapping[str, OptionValue]) -> Iterator[None]:
        """Offer the options to PETSc inside the block, and leave its database as it was."""
        database = PETSc.Options()
        added = []
        try:
            for name, value in (_as_text(defaults) | self.values).items():
                if database.hasName(self.prefix + name):
                    self._unread.discard(name)
                else:
                    database.setValue(self.prefix + name, value or None)
                    added.append(name)
                    self._offered.add(name)
            yield
        finally:
            for name in added:
                # Older PETSc cannot say whether an option was read.
                if not hasattr(database, "used") or database.used(self.prefix + name):
                    self._unread.discard(name)
                database.delValue(self.prefix + name)
                self._offered.discard(name)

    def take_unread(self) -> list[str]:
        """The options that no solver has read, most likely misspelt. Each is reported once."""
        unread, self._unread = self._unread, set()
        return sorted(self.prefix + name for name in unread)

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Turn PETSc's complaint about a solver's set-up into an InputError."""
        try:
            yield
        except PETSc.Error as error:
            lines = [re.sub(r"^\[\d+\] *", "", line) for line in str(error).splitlines()[1:]]
            cause = " ".join(line for line in lines if "() at " not in line)
            cause = cause or repr(error.__cause__)  # that of a preconditioner in Python
            raise InputError(
                f"PETSc cannot use the options with prefix {self.prefix!r} {self.values}: {cause}"
            ) from error


def command_line_options(arguments: Sequence[str], prefix: str) -> dict[str, str]:
    """The options `-<prefix>name [value]` among `arguments`, without the prefix."""

    def is_option(word: str) -> bool:
        return re.match(r"--?[A-Za-z]", word) is not None

    found = {}
    for word, following in zip(arguments, [*arguments[1:], ""], strict=False):
        if word.startswith("-" + prefix) and _NAME.fullmatch(word[1:]) and word[1:] != prefix:
            found[word[1 + len(prefix) :]] = "" if is_option(following) else following
    return found


def _as_text(given: Mapping[str, OptionValue] | None) -> dict[str, str]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"petsc_options must be a dict, not {kind_of(given)}.")
    text = {}
    for name, value in given.items():
        if not isinstance(name, str) or not _NAME.fullmatch(name.removeprefix("-")):
            raise InputError(f"petsc_options has the key {name!r}, which is no option name.")
        if not isinstance(value, str | Real | None):
            raise InputError(f"The PETSc option {name!r} must be text or a number, not {value!r}.")
        word = str(value).lower() if isinstance(value, bool) else str(value)
        text[name.removeprefix("-")] = "" if value is None else word
    return text
