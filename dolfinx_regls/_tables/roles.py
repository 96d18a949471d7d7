"""Chooses the columns that hold the position, the time, the values and σ."""

import re
from collections.abc import Sequence
from itertools import pairwise

from .._errors import InputError
from .arguments import Key, ReadOptions, Wanted
from .headings import (
    MINUTES_FIRST,
    MOST_LISTED,
    Heading,
    is_temperature,
    label,
    listing,
    matches,
    names_seconds,
    names_time,
    normal,
    parts_of_second,
    possible_role,
    role_of,
)
from .layout import Roles, Series, TableLayout
from .numerals import is_missing, is_number, is_stamp, number_in
from .text import shown

# A date, a clock time and a counter may come in any order, so a time is among the first three.
TIME_COLUMNS = 3

_ADVICE = "Name the columns to be read with columns=."
_COUNTER = re.compile(
    r"#|n[or]?\.?|n°|id|index|unnamed: 0|row|line|record|rec|scan|sweep|sample|step|frame|number"
    r"|(record|scan|sample|row|line|reading)[ _]?(#|no\.?|number)|comments?|notes?|remarks?"
    r"|alarms?\b.*"
)
# These are counters only if they count. Names such as I, count or set point may be sensors.
_NUMBERING = re.compile(
    r"(idx|num|counter|entry|seq(uence)?|(data[ _]?)?point|(data|point|seq(uence)?|rec(ord)?|sample"
    r"|scan|row|line|reading|entry|log)[\W_]*(n[or]|num(ber)?|#|id|idx|index|count(er)?))\W*"
)
# So many rows that rise by one each bring a warning. With fewer, a true sensor that reads whole
# numbers would often bring it; with more, the counter of a short file would pass in silence.
_COUNTED_ROWS = 5
_LISTED_RIVALS = 5  # So many names for one role fit into a line of a message.
# These rows show whether a time is a clock time. One would do, unless the first times are missing.
_CLOCK_ROWS = 10
# A spreadsheet gives a mere date the time 00:00, so only another time shows a true clock.
_NOT_MIDNIGHT = re.compile(r"[1-9]\d?:|:\d*[1-9]")
_CALENDAR = re.compile(r"year|month|day|doy|hour|minute|second|ms|msec|millisecond|jahr|monat|tag")
_FAULT = re.compile(r"err|over|under|open|fault|fail|burn|inf|[#*<>+]", re.IGNORECASE)


def candidates(header: Sequence[Heading], wanted: Wanted) -> Roles:
    """The columns that could have each role, however incomplete or ambiguous."""
    found: Roles = {}
    if not wanted:
        for index, heading in enumerate(header):
            role = role_of(heading)[0]
            if role:
                found.setdefault(role, []).append(index)
    else:
        found = {r: [i for key in keys for i in matches(header, key)] for r, keys in wanted.items()}
    return {role: indices for role, indices in found.items() if indices}


def column_called(header: Sequence[Heading], key: Key) -> int:
    found = matches(header, key)
    if not found:
        raise InputError(f"there is no column {key!r} among {listing(header, range(len(header)))}.")
    if len(found) > 1:
        raise InputError(
            f"the columns {found[:MOST_LISTED]} are all called {key!r}: {listing(header, found)}. "
            "Give the whole name or an index."
        )
    return found[0]


def _one(header: Sequence[Heading], role: str, indices: list[int]) -> list[int]:
    """One column, or the components of one quantity in their order."""
    indices = sorted(indices, key=lambda index: role_of(header[index])[1].zfill(4))
    parts = [role_of(header[index])[1] for index in indices]
    if len(parts) > 1 and ("" in parts or len(set(parts)) < len(parts)):
        rivals = " and ".join(shown(header[index].text) for index in indices[:_LISTED_RIVALS])
        raise InputError(f"{rivals} could each be {role}. {_ADVICE}")
    return indices


