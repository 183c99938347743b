"""One reader for CSV files as people and spreadsheets save them."""

import csv
import io
import re
import unicodedata
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

from pyomo_wdn.errors import InputError, InputWarning
from pyomo_wdn.io.numerals import decimal_marks, parse_numeral
from pyomo_wdn.io.text import FilePath, looks_garbled, read_text
from pyomo_wdn.network.units import unit_factor

_DELIMITERS = ",;\t|"
_ROWS_ABOVE_HEADER = 100
_REMARKS = {"", "note", "notes", "comment", "comments", "remark", "remarks", "description"}


@dataclass(frozen=True)
class Column:
    """A column to look for, under its name or one of its `aliases`.

    A heading may end in a unit. Brackets mark one; without them it must be among `units`.
    """

    name: str
    aliases: tuple[str, ...] = ()
    required: bool = True
    numeric: bool = False
    units: Collection[str] = ()


@dataclass
class Row:
    """The cells of one line, by column name. An empty cell and a missing column are both ""."""

    table: "Table"
    line: int
    cells: dict[str, str]

    def error(self, cause: str) -> InputError:
        return self.table.error(cause, self.line)

    def text(self, column: str) -> str:
        if not self.cells[column]:
            raise self.error(f"the {column} is missing")
        return self.cells[column]

    def number(self, column: str) -> float:
        text = self.text(column)
        try:
            return parse_numeral(text, self.table.decimal_mark, column)
        except InputError as error:
            raise self.error(str(error)) from None


