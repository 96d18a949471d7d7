"""A fast path through `numpy.loadtxt`, for blocks in which a check of every row would find nothing.

It gives up at any doubt, and the block is then read row by row.
"""

import re
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from .._mpi.collective import Array
from .layout import Request, TableLayout
from .numerals import tidy
from .summaries import has_summary

_COMMENT = re.compile(r"\n\s*[#%]")
_SWAPPED = str.maketrans(".,", ",.")
_GAPS = ("NA", "N/A", "#N/A", "null")


class QuickReader:
    """Reads rows of `length` cells.

    Args:
        labels: The columns that could call a row a summary.
    """

    def __init__(
        self, layout: TableLayout, request: Request, length: int, labels: list[int]
    ) -> None:
        numbers, texts = request.numbers + request.lenient, request.words + request.stamps
        self._delimiter, self._anchor = layout.delimiter, request.anchor
        self._numbers, self._texts = [f"f{index}" for index in numbers], texts
        self._labels = [i for i in labels if i < length and i not in (request.anchor, *numbers)]
        self._spare = range(len(layout.header), length)
        self._possible = max(numbers + texts) < length and not set(numbers) & set(texts)
        # Every cell gets a field, so that NumPy checks the length of each row.
        kinds = dict.fromkeys(range(length), "U1") | dict.fromkeys(self._labels + texts, "O")
        kinds |= dict.fromkeys(numbers, "f8")
        self._dtype = np.dtype([(f"f{index}", kind) for index, kind in kinds.items()])

    def read(self, lines: list[str], mark: str | None) -> tuple[Array, dict[int, list[str]]] | None:
        """The numbers and the texts, or None. `mark` is the decimal one, if that is settled."""
        text = "\n".join(lines)
        if not self._possible or not self._is_plain(text, mark):
            return None
        if mark == ",":
            # A point in a number becomes a comma, which NumPy refuses.
            text = text.translate(_SWAPPED)
            lines = text.split("\n")
        quoted = '"' in text
        table = self._load(lines, quoted)
        filled = table is None and self._delimiter != " " and not (quoted and self._texts)
        if filled:
            table = self._load(self._without_gaps(text).split("\n"), quoted)
        if table is None or any((table[f"f{index}"] != "").any() for index in self._spare):
            return None
        numbers = np.column_stack([table[field] for field in self._numbers])
        if np.isinf(numbers).any():
            return None

        def cells(index: int) -> list[str]:
            found: list[str] = table[f"f{index}"].tolist()
            return "\n".join(found).translate(_SWAPPED).split("\n") if mark == "," else found

        texts = {i: list(map(str.strip if text.isascii() else tidy, cells(i))) for i in self._texts}
        # The first decimal point in a number has to be noted.
        if mark is None and "." in text:
            worded = {*self._texts, *self._labels}
            if text.count(".") != sum("".join(cells(index)).count(".") for index in worded):
                return None
        if filled and any("nan" in column for column in texts.values()):
            return None
        if self._anchor in texts:
            # Each must begin with a digit.
            if not "0" <= min(texts[self._anchor]) <= max(texts[self._anchor]) < ":":
                return None
        elif np.isnan(table[f"f{self._anchor}"]).any():
            return None
        if any(has_summary(cells(index)) for index in self._labels):
            return None
        return numbers, texts

    def _is_plain(self, text: str, mark: str | None) -> bool:
        """Whether NumPy splits the lines as we do."""
        if mark == self._delimiter or not self._delimiter.isascii():
            return False
        if ("#" in text or "%" in text) and _COMMENT.search("\n" + text):
            return False
        if self._delimiter == " ":
            return text.isascii() and '"' not in text and "#" not in text
        return '"' not in text or ' "' not in text

    def _load(self, lines: list[str], quoted: bool) -> NDArray[np.void] | None:
        if not lines[0].strip():
            return None
        try:
            table = np.loadtxt(
                # One more line shows a quote that the last one leaves open.
                [*lines, lines[0]],
                dtype=self._dtype,
                delimiter=None if self._delimiter == " " else self._delimiter,
                comments=None,
                quotechar='"' if quoted else None,
                ndmin=1,
            )
        except ValueError:
            return None
        # Empty lines and quotes over several lines would shift the line numbers.
        return table[:-1] if len(table) == len(lines) + 1 else None

    def _without_gaps(self, text: str) -> str:
        between = self._delimiter
        text = "\n" + text + "\n"
        # Twice between delimiters, because neighbouring gaps share one.
        borders = [(between, between), (between, between), (between, "\n"), ("\n", between)]
        for gap in _GAPS:
            for before, after in borders if gap[0] in text and gap in text else ():
                text = text.replace(before + gap + after, before + after)
        data = text.encode()
        signs = np.frombuffer(data, np.uint8)
        ends = (signs == ord(between)) | (signs == ord("\n"))
        cuts = [1, *(1 + np.flatnonzero(ends[:-1] & ends[1:])).tolist(), -1]
        return b"nan".join(data[start:end] for start, end in pairwise(cuts)).decode()