class ColumnChoice:
    """The user's columns, and for the roles that they leave open, those that the header names.

    Args:
        sample: The cells of the first rows, which show what kind of data each column holds.

    Attributes:
        roles: The columns of each role, with the components in order.
        times: The times, if the values have columns for each. Those of one time are then adjacent.
        spare_time: A column such as "timestamp", which is the time if the positions repeat.
        parts: The columns that are added to the time. Each has the number of its units in a
            second, and the limit that its entries stay below.
    """

    def __init__(self, layout: TableLayout, options: ReadOptions, sample: list[list[str]]) -> None:
        self._layout, self._header, self._options = layout, layout.header, options
        self._sample = [row[: len(layout.header)] for row in sample]
        self.roles: Roles = {}
        self.times: list[float] | None = None
        self.spare_time: list[int] = []
        self.parts: dict[int, tuple[int, int]] = {}
        roles, wanted = self.roles, options.wanted
        for role, keys in wanted.items():
            if role == "value" and all(normal(str(key)) in layout.series for key in keys):
                self._take_series([layout.series[normal(str(key))] for key in keys])
            else:
                roles[role] = [index for key in keys for index in self._columns(role, key)]
        if len(roles.get("t", [])) > 1:
            self._take_named_parts()
        if not {"x", "value"} <= roles.keys():
            self._complete()
        if "z" in roles and "y" not in roles:
            raise InputError(f"there is a column for z, but no column 'y'. {_ADVICE}")
        if len(roles.get("sigma", [])) not in (0, 1, len(roles["value"])):
            raise InputError("columns must name one sigma, or one for each column of value.")
        seen: set[int] = set()
        for index in (index for indices in roles.values() for index in indices):
            if index in seen:
                raise InputError(f"columns names {label(layout.header, index)} twice.")
            seen.add(index)
        if len(roles.get("t", [])) == 1:
            roles["t"] = self._with_partner(roles["t"][0], seen)
        elif self.spare_time:
            self.spare_time = self._with_partner(self.spare_time[0], seen)
        if self.time_columns:
            # A column is in doubt even if it became a sensor, but not if the user made it one.
            taken = seen if "value" in wanted or "x" in roles else set()
            self._find_parts([*self.time_columns, *self.parts], taken)
        self._check_units()

    @property
    def time_columns(self) -> list[int]:
        return self.roles.get("t") or self.spare_time

    def cells(self, index: int) -> list[str]:
        """The cells of a column in the first rows, without the missing ones."""
        cells = (row[index] for row in self._sample if index < len(row))
        return [cell for cell in cells if not is_missing(cell)]

    def first_cell(self, index: int) -> str:
        return next(iter(self.cells(index)), "")

    def _free(self) -> list[int]:
        """The columns that have no role yet."""
        taken = {index for indices in self.roles.values() for index in indices}
        return [index for index in range(len(self._header)) if index not in taken]

    def _columns(self, role: str, key: Key) -> list[int]:
        if role in ("value", "sigma") and key in self._layout.vectors:
            exact = [i for i, column in enumerate(self._header) if column.text == key]
            return exact[:1] or self._layout.vectors[str(key)]
        return [column_called(self._header, key)]

    def _take_series(self, components: list[Series]) -> None:
        times = components[0].times
        if any(series.times != times for series in components):
            raise InputError(f"the components of the value are given at different times. {_ADVICE}")
        self.times = times
        self.roles["value"] = [s.columns[k] for k in range(len(times)) for s in components]

    def _complete(self) -> None:
        """Give the roles that the user leaves open to the columns that the header names."""
        layout, header, options = self._layout, self._header, self._options
        roles, wanted = self.roles, options.wanted
        open_columns = set(self._free())
        named = {r: [i for i in c if i in open_columns] for r, c in candidates(header, {}).items()}
        named = {role: indices for role, indices in named.items() if indices}
        defaults = {r: c for r, c in layout.defaults.items() if open_columns.issuperset(c)}
        own_names = not wanted and {"x", "value"} <= named.keys() and not layout.fields
        if own_names:
            defaults = {}
        # A lone T is the time only if all other columns are called by their roles.
        if not own_names or len(named.get("t", [])) > 1:
            named["t"] = [index for index in named.get("t", []) if names_time(header[index])]

        def fill(role: str, source: Roles) -> None:
            columns = source.get(role)
            if columns and role not in roles:
                roles[role] = columns if source is defaults else _one(header, role, columns)

        # The channels x, y and z of what is known to be a logger are no position.
        logger = "t" in layout.defaults and not own_names
        if not logger and (options.points is None or "value" not in wanted):
            for role in "xyz":
                fill(role, defaults if "x" in layout.defaults and not own_names else named)
        if options.points is not None and "x" in roles:
            raise InputError(
                f"points= is for a file without coordinates, but this one has "
                f"{label(header, roles['x'][0])}. Leave it out, or name the values with columns=."
            )
        lone = roles.keys() & {"y", "z"}
        if lone and "x" not in roles:
            raise InputError(f"there is a column for {min(lone)}, but no column 'x'. {_ADVICE}")
        if "x" in roles:
            fill("t", defaults)
            fill("t", named)
            if "t" not in roles and self.times is None and layout.zone_time is None:
                spare = [index for index in self._free() if names_time(header[index])]
                self.spare_time = self._possible_times(spare)[:1]
        elif "t" not in roles:
            fill("t", defaults)
            roles.setdefault("t", self._possible_times(self._free())[:1])
            if not roles["t"]:
                raise InputError(f"the header has no column 'x', and none for the time. {_ADVICE}")
        if "t" in roles and "t" not in wanted and is_temperature(header[roles["t"][0]]):
            name = label(header, roles["t"][0])
            raise InputError(f"{name} is a temperature, not a time. {_ADVICE}")
        if "value" not in roles:
            source = named if "value" in named else defaults
            fill("value", source)
            fill("sigma", source if "value" in roles else named)
            if source is named and "sigma" in roles and "sigma" not in wanted:
                value = [role_of(header[index])[1] for index in roles["value"]]
                sigma = [role_of(header[index])[1] for index in roles["sigma"]]
                if sigma not in ([""], value):
                    raise InputError(f"sigma and value have different components. {_ADVICE}")
        if not defaults and not layout.fields:
            self._refuse_lookalikes()
        if "value" not in roles:
            no_values = {*layout.aside, *layout.flags, *self.spare_time}
            rest = [index for index in self._free() if index not in no_values]
            if "x" in roles:
                self._take_only_field(rest)
            else:
                parts = self.parts | self._possible_parts(roles["t"], rest, doubtful=False)
                roles["value"] = self._sensors([i for i in rest if i not in parts])

    def _refuse_lookalikes(self) -> None:
        """Refuse a column such as z_pos or error, whose role the reader would have to guess."""
        header, roles, wanted = self._header, self.roles, self._options.wanted
        doubts = {"x", "y", "z", "t", "sigma"} - roles.keys()
        if "value" in wanted:
            doubts -= {"sigma", "t"} if "x" in roles else doubts
        for index in self._free():
            role = possible_role(header[index])
            if role in doubts:
                raise InputError(f"{shown(header[index].text)} may or may not be {role}. {_ADVICE}")

    def _possible_times(self, free: list[int]) -> list[int]:
        """The columns that could be the time: those with a clock or numbers before mere dates."""
        first = {index: self.first_cell(index) for index in free}
        named = [index for index in free if names_time(self._header[index])]
        # The seconds of a clock time are not the whole time, even if the clock has an unknown name.
        clocks = [i for i in free if ":" in first[i] and i + 1 in named]
        ends = [i + 1 for i in clocks if self._possible_parts([i], [i + 1], doubtful=False)]
        named = [index - (index in ends) for index in named]
        stamped = [index for index in free[:TIME_COLUMNS] if is_stamp(first[index])]
        return sorted(named or stamped, key=lambda i: is_stamp(first[i]) and ":" not in first[i])

    def _with_partner(self, index: int, taken: set[int]) -> list[int]:
        """Join a date with its clock time or the reverse, since either alone would mislead."""

        def kind(column: int) -> str:
            cells = self.cells(column) if column >= 0 else []
            if not cells or not is_stamp(cells[0]):
                return "half" if _are_halves(cells[:1]) or _are_halves(cells) else ""
            if re.match(r"\d+:", cells[0]):
                return "clock"
            return "" if any(map(_NOT_MIDNIGHT.search, cells)) else "date"

        own = kind(index)
        other = {"date": "clock", "clock": "date"}.get(own)
        width = max(map(len, self._sample), default=0) if other else 0
        nearest = sorted(set(range(width)) - taken, key=lambda column: abs(column - index))
        partner = [column for column in nearest if kind(column) == other][:1]
        columns = [index, *partner] if own == "date" else [*partner, index]
        after = columns[-1] + 1
        has_half = own and after not in taken and kind(after) == "half"
        return [*columns, after] if has_half else columns

    def _clocks(self, time: list[int], rows: int | None = None) -> str:
        """The clock times in these columns of the first rows, as one text to search."""
        cells = (row[i] for i in time for row in self._sample[:rows] if i < len(row))
        return " ".join(cell for cell in cells if ":" in cell)

    def _lacks_seconds(self, time: list[int]) -> bool:
        """Whether the time ends with hours and minutes, or with a spreadsheet's :00 after them."""
        if any(is_number(cell) for cell in self.cells(time[-1])):
            return False
        clocks = self._clocks(time)
        minutes_first = any(MINUTES_FIRST.match(self._header[index].unit) for index in time)
        return bool(clocks) and not minutes_first and not re.search(r":\d\d(:(?!00)|[.,])", clocks)

    def _take_named_parts(self) -> None:
        """Add to a clock time the numbers that the user lists after it, whatever their names."""
        header, named = self._header, self.roles["t"]
        for k, index in enumerate(named[1:], 1):
            column, cells = header[index], self.cells(index)
            numbers = [number_in(cell) for cell in cells if is_number(cell)]
            clocks = self._clocks(named[:k]) if column.unit in ("", "-", "s", "sec") else ""
            count = parts_of_second(column._replace(name=column.name.lower()))
            if count:
                self.parts[index] = count, count
            elif not numbers or not _NOT_MIDNIGHT.search(clocks):
                continue
            elif self._lacks_seconds(named[:k]) and (
                names_seconds(column) or not re.search(r":\d\d:", clocks)
            ):
                self.parts[index] = 1, 60
            elif max(numbers) < 1 or names_seconds(column):
                self.parts[index] = 1, 1
            else:
                self.parts[index] = 1000, 1000
                if max(numbers) < 100:  # Then the column could hold hundredths.
                    self._layout.notes.append(
                        f"The {label(header, index)} is read as milliseconds, although it stays "
                        "below 100. Rename it 'ms' or 'hundredths'."
                    )
        self.roles["t"] = [index for index in named if index not in self.parts]
        if len(self.roles["t"]) > 2:
            raise InputError(
                "t must list a date, a clock time, and then its seconds or milliseconds."
            )

    def _possible_parts(
        self, time: list[int], free: list[int], *, doubtful: bool
    ) -> dict[int, tuple[int, int]]:
        """The columns that could hold the seconds or parts of a second that the time lacks."""
        header, first = self._header, self.first_cell(time[-1])
        if not is_stamp(first) and header[time[-1]].unit not in ("", "s", "sec"):
            return {}
        clocks = [cell for index in time for cell in self.cells(index)]
        if any(re.search(r":\d\d[.,]\d*[1-9]", cell) or number_in(cell) % 1 > 0 for cell in clocks):
            return {}
        coarse, found = self._lacks_seconds(time), {}
        for index in free:
            count = limit = parts_of_second(header[index], doubtful=doubtful)
            if not count and coarse and names_seconds(header[index], doubtful=doubtful):
                count, limit = 1, 60
            numbers = [number_in(cell) for cell in self.cells(index)] if count else []
            # Seconds that rise from 0 into the next minute may count from the start of the run.
            rising = numbers[:1] == [0] and all(a < b for a, b in pairwise(numbers))
            if limit == 60 and rising and not doubtful and len(set(self.cells(time[-1]))) == 2:
                continue
            if numbers and all(0 <= n < limit and (count == 1 or n % 1 == 0) for n in numbers):
                found[index] = count, limit
        return found

    def _find_parts(self, time: list[int], taken: set[int]) -> None:
        """Add seconds or their parts that directly follow the time, and warn of any others."""
        if any(count == limit for count, limit in self.parts.values()):
            return
        header, following = self._header, max(time) + 1
        free = [index for index in range(len(header)) if index not in taken and index not in time]
        sure = self._possible_parts(time, free, doubtful=False)
        clock, own = self._clocks(time, _CLOCK_ROWS), header[time[-1]]
        near = [i for i in free if i == following and (clock or header[i].name in ("us", "ns"))]
        in_seconds = own.unit in ("s", "sec") or names_seconds(own, doubtful=False)
        if following in sure and (clock or in_seconds):
            self.parts[following] = sure[following]
            self._find_parts([*time, following], taken)
            return
        found = list(self._possible_parts(time, near, doubtful=True) or sure)
        if found:
            named = [*[index for index in time if index not in self.parts][:2], *self.parts]
            self._layout.notes.append(
                f"The {label(header, found[0])} may be part of the time, but is not added to it. "
                f"To add it, pass columns={{'t': {[*named, found[0]]}}} with your other columns."
            )

    def _take_only_field(self, rest: list[int]) -> None:
        """Take the only quantity of a simulation's export, or its velocity, as the value."""
        layout = self._layout
        series = {tuple(s.columns): s for s in layout.series.values()}
        velocity = [layout.series[name] for name in "uvw" if name in layout.series]
        if len(series) == 1 and set(*series) == set(rest):
            self._take_series(list(series.values()))
        elif {"u", "v"} <= layout.series.keys():
            self._take_series(velocity)
        elif layout.fields and (len(rest) == 1 or rest in layout.vectors.values()):
            self.roles["value"] = rest
        else:
            names = [*layout.series, *(layout.header[index].text for index in rest), "name"]
            raise InputError(
                "the header has no column 'value' among "
                f"{listing(layout.header, rest) or 'its own'}. "
                f"Name it, as in columns={{'value': {names[0]!r}}}."
            )

    def _sensors(self, rest: list[int]) -> list[int]:
        """All columns of a logger that hold readings."""
        header, options, sensors = self._header, self._options, []
        tested = {index for key in options.valid for index in matches(header, key)}
        for index in rest:
            column, cells = header[index], self.cells(index)
            if _CALENDAR.fullmatch(column.name.lower()):
                raise InputError(f"{shown(column.text)} may be part of the time. {_ADVICE}")
            # A sensor may be out of order at first, and say so in words.
            numeric = not cells or any(
                is_number(cell) or _FAULT.match(cell) or cell in options.words for cell in cells
            )
            whole = all(number_in(cell) % 1 == 0 or not is_number(cell) for cell in cells)
            unnamed = not column.name and (index == 0 or not cells)
            counter = whole and (unnamed or _COUNTER.fullmatch(column.text.lower()))
            ends_time = index > 0 and is_stamp(self.first_cell(index - 1)) and _are_halves(cells)
            if numeric and not (counter or ends_time or names_time(column)):
                sensors.append(index)
        if options.points is None or len(options.points) < len(sensors):
            sensors = self._without_counters(sensors)
        if options.points is not None and len(options.points) < len(sensors):
            sensors = [index for index in sensors if index not in tested] or sensors
        if not sensors:
            raise InputError(f"the header has no column 'x', and none with readings. {_ADVICE}")
        if len({header[index].unit for index in sensors} - {""}) > 1:
            self._layout.notes.append(
                f"The columns {listing(header, sensors)} are all read as sensors, although their "
                "units differ. Choose among them with columns={'value': [...]}."
            )
        return sensors

    def _without_counters(self, sensors: list[int]) -> list[int]:
        """Drop a column that rises by one in each row, if its name or place is a counter's."""
        kept = list(sensors)
        for index in sensors:
            column, cells = self._header[index], self.cells(index)
            counts = all(cell.isdecimal() for cell in cells) and len(cells) == len(self._sample) > 1
            if not counts or any(int(b) - int(a) != 1 for a, b in pairwise(cells)):
                continue
            if len(kept) == 1 or column.unit.lower() not in ("", "-", "#", "rn", "count", "counts"):
                continue
            placed = index < self.roles["t"][0] or not (column.text or self._options.wanted)
            if _NUMBERING.fullmatch(column.name.lower()):
                kept.remove(index)
            elif placed or len(cells) >= _COUNTED_ROWS:
                # Two readings may differ by one by chance.
                dropped = placed and len(cells) > 2
                fate = "and is left out as a counter" if dropped else "but is read as a sensor"
                self._layout.notes.append(
                    f"The {label(self._header, index).removeprefix('the ')} rises by one in each "
                    f"row, {fate}. Choose the sensors with columns={{'value': [...]}}."
                )
                if dropped:
                    kept.remove(index)
        return kept

    def _check_units(self) -> None:
        header, roles = self._header, self.roles
        axes = [roles[role][0] for role in "xyz" if role in roles]
        pairs = [(first, second) for first in axes for second in axes]
        sigma = roles.get("sigma")
        if sigma:
            pairs += [(value, sigma[k % len(sigma)]) for k, value in enumerate(roles["value"])]
        for first, second in pairs:
            one, other = (header[index].unit.strip("-") for index in (first, second))
            if one != other and ((one and other) or other == "%"):
                raise InputError(
                    f"{label(header, first)} is in {one or 'no stated unit'}, but "
                    f"{label(header, second)} is in {other}. Units are not converted."
                )


def _are_halves(cells: list[str]) -> bool:
    """Whether most of the cells say AM or PM. A logger's fault may stand in the others."""
    return 2 * sum(cell.upper() in ("AM", "PM") for cell in cells) > len(cells)
