"""A sheet of a workbook as lines of text, so that every layout can also be in one."""

import zipfile
from collections.abc import Iterator
from datetime import date, time, timedelta
from itertools import islice
from typing import Any, BinaryIO

from ...._errors import InputError
from ..arguments import Options
from ..cells import may_be_named_row
from ..numerals import is_number
from ..text import BLOCK_LINES, MAX_PREAMBLE, Text, check_size

_ZIP, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_REMEDY = "Save the table as xlsx, xls, ods or CSV, without a password."


def is_workbook(file: BinaryIO) -> bool:
    file.seek(0)
    return file.read(4) in (_ZIP, _XLS)


def sheet_as_text(file: BinaryIO, options: Options) -> tuple[str, Text]:
    """The name of the chosen sheet, and its rows. The index of column A is 0."""
    try:
        import python_calamine as calamine
    except ImportError:
        raise InputError(
            "This is a workbook (xlsx, xls, ods) or an archive. Workbooks need python-calamine: "
            'pip install "dolfinx-regls[workbook]". Or save the table as CSV.'
        ) from None
    try:
        if zipfile.is_zipfile(file):
            with zipfile.ZipFile(file) as archive:
                check_size(sum(part.file_size for part in archive.infolist()), "Unpacked, the file")
        file.seek(0)
        book = calamine.CalamineWorkbook.from_filelike(file)
        sheets = [s for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
        visible = [s.name for s in sheets if s.visible == calamine.SheetVisibleEnum.Visible]
        sheet = _chosen(book, visible, options.sheet)
        rows = sheet.to_python(skip_empty_area=False)
    except (calamine.CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"This is no workbook that can be read ({error}). {_REMEDY}") from None
    if sheet.end is None:
        raise InputError(f"The sheet {sheet.name!r} is empty.")
    if sheet.width == 1:
        # A text file that was opened with the wrong delimiter has whole lines in its cells.
        return sheet.name, Text(f"{_cell(row[-1], options.decimal)}\n" for row in rows)
    return sheet.name, Text(_pieces(iter(rows), options.decimal), "\t")


def _chosen(book: Any, visible: list[str], wanted: str | int | None) -> Any:
    names = book.sheet_names
    if wanted is None:
        filled = [sheet for sheet in map(book.get_sheet_by_name, visible) if sheet.end is not None]
        # A sheet of notes is no rival.
        filled = list(filter(_has_numbers, filled)) or filled
        if len(filled) == 1:
            return filled[0]
        if not filled:
            raise InputError("No visible sheet of the workbook has any cells.")
        raise InputError(
            f"The workbook has the sheets {[sheet.name for sheet in filled]}. Choose one, as in "
            f"sheet={filled[0].name!r}."
        )
    if wanted not in names and wanted not in range(len(names)):
        raise InputError(f"There is no sheet {wanted!r} among {names}, which count from 0.")
    return book.get_sheet_by_name(wanted if isinstance(wanted, str) else names[wanted])


def _has_numbers(sheet: Any) -> bool:
    rows = sheet.to_python(nrows=MAX_PREAMBLE)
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