class Table:
    """The rows of a CSV file below its header, which may follow a title.

    `units` holds the unit in the heading of each column found, or "". Other columns draw a
    warning, since one may be a misspelt optional column, unless `ignore_others` is set.
    """

    def __init__(
        self, path: FilePath, columns: Sequence[Column], ignore_others: bool = False
    ) -> None:
        self.path = path
        self.columns = columns
        text, encoding = read_text(path)
        self.header_line, header, delimiter = self._find_header(text)
        self.units: dict[str, str] = {}
        positions = self._locate(header, ignore_others)
        self.rows = list(self._rows(text, delimiter, header, positions))
        self.decimal_mark = self._find_decimal_mark(delimiter)
        self._warn_of_doubts(encoding)

    def error(self, cause: str, line: int | None = None) -> InputError:
        return InputError(f"{self.path}, line {line or self.header_line}: {cause}")

    def factor(self, column: str, units: Mapping[str, float], unit: str | None = None) -> float:
        """Return the SI value of the column's unit, or of `unit`. No unit means SI."""
        unit = self.units.get(column, "") if unit is None else unit
        try:
            return unit_factor(unit, units) if unit else 1.0
        except InputError as error:
            raise self.error(f"column {column}: {error}") from None

    def _records(self, text: str, delimiter: str, strict: bool) -> Iterator[tuple[int, list[str]]]:
        stream = io.StringIO(text, newline="")
        reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
        line = 1
        try:
            for record in reader:
                cells = [cell.strip().strip("\u200b\ufeff") for cell in record]
                if any(cells):
                    yield line, cells
                line = reader.line_num + 1
        except csv.Error as error:
            if strict:
                raise self.error(f"not readable as CSV: {error}", line) from None

    def _find_header(self, text: str) -> tuple[int, list[str], str]:
        required = {column.name for column in self.columns if column.required}
        candidates = []
        for delimiter in _DELIMITERS:
            for line, cells in islice(self._records(text, delimiter, False), _ROWS_ABOVE_HEADER):
                found = {match[0] for cell in cells if (match := self._match(cell))}
                rank = (required <= found, len(found), -line, len(cells))
                candidates.append((rank, line, cells, delimiter, found))
        if not candidates:
            raise InputError(f"{self.path}: the file is empty")
        _, line, cells, delimiter, found = max(candidates, key=lambda candidate: candidate[0])
        if not found or not required <= found:
            wanted = [c.name for c in self.columns if c.name in required - found]
            seen = ", ".join(cells)[:80]
            raise self.error(
                f"the header needs a column {' and '.join(wanted)}; found {seen!r}", line
            )
        return line, cells, delimiter

    def _match(self, heading: str) -> tuple[str, str] | None:
        """Return the column that a heading names, and its unit."""
        if len(heading) > 100:
            return None
        heading = " ".join(unicodedata.normalize("NFKC", heading).split())
        if bracketed := re.fullmatch(r"([^(\[]*)[(\[]([^)\]]*)[)\]]", heading):
            readings = [(bracketed[1], bracketed[2].strip())]
        else:
            cuts = re.finditer(r"[ _,/]+", heading)
            readings = [(heading, ""), *((heading[: c.start()], heading[c.end() :]) for c in cuts)]
        for name, unit in readings:
            for column in self.columns:
                if _letters(name) in map(_letters, (column.name, *column.aliases)) and (
                    bracketed or not unit or unit.lower() in column.units
                ):
                    return column.name, unit
        return None

    def _locate(self, header: list[str], ignore_others: bool) -> dict[str, int]:
        positions: dict[str, int] = {}
        others = []
        for position, heading in enumerate(header):
            match = self._match(heading)
            if match is None:
                if _letters(heading) not in _REMARKS:
                    others.append(repr(heading[:40]))
            elif match[0] in positions:
                first = header[positions[match[0]]]
                raise self.error(f"both {first!r} and {heading!r} give the {match[0]}; keep one")
            else:
                positions[match[0]] = position
                self.units[match[0]] = match[1]
        if others and not ignore_others:
            known = ", ".join(column.name for column in self.columns)
            message = (
                f"{self.path}: ignoring {', '.join(others[:10])}; the columns read are {known}"
            )
            warnings.warn(message, InputWarning, stacklevel=4)
        return positions

    def _rows(
        self, text: str, delimiter: str, header: list[str], positions: dict[str, int]
    ) -> Iterator[Row]:
        width = max(position for position, heading in enumerate(header) if heading) + 1
        for line, cells in self._records(text, delimiter, True):
            is_comment = cells[0].startswith(("# ", "```")) or (
                width > 1 and cells[0].startswith("#") and not any(cells[1:])
            )
            if line <= self.header_line or cells == header or is_comment:
                continue
            if any(cells[width:]):
                hint = "; a number with a comma needs quotes" if delimiter == "," else ""
                raise self.error(f"the row has more cells than the header has names{hint}", line)
            cells += [""] * (width - len(cells))
            named = dict.fromkeys((column.name for column in self.columns), "")
            named |= {name: cells[position] for name, position in positions.items()}
            if any("\n" in cell or "\r" in cell for cell in named.values()):
                raise self.error("a cell runs over several lines; is a quote left open?", line)
            yield Row(self, line, named)

    def _warn_of_doubts(self, encoding: str) -> None:
        if not self.rows:
            warnings.warn(f"{self.path}: the table has no rows", InputWarning, stacklevel=4)
        names = [column.name for column in self.columns if not column.numeric]
        for row in self.rows:
            for text in (row.cells[name] for name in names):
                if looks_garbled(text, encoding):
                    cause = f"{text[:40]!r} looks garbled as Windows-1252; save the file as UTF-8"
                    warnings.warn(str(row.error(cause)), InputWarning, stacklevel=4)
                    return

    def _find_decimal_mark(self, delimiter: str) -> str | None:
        """Return the decimal mark that the table's numbers show, or None if they leave it open."""
        shown: dict[str, str] = {}
        for row in self.rows:
            for text in (row.cells[column.name] for column in self.columns if column.numeric):
                if len(marks := decimal_marks(text)) == 1:
                    shown.setdefault(marks, f"{text} on line {row.line}")
                if len(shown) == 2:
                    raise row.error(
                        f"decimal points ({shown['.']}) and commas ({shown[',']}) are mixed"
                    )
        if shown:
            return next(iter(shown))
        # Semicolons come from locales where 1.234 may mean a thousand and more.
        has_comma = any(
            "," in row.cells[column.name]
            for row in self.rows
            for column in self.columns
            if column.numeric
        )
        return None if delimiter == ";" or has_comma else "."


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, name.casefold()))
