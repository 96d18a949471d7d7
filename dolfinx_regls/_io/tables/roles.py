"""Which column holds what."""

import re
from collections.abc import Mapping, Sequence
from numbers import Integral

from ... import _checks
from ..._errors import InputError
from .cells import shown
from .headings import Heading, normal

ROLES = ("x", "y", "z", "t", "value", "sigma")
Wanted = dict[str, list[str | int]]
Roles = dict[str, list[int]]

_SIGMAS = "sigma|σ|std|stdev|stddev|sd"
_ALIASES = {
    "time": "t",
    "values": "value",
} | dict.fromkeys(_SIGMAS.split("|"), "sigma")
_NAME = re.compile(rf"(x|y|z|t|time)|(values?|{_SIGMAS})(?:[ _.-]?([0-9]{{1,4}}|[xyz]))?")
_SIMILAR = re.compile(rf"(y|z|t|time|{_SIGMAS})[\W_].*|(?:pos|position|coord)[\W_]?(y|z)")
# Whether such a column holds one standard deviation, only the user knows.
_SPREAD = re.compile(
    rf"(.*[\W_])?({_SIGMAS}|err|error|stderr|unc|uncertainty|deviation|variance|noise)s?"
)


def checked(columns: object) -> Wanted | None:
    """The argument `columns`, with a list for each role."""
    if columns is None:
        return None
    if not isinstance(columns, Mapping):
        raise InputError(
            "columns must be a dict such as {'x': 0, 'value': 'Temperature'}, "
            f"not {_checks.kind_of(columns)}."
        )
    wanted: Wanted = {}
    for role, given in columns.items():
        _checks.choice("Each key of columns", role, ROLES)
        name = f"columns[{role!r}]"
        items = _checks.listed(name, given, (str, Integral))
        if not items or (len(items) > 1 and role not in ("value", "sigma")):
            raise InputError(f"{name} must name one column, not {len(items)}.")
        wanted[role] = [i if isinstance(i, str) else _checks.count(name, i) for i in items]
    for role in ("x", "value", *(["y"] if "z" in wanted else [])):
        if role not in wanted:
            raise InputError(f"columns has no {role!r}. It must name every column to be read.")
    if len(wanted.get("sigma", [])) not in (0, 1, len(wanted["value"])):
        raise InputError("columns must name one sigma, or one for each component of value.")
    return wanted


def candidates(header: Sequence[Heading], wanted: Wanted | None) -> Roles:
    """The columns that could have each role, however incomplete or ambiguous."""
    found: Roles = {}
    if wanted is None:
        for index, heading in enumerate(header):
            if role := _role(heading)[0]:
                found.setdefault(role, []).append(index)
    else:
        found = {
            r: [i for key in keys for i in _matches(header, key)] for r, keys in wanted.items()
        }
    return {role: indices for role, indices in found.items() if indices}


def assign(header: Sequence[Heading], wanted: Wanted | None) -> Roles:
    """The columns of each role, with the components in order."""
    roles = _by_name(header) if wanted is None else _by_mapping(header, wanted)
    used = [index for indices in roles.values() for index in indices]
    for index in used:
        if used.count(index) > 1:
            raise InputError(f"columns names {label(header, index)} twice.")
    return roles


def check_units(header: Sequence[Heading], roles: Roles) -> None:
    axes = [roles[role][0] for role in "xyz" if role in roles]
    pairs = [(first, second) for first in axes for second in axes]
    if sigma := roles.get("sigma"):
        pairs += [(value, sigma[k % len(sigma)]) for k, value in enumerate(roles["value"])]
    for first, second in pairs:
        one, other = (header[index].unit.strip("-") for index in (first, second))
        if one != other and ((one and other) or other == "%"):
            raise InputError(
                f"{label(header, first)} is in {one or 'no stated unit'}, but "
                f"{label(header, second)} is in {other}. Units are not converted."
            )


def label(header: Sequence[Heading], index: int) -> str:
    text = header[index].text
    return f"column {shown(text)}" if text else f"the column of index {index}"


def _role(heading: Heading) -> tuple[str, str]:
    """The role and the component that a heading names."""
    found = _NAME.fullmatch(heading.name.lower())
    name = (found[1] or found[2]) if found else ""
    return _ALIASES.get(name, name), (found[3] or "") if found else ""


def _matches(header: Sequence[Heading], key: str | int) -> list[int]:
    if isinstance(key, int):
        return [key] if key < len(header) else []
    key = normal(key)
    # The exact spelling goes first, which tells the time t from the temperature T.
    for fold in (str, str.casefold):
        if found := [i for i, h in enumerate(header) if fold(key) in (fold(h.text), fold(h.name))]:
            return found
    return []


def _by_mapping(header: Sequence[Heading], wanted: Wanted) -> Roles:
    for key in (key for keys in wanted.values() for key in keys):
        found = _matches(header, key)
        if not found:
            names = ", ".join(shown(heading.text) for heading in header[:30])
            raise InputError(f"there is no column {key!r} among {names}.")
        if len(found) > 1:
            raise InputError(f"the columns {found} are all called {key!r}. Give an index instead.")
    return candidates(header, wanted)


def _by_name(header: Sequence[Heading]) -> Roles:
    roles = candidates(header, None)
    advice = "Name the columns to be read with columns=."
    parts = {}
    for role, indices in roles.items():
        indices.sort(key=lambda index: _role(header[index])[1].zfill(4))
        parts[role] = names = [_role(header[index])[1] for index in indices]
        if len(names) > 1 and ("" in names or len(set(names)) < len(names)):
            rivals = " and ".join(shown(header[index].text) for index in indices[:5])
            raise InputError(f"{rivals} could each be {role}. {advice}")
    for role in ("x", "value", *(["y"] if "z" in roles else [])):
        if role not in roles:
            raise InputError(f"the header has no column {role!r}. {advice}")
    if parts.get("sigma", [""]) not in ([""], parts["value"]):
        raise InputError(f"sigma and value have different components. {advice}")
    if "t" in roles and header[roles["t"][0]].unit.lstrip("°") in ("K", "C", "F", "degC"):
        raise InputError(f"{label(header, roles['t'][0])} is a temperature, not a time. {advice}")
    for heading in header:
        if "sigma" not in roles and _SPREAD.fullmatch(heading.name.lower()):
            raise InputError(f"{shown(heading.text)} may or may not be sigma. {advice}")
        if similar := _SIMILAR.fullmatch(heading.name.lower()):
            name = similar[1] or similar[2]
            if (role := _ALIASES.get(name, name)) not in roles:
                raise InputError(f"{shown(heading.text)} may or may not be {role}. {advice}")
    return roles
