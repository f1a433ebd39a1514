"""Reading users' text files and tables, as people and spreadsheets save them."""

import io
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

_SPACES = r"\s+"
_DECIMAL_COMMAS = re.compile(r"\S+(\s+-?\d+(,\d+)?)+")


def read_text(path: Path) -> str:
    """Read a small text file as a Windows or Unix program saved it."""
    from bs4 import UnicodeDammit

    text = UnicodeDammit(path.read_bytes(), user_encodings=["utf-8", "cp1252"]).unicode_markup
    return unicodedata.normalize("NFKC", text or "").replace("\N{MINUS SIGN}", "-")


def read_rows(path: Path) -> list[tuple[int, list[str]]]:
    """Return the line number and cells of each row of a table that need not have a header."""
    lines = read_text(path).splitlines()
    return _split(lines, _delimiter([line for line in lines if re.search(r"\d", line)]), 1, path)


def read_columns(path: Path, required: str) -> "pd.DataFrame":
    """Return a table's cells as text, indexed by line. Its header is the line with ``required``.

    Columns are named in lower case, with underscores for spaces.
    """
    import pandas as pd

    lines = read_text(path).splitlines()
    words = required.replace("_", "[ _-]")
    pattern = re.compile(rf"""(^|[\t;|,])[ "']*{words}[ "']*($|[\t;|,])""", re.IGNORECASE)
    headers = [number for number, line in enumerate(lines) if pattern.search(line)]
    if not headers:
        raise ValueError(
            f"The first line of {path.name} must name its columns, {required!r} among them, "
            "separated by tabs. Correct the file."
        )
    start = max(headers, key=lambda number: len(re.findall(r"[\t;|,]+\s*\S", lines[number])))
    delimiter = _delimiter(lines[start : start + 1]).replace(_SPACES, "\t")
    (_, header), *rows = _split(lines[start:], delimiter, start + 1, path)
    header = [*map(column_name, header)]
    named = [column for column, name in enumerate(header) if name]
    if required not in header or len({header[column] for column in named}) < len(named):
        raise ValueError(
            f"Line {start + 1} of {path.name} must name its columns, once each and {required!r} "
            "among them. Correct the file."
        )
    for number, row in rows:
        if len(row) <= named[-1] or any(row[len(header) :]):
            raise ValueError(
                f"Line {number} of {path.name} has {len(row)} cells and its header "
                f"{len(header)}. Give each column a value or n/a, separated by tabs."
            )
    cells = [[row[column] for column in named] for _, row in rows]
    return pd.DataFrame(cells, [n for n, _ in rows], [header[c] for c in named], dtype=object)


def column_name(text: str) -> str:
    """Return a column's name as :func:`read_columns` spells it."""
    return re.sub(r"[\s-]+", "_", text.strip().lower())


def _delimiter(lines: list[str]) -> str:
    """Return what separates the cells in most of these lines."""
    lines = [line for line in lines if not _DECIMAL_COMMAS.fullmatch(line.strip()) or "\t" in line]
    common = (mark for mark in "\t;|," if 2 * sum(mark in line for line in lines) > len(lines) > 0)
    return next(common, _SPACES)


def _split(lines: list[str], delimiter: str, first: int, path: Path) -> list[tuple[int, list[str]]]:
    import pandas as pd

    lines = [line.replace("\0", "") for line in lines]
    if delimiter == _SPACES:
        lines, delimiter = [" ".join(line.split()) for line in lines], " "
    try:
        table = pd.read_csv(
            io.StringIO("\n".join(lines) + "\n"),
            sep=delimiter,
            names=range(1 + sum(sorted(line.count(delimiter) for line in lines)[-2:])),
            index_col=False,
            dtype=object,
            keep_default_na=False,
            skip_blank_lines=False,
            engine="python",
        )
    except ValueError as error:
        raise ValueError(f"{path.name} is not a table ({error}). Correct the file.") from error
    rows = []
    for row in table.to_numpy().tolist():
        cells = [cell for cell in row if isinstance(cell, str)]
        if any("\n" in cell and delimiter in cell for cell in cells):
            raise ValueError(f"Line {first} of {path.name} opens a quotation mark. Close it.")
        if any(stripped := [cell.strip().strip("'\"") for cell in cells]):
            rows.append((first, stripped))
        first += 1 + "".join(cells).count("\n")
    return rows


def parse_number(cell: str) -> float | None:
    """Read a number with a decimal point or comma. "n/a" is NaN, and other text None."""
    try:
        return float(cell.lower().replace("n/a", "nan").replace(",", ".").replace("_", " "))
    except ValueError:
        return None


def parse_column(cells: Sequence[str], are_whole: bool = False) -> list[float | None]:
    """Read numbers that may group their thousands, as the whole column shows. Empty is NaN."""

    def groups(mark: str) -> bool:
        marked = [cell for cell in cells if mark in cell]
        others = [cell for cell in cells if mark not in cell and re.search(r"\d{3}|\d[.,]\d", cell)]
        grouped = rf"-?[1-9]\d{{0,2}}(\{mark}\d{{3}})+((?!\{mark})[.,]\d+)?"
        is_plain = mark == " " or any(re.search(r"\d[., ]\d+[.,]\d", cell) for cell in marked)
        # 1.234 is a fraction unless the column has decimal commas; 1,234 if all numbers are so.
        is_told = any("," in cell for cell in others) if mark == "." else bool(others)
        is_grouped = all(re.fullmatch(grouped, cell) for cell in marked)
        return is_grouped and (are_whole or is_plain or is_told)

    marks = {ord(mark): None for mark in " ,." if groups(mark)}
    return [parse_number(cell.translate(marks) or "n/a") for cell in cells]
