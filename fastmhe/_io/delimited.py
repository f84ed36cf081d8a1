"""Delimited text, as loggers and spreadsheets write and read it."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from fastmhe._io import cells, columns
from fastmhe._io.cells import Column

_DELIMITERS = ";,\t| "
_HEADER_SEARCH_ROWS = 200
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_BINARY_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")


@dataclass(frozen=True)
class Table:
    labels: list[str]
    rows: list[list[str]]
    lines: list[int]
    delimiter: str

    def column(self, i: int) -> Column:
        return Column(self.labels[i], [row[i] for row in self.rows], self.lines)

    def without_dashes(self) -> "Table":
        """Without a first row of dashes and blanks, which may say that no column has a unit."""
        if self.rows and not "".join(self.rows[0]).strip("-–—"):
            return replace(self, rows=self.rows[1:], lines=self.lines[1:])
        return self


def _decode_line(line: bytes) -> str:
    """One stray byte in a note must not garble the names in a UTF-8 header."""
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("cp1252", "replace")


def decode(content: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether letters beyond ASCII may be wrong. Digits are right in any case."""
    if content.startswith(_BINARY_STARTS):
        raise ValueError("it is a workbook or an archive. Save or unpack it as CSV.")
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    start = content[:200]
    if not (encoding or marked) and 4 * start.count(0) > len(start):
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text, guessed = content.decode(marked or encoding or "utf-8"), False
    except LookupError:
        raise ValueError(f"the encoding {encoding!r} is unknown. Try 'cp1252'.") from None
    except UnicodeDecodeError as error:
        if marked or encoding:
            raise ValueError(f"it is not {marked or encoding}: {error}.") from None
        text, guessed = "".join(map(_decode_line, content.splitlines(keepends=True))), True
    text = text.rstrip("\x1a").replace("\ufeff", "")
    text = text.replace("−", "-").replace("－", "-").replace("．", ".")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"line {line} holds a zero byte, so the file is damaged or is not text.")
    return text, guessed


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not blank, each with its line number."""
    lines: Any = io.StringIO(text, newline=None)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip().removeprefix("# ") for line in lines)
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for row in reader:
            if any(stripped := [cell.strip() for cell in row]):
                yield line, stripped
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line} cannot be read ({error}). Is a quote left open?") from None


def _labels(row: list[str]) -> list[str]:
    """numpy.savetxt writes its header as a comment."""
    return [re.sub(r"^#\s*(?=\w)", "", row[0]), *row[1:]]


def _find_header(text: str, names: Sequence[str]) -> tuple[str, int, list[str]]:
    """The delimiter and the line that show most of `names`, or else the widest row of words."""
    best: tuple[Any, ...] | None = None
    for delimiter in _DELIMITERS:
        head = list(itertools.islice(_rows(text, delimiter), _HEADER_SEARCH_ROWS))
        for (line, row), (_, following) in zip(head, [*head[1:], (0, [])], strict=False):
            labels = _labels(row)
            if not any(label[:1].isalpha() or label in names for label in labels):
                continue
            found = len(columns.present(names, labels))
            words = sum(bool(label) and not cells.is_number(label) for label in labels)
            # Spaces are also found inside labels and titles, so they come last.
            over_data = any(cell[:1].isdigit() or cells.is_number(cell) for cell in following)
            fitting = over_data and len(following) == len(row)
            # A row of units lies over data too, but has no name for the time.
            in_words = len(following) == len(row) > 1 and _holds_units(row)
            timed = in_words and any(map(columns.names_time, labels))
            score = (found, timed, fitting and (words > 1 or found > 0), delimiter != " ", words)
            if best is None or score > best[0]:
                best = (score, delimiter, line, labels)
    if best is None:
        raise ValueError(f"it has no header. Add a line that names its columns: {list(names)}.")
    return best[1:]


def split(text: str, names: Sequence[str]) -> Table:
    """The table under the header that has the columns `names`."""
    if not text.strip():
        raise ValueError("it is empty.")
    delimiter, header_line, labels = _find_header(text, names)
    rows: list[list[str]] = []
    lines, width, short, under_header = [], len(labels), False, False
    for line, row in _rows(text, delimiter):
        is_comment = row[0].startswith("#") and not _is_spreadsheet_error(row)
        if line <= header_line or is_comment or row == labels:
            under_header = under_header or line == header_line or row == labels
            continue
        if under_header and _holds_units(row):
            continue
        repeats_dashes = under_header and rows[:1] == [row] and not any(map(cells.is_number, row))
        under_header = False
        if repeats_dashes:
            continue
        short = len(row) < width
        if any(row[width:]) or (short and delimiter == " "):
            raise ValueError(
                f"line {line} has {len(row)} cells, but the header on line {header_line} has "
                f"{width}." + " With decimal commas, separate them by ';'." * (delimiter == ",")
            )
        rows.append(row + [""] * (width - len(row)))
        lines.append(line)
    if short and not text.endswith(("\n", "\r")):
        raise ValueError(f"line {lines[-1]} is cut off. Complete or remove it.")
    return Table(labels, rows, lines, delimiter)


def _is_spreadsheet_error(row: list[str]) -> bool:
    """#DIV/0!, #N/A, and the ##### of a narrow column stand for a value, and start no comment."""
    return bool(re.fullmatch(r"#[A-Z/0]+[!?]|#N/?[AV]" + "|#+" * any(row[1:]), row[0]))


def _holds_units(row: list[str]) -> bool:
    is_data = (cell[:1].isdigit() and "/" not in cell[:2] or cells.is_number(cell) for cell in row)
    is_marked = len(row) > 1 or row[0][0] in "(["
    return is_marked and not any(is_data) and not all(map(cells.is_missing, row))


def _as_text(label: str) -> str:
    """A spreadsheet would take these for a formula, a number or a date."""
    return f"'{label}" if re.match(r"\s*[=+\-@\d]|[\t\r]", label) else label


def to_csv(table: Mapping[str, Sequence[Any]]) -> str:
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(map(_as_text, table))
    writer.writerows(zip(*table.values(), strict=True))
    return out.getvalue()
