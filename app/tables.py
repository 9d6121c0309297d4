"""Tables as spreadsheets save them: any separator, decimal commas, title rows and empty rows."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from .mistakes import InputError, Mistake
from .text import read_text

_SEPARATORS = ";\t,|"
_EXPONENT = r"(?:[eE][-+]?\d+)?"
_PLAIN = {
    mark: re.compile(rf"[-+]?(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}", re.ASCII) for mark in ".,"
}
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+(?:[{mark}]\d*)?", re.ASCII)
    for mark, other in (".,", ",.")
}
_UNIT = re.compile(
    r"-?|\[.*\]|\([^\d]*\)|(?:[cm]?m|in|ft|[kM]?N|[kMG]?Pa|[kp]si|kip|lb|kg)[²³]?|[cm]m[23]|N/mm[²2]"
)

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Table:
    """The rows below a header. Cells are trimmed text, and every row is as long as `columns`."""

    columns: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]
    lines: tuple[int, ...]  # of each row in the file
    decimal: str
    warnings: tuple[str, ...] = ()

    def value(self, cell: str) -> float | str:
        """The number in a cell; or its text, which may be a name or a formula."""
        number = _number(cell, self.decimal)
        return cell if number is None else number


def read_table(path: Path) -> Table:
    """Raises `InputError` where the file is no table, or where a number could be read in two ways."""
    text, warnings = read_text(path)
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    if declared:
        text = "\n" + text[declared.end() :]
    try:
        readings = {sign: _rows(text, sign) for sign in (declared[1] if declared else _SEPARATORS)}
    except csv.Error as error:
        raise InputError([Mistake(f"this is not a table: {error}", file=str(path))]) from None
    separator = max(readings, key=lambda sign: _fit(readings[sign]))
    rows = readings[separator]
    start = _header(rows)
    if start is None:
        message = "no table was found. It needs a row of column names, and rows below it."
        raise InputError([Mistake(message, file=str(path))])
    header = rows[start][1]
    body = [(line, cells) for line, cells in rows[start + 1 :] if cells != header]
    for line, cells in [*filter(_is_units, body[:1]), *filter(_is_total, body[1:][-1:])]:
        body.remove((line, cells))
        warnings.append(f"{path.name}:{line}: this row of units or totals was left out.")
    kept = [i for i, name in enumerate(header) if name]
    for line, cells in body:
        # A leading column with no name is the row index that data frames write.
        if stray := [cell for i, cell in enumerate(cells) if cell and i > kept[0] and i not in kept]:
            hint = " With decimal commas, separate the columns by semicolons." if separator == "," else ""
            raise InputError([Mistake(f"'{stray[0]}' is in no column.{hint}", file=str(path), line=line)])
    if twice := [name for name, count in Counter(header[i] for i in kept).items() if count > 1]:
        raise InputError(
            [Mistake(f"two columns are named '{twice[0]}'", file=str(path), line=rows[start][0])]
        )
    return Table(
        columns=tuple(header[i] for i in kept),
        rows=tuple(tuple(cells[i] if i < len(cells) else "" for i in kept) for _, cells in body),
        lines=tuple(line for line, _ in body),
        decimal=_decimal_mark(body, separator, path),
        warnings=tuple(warnings),
    )


def _rows(text: str, separator: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows = []
    for cells in reader:
        trimmed = [re.sub(r'^="(.*)"$|^\'(?=[-+\d])', r"\1", cell.strip()) for cell in cells]
        while trimmed and not trimmed[-1]:
            trimmed.pop()
        if trimmed and not trimmed[0].startswith(("# ", "```")):
            rows.append((reader.line_num, trimmed))
    return rows


def _fit(rows: list[Row]) -> int:
    """How many rows a separator splits. The header counts too, and it holds no decimal comma."""
    return sum(len(cells) > 1 for _, cells in rows)


def _header(rows: list[Row]) -> int | None:
    """The first row that is as wide as most rows are; narrower ones above it are titles."""
    widths = [sum(map(bool, cells)) for _, cells in rows]
    usual = Counter(width for width in widths if width > 1).most_common(1)
    if not usual:
        return None
    named = (i for i, (_, cells) in enumerate(rows[:-1]) if widths[i] > 1 and _is_header(cells))
    candidates = list(named)
    return next((i for i in candidates if widths[i] >= usual[0][0]), next(iter(candidates), None))


def _is_header(cells: list[str]) -> bool:
    return all(_number(cell, mark) is None for cell in cells for mark in ".,")


def _is_units(row: Row) -> bool:
    return all(_UNIT.fullmatch(cell) for cell in row[1])


def _is_total(row: Row) -> bool:
    return row[1][0].lower().rstrip(":") in ("total", "totals", "grand total", "sum", "summe", "average")


def _number(cell: str, mark: str) -> float | None:
    cell = re.sub("[０-９．]", lambda wide: chr(ord(wide[0]) - 0xFEE0), cell.replace("−", "-"))
    if _PLAIN[mark].fullmatch(cell):
        return float(cell.replace(mark, "."))
    if _GROUPED[mark].fullmatch(cell):
        return float(re.sub(rf"[^-\d{mark}]", "", cell).replace(mark, "."))
    return None


def _decimal_mark(body: list[Row], separator: str, path: Path) -> str:
    """The mark that the table's own numbers prove. 1,234 proves nothing: it may be a thousand or one."""
    proof: dict[str, tuple[int, str]] = {}
    doubtful: list[tuple[int, str]] = []
    for line, cells in body:
        for cell in cells:
            point, comma = _number(cell, "."), _number(cell, ",")
            if (point is None) != (comma is None):
                proof.setdefault("." if comma is None else ",", (line, cell))
            elif point != comma and ("," in cell or separator == ";"):
                doubtful.append((line, cell))
    if len(proof) == 2:
        line, cell = proof[","]
        message = f"'{cell}' has a decimal comma, but '{proof['.'][1]}' in line {proof['.'][0]} has a point"
        raise InputError([Mistake(f"{message}. Use one of them throughout.", file=str(path), line=line)])
    if doubtful and not proof:
        line, cell = doubtful[0]
        whole, decimal = re.sub("[.,]", "", cell), cell + "0"
        message = f"'{cell}' may have a decimal mark or a thousands mark. Write {decimal} or {whole}."
        raise InputError([Mistake(message, file=str(path), line=line)])
    return next(iter(proof), ".")
