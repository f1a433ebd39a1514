"""Reading users' text files, and writing files whole or not at all."""

import csv
import os
import re
import tempfile
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def read_text(path: Path) -> str:
    """Read a small text file in whichever encoding a Windows or Unix program saved it."""
    content = path.read_bytes()
    utf16 = content[:2] in (b"\xff\xfe", b"\xfe\xff")
    try:
        text = content.decode("utf-16" if utf16 else "utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    return unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")


def split_cells(line: str) -> list[str]:
    """Split a row of a table at its tabs, semicolons, bars, commas or spaces."""
    delimiter = next((mark for mark in "\t;|" if mark in line.strip()), None)
    has_decimal_commas = re.fullmatch(r"\S+(\s+-?\d+(,\d+)?)+", line.strip())
    if delimiter is None and "," in line and not has_decimal_commas:
        delimiter = ","
    cells = next(csv.reader([line], delimiter=delimiter)) if delimiter else line.split()
    return [cell.strip().strip("'\"") for cell in cells]


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of ``path`` only if the block succeeds."""
    with tempfile.TemporaryDirectory(prefix=".mne-sparse-", dir=path.parent) as folder:
        partial = Path(folder, path.name)
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(path)
