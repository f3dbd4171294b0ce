"""Columns of numbers over time, from a CSV file as loggers and spreadsheets save it."""

import csv
import re
from array import array
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

from opecd.errors import InputError
from opecd.text import excerpt, read_text

TIME = "time_s"
# Six weeks at a row a second.
TRACE_BYTES_MAX = 64_000_000
LINES_ABOVE_HEADER_MAX = 50
LINE_CHARACTERS_MAX = 10_000
_DELIMITERS = ",;\t|"
_NUMBER = re.compile(r"\+?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eE][-+]?[0-9]{1,2})?")
# Digits grouped in thousands, in ways that cannot be mistaken for a decimal fraction.
_GROUPED = re.compile(r"[0-9]{1,3}(([ '’_\u00a0\u202f][0-9]{3})+([.,][0-9]+)?)")
_GROUPED_BY_COMMAS = re.compile(r"[0-9]{1,3}((,[0-9]{3})+\.[0-9]+|(,[0-9]{3}){2,})")
# A comment, a Markdown fence, or the rule under a Markdown table's header.
_NOT_A_ROW = re.compile(r"\s*(#|```|~~~|[-:| ]*---[-:| ]*$)")
IN_MILLISECONDS = "time_ms"
# Units that contradict the column names. "MB" with a capital B means bytes, not bits.
_OTHER_UNIT = re.compile(r"(?i:[kg]?b(it|yte)?s?(/s|ps)|min(ute)?s?|h(our)?s?)|MB(yte)?(/s|ps)")
# As seconds since 1970 this is the year 5138, and as milliseconds it is 1973.
_LATEST_S = 1e11
_COULD_BE_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")


def read_columns(path: Path, wanted: Sequence[str], signed: bool = False) -> list["array[float]"]:
    """Read the wanted columns. The first is the time, which must rise.

    With `signed`, the other columns may hold negative numbers.
    """
    lines = _lines(path)
    delimiter, header = _find_header(path, lines, wanted)
    names = _columns_of(header, wanted)
    positions = [header.index(name) for name in names]
    columns = [array("d") for _ in wanted]
    # For each decimal mark seen: an example, and whether it cannot be a thousands separator.
    marks: dict[str, tuple[str, bool]] = {}
    for number, line in lines:
        cells = _cells(line, delimiter)
        if not any(cells) or cells[0].startswith("#") or _NOT_A_ROW.match(line):
            continue
        if any(cells[len(header) :]) or len(cells) <= max(positions):
            raise InputError(
                f"{path}, line {number}: expected {len(header)} values, found {len(cells)}."
                + (_why_too_many(line) if delimiter == "," and len(cells) > len(header) else "")
            )
        if not columns[0] and _are_units(path, number, names, [cells[n] for n in positions]):
            continue
        for name, position, column in zip(names, positions, columns, strict=True):
            cell = _ungrouped(cells[position])
            if not cell and column and column is not columns[0]:
                column.append(column[-1])  # a logger writes a rate only when it has a new one
                continue
            digits = cell.removeprefix("-") if signed and column is not columns[0] else cell
            if not _NUMBER.fullmatch(digits) or (value := float(cell.replace(",", "."))) > 1e15:
                raise InputError(
                    f'{path}, line {number}: {name} is "{excerpt(cell, 40)}"; expected a number, 0 or more'
                )
            if name == TIME and value > _LATEST_S:
                raise InputError(
                    f"{path}, line {number}: {name} is {cell}, which is too large for seconds. "
                    f"If the times are in milliseconds, name the column {IN_MILLISECONDS}."
                )
            column.append(value / 1000 if name == IN_MILLISECONDS else value)
            mark = "," if "," in cell else "." if "." in cell else ""
            if mark and not marks.get(mark, ("", False))[1]:
                marks[mark] = (f'line {number}: "{cell}"', not _COULD_BE_THOUSANDS.fullmatch(cell))
        if len(times := columns[0]) > 1 and times[-1] <= times[-2]:
            # "1,000" after "999" needs the message about separators.
            _check_marks(path, marks, delimiter)
            raise InputError(
                f"{path}, line {number}: time_s must rise, but {times[-1]:g} follows {times[-2]:g}"
                + ". Remove thousands separators."
                * bool(_COULD_BE_THOUSANDS.fullmatch(cells[positions[0]]))
            )
    _check_marks(path, marks, delimiter)
    return columns


def _columns_of(header: list[str], wanted: Sequence[str]) -> Sequence[str]:
    in_milliseconds = IN_MILLISECONDS in header and TIME not in header
    return (IN_MILLISECONDS, *wanted[1:]) if in_milliseconds else wanted


def _are_units(path: Path, number: int, names: Sequence[str], cells: Sequence[str]) -> bool:
    """Whether this row lists units. Raises InputError if they are not the expected units."""
    if not any(cells) or any(re.search("[0-9]", cell) for cell in cells):
        return False
    for name, cell in zip(names, cells, strict=True):
        unit = cell.strip("[]() ")
        if _OTHER_UNIT.fullmatch(unit) or (unit == "ms" and name == TIME):
            raise InputError(
                f'{path}, line {number}: {name} is given in "{unit}". '
                "Convert the times to seconds, and the rates to Mbit/s."
            )
    return True


def _ungrouped(cell: str) -> str:
    if _GROUPED_BY_COMMAS.fullmatch(cell):
        return cell.replace(",", "")
    return re.sub("[^0-9.,]", "", cell) if _GROUPED.fullmatch(cell) else cell


def _why_too_many(line: str) -> str:
    if re.search(r"(^|,)[1-9][0-9]{0,2},[0-9]{3}(?![0-9])", line):
        return " Remove thousands separators; with decimal commas, separate columns by semicolons."
    return " With decimal commas, separate the columns by semicolons."


def _check_marks(path: Path, marks: dict[str, tuple[str, bool]], delimiter: str) -> None:
    if len(marks) == 2:
        places = " and ".join(place for place, _ in marks.values())
        raise InputError(
            f"{path}: both . and , stand in numbers ({places}). Remove thousands separators."
        )
    for mark, (place, is_surely_decimal) in marks.items():
        # In a comma-separated file, a point is always the decimal mark.
        if not is_surely_decimal and (mark, delimiter) != (".", ","):
            raise InputError(
                f"{path}, {place} could have a decimal mark or a thousands separator. "
                "Remove thousands separators, or write other than three decimals."
            )


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    text = read_text(path, TRACE_BYTES_MAX)
    for number, line in enumerate(re.finditer(r"^.*$", text, re.MULTILINE), 1):
        if line.end() - line.start() > LINE_CHARACTERS_MAX or "\0" in line[0]:
            raise InputError(f"{path}, line {number}: not a line of CSV")
        yield number, line[0]


def _find_header(
    path: Path, lines: Iterator[tuple[int, str]], wanted: Sequence[str]
) -> tuple[str, list[str]]:
    for number, line in islice(lines, LINES_ABOVE_HEADER_MAX):
        for delimiter in _DELIMITERS:
            names = [
                "_".join(re.findall("[a-z0-9]+", cell.casefold()))
                for cell in _cells(line, delimiter)
            ]
            missing = [name for name in _columns_of(names, wanted) if names.count(name) != 1]
            if not missing:
                return delimiter, names
            if len(missing) == 1 and len(names) > 1:
                raise InputError(
                    f"{path}, line {number}: expected exactly one column named {missing[0]}"
                )
    raise InputError(f"{path}: found no header line with the columns {', '.join(wanted)}")


def _cells(line: str, delimiter: str) -> list[str]:
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]
