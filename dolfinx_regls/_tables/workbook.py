"""A sheet of a workbook as lines of text, so that every layout can also be in one.

The cells come from python-calamine; or, for xlsx alone, from openpyxl, which Debian has.
"""

import importlib
import inspect
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import date, time, timedelta
from functools import partial
from itertools import islice
from typing import Any, BinaryIO, NamedTuple

from .._errors import InputError
from .arguments import ReadOptions
from .numerals import is_number
from .text import BLOCK_LINES, MAX_PREAMBLE, Text, check_size, may_be_named_row

_EXTRA = 'pip install "dolfinx-regls[workbook]"'
_REMEDY = "Save the table as xlsx, xls, ods or CSV, without a password."

_ZIP, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


class Sheet(NamedTuple):
    """A sheet, whose `rows(n)` gives n rows or all from A1 on. Empty cells and errors are ""."""

    name: str
    visible: bool
    rows: Callable[[int | None], list[list[Any]]]


@contextmanager
def sheets_of(file: BinaryIO) -> Iterator[list[Sheet]]:
    """The sheets of a workbook, which can be read within the block."""
    calamine = _optional("python_calamine")
    openpyxl = None if calamine else _optional("openpyxl")
    failures: Any = (zipfile.BadZipFile, calamine.CalamineError) if calamine else Exception
    try:
        parts = []
        if zipfile.is_zipfile(file):
            with zipfile.ZipFile(file) as archive:
                check_size(sum(part.file_size for part in archive.infolist()), "Unpacked, the file")
                parts = archive.namelist()
        file.seek(0)
        if calamine:
            yield _by_calamine(calamine, file)
        elif openpyxl and "xl/workbook.xml" in parts:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it lacks
                yield _by_openpyxl(openpyxl, file)
        else:
            raise InputError(
                "This is a workbook (xlsx, xls, ods) or an archive. Workbooks need "
                f"python-calamine: {_EXTRA}. Or save the table as CSV."
            )
    except InputError:
        raise
    except failures as error:  # openpyxl has no class of errors of its own
        raise InputError(f"This is no workbook that can be read ({error}). {_REMEDY}") from None


def _optional(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        return None


def _by_calamine(calamine: Any, file: BinaryIO) -> list[Sheet]:
    book = calamine.CalamineWorkbook.from_filelike(file)
    # We need no merged ranges. The releases that can skip them warn unless they are told which.
    known = inspect.signature(book.get_sheet_by_name).parameters
    options = {"load_merged_cells": False} if "load_merged_cells" in known else {}

    def rows(name: str, count: int | None) -> list[list[Any]]:
        sheet = book.get_sheet_by_name(name, **options)
        return [] if sheet.end is None else sheet.to_python(skip_empty_area=False, nrows=count)

    return [
        Sheet(s.name, s.visible == calamine.SheetVisibleEnum.Visible, partial(rows, s.name))
        for s in book.sheets_metadata
        if s.typ == calamine.SheetTypeEnum.WorkSheet
    ]


def _by_openpyxl(openpyxl: Any, file: BinaryIO) -> list[Sheet]:
    def value_of(cell: Any) -> Any:
        if cell.value is None or cell.data_type == "e":
            return ""
        return float(cell.value) if type(cell.value) is int else cell.value

    def rows(sheet: Any, count: int | None) -> list[list[Any]]:
        sheet.reset_dimensions()  # some programs state them wrongly
        found = [list(map(value_of, row)) for row in sheet.iter_rows(max_row=count)]
        for row in found:
            while row and row[-1] == "":
                row.pop()
        width = max(map(len, found), default=0)
        return [row + [""] * (width - len(row)) for row in found] if width else []

    book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    return [Sheet(s.title, s.sheet_state == "visible", partial(rows, s)) for s in book.worksheets]


def is_workbook(file: BinaryIO) -> bool:
    file.seek(0)
    return file.read(4) in (_ZIP, _XLS)


def sheet_as_text(file: BinaryIO, options: ReadOptions) -> tuple[str, Text]:
    """The name of the chosen sheet, and its rows. The index of column A is 0."""
    with sheets_of(file) as sheets:
        sheet = _only_table(sheets) if options.sheet is None else _named(sheets, options.sheet)
        rows = sheet.rows(None)
    if not rows:
        raise InputError(f"The sheet {sheet.name!r} is empty.")
    if sum(any(row[column] != "" for row in rows) for column in range(len(rows[0]))) == 1:
        # A text file that was opened with the wrong delimiter has whole lines in its cells.
        return sheet.name, Text(f"{_cell(row[-1], options.decimal)}\n" for row in rows)
    return sheet.name, Text(_pieces(iter(rows), options.decimal), "\t")


def _only_table(sheets: list[Sheet]) -> Sheet:
    tops = {sheet: rows for sheet in sheets if sheet.visible and (rows := sheet.rows(MAX_PREAMBLE))}
    # A sheet of notes is no rival.
    filled = [sheet for sheet, rows in tops.items() if _has_numbers(rows)] or list(tops)
    if len(filled) == 1:
        return filled[0]
    if not filled:
        raise InputError("No visible sheet of the workbook has any cells.")
    raise InputError(
        f"The workbook has the sheets {[sheet.name for sheet in filled]}. Choose one, as in "
        f"sheet={filled[0].name!r}."
    )


def _named(sheets: list[Sheet], wanted: str | int) -> Sheet:
    names = [sheet.name for sheet in sheets]
    if wanted not in names and wanted not in range(len(names)):
        raise InputError(f"There is no sheet {wanted!r} among {names}, which count from 0.")
    return sheets[names.index(wanted) if isinstance(wanted, str) else wanted]


def _has_numbers(rows: list[list[Any]]) -> bool:
    return any(is_number(str(cell)) for row in rows for cell in row)


def _pieces(rows: Iterator[list[Any]], mark: str | None) -> Iterator[str]:
    while batch := list(islice(rows, BLOCK_LINES)):
        yield "".join(_line(row, mark) for row in batch)


def _line(row: list[Any], mark: str | None) -> str:
    cells = [_cell(value, mark) for value in row]
    # In a sheet, a name such as #A1 beside numbers is no comment.
    named = may_be_named_row(cells[0]) and any(isinstance(value, int | float) for value in row)
    for index, cell in enumerate(cells):
        if '"' in cell or (named and index == 0):
            cells[index] = '"' + cell.replace('"', '""') + '"'
    return "\t".join(cells) + "\n"


def _cell(value: Any, mark: str | None) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0").replace(".", mark or ".")
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.days * 86400 + value.seconds, 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}.{value.microseconds:06}"
    return " ".join(str(value).replace("\t", " ").splitlines())
