"""Writing files and folders whole or not at all, and the cache that is made of such folders."""

import errno
import glob
import json
import os
import re
import secrets
import shutil
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from platformdirs import user_cache_dir

from .progress import working

if TYPE_CHECKING:
    import pandas as pd

MANIFEST = "manifest.json"

_LAYOUT = "v2"  # Change it whenever the content of a cached folder changes.


class WriteError(OSError):
    """A file could not be written, as on a full disk."""


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write into one line that names the file and the remedy."""
    try:
        yield
    except WriteError:
        raise
    except OSError as error:
        remedy = "Check the path, or write elsewhere."
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            remedy = "Free some space, or write elsewhere."
        elif isinstance(error, PermissionError):  # also Windows' answer for a file that is open
            remedy = "Close it if another program has it open, or else check its permissions."
        raise WriteError(f"Cannot write {path}: {error.strerror or error}. {remedy}") from error


@contextmanager
def scratch_folder(parent: Path, prefix: str = ".mne-sparse-") -> Iterator[Path]:
    """Yield a new folder, and remove it afterwards.

    What is made in ``tempfile``'s folders stays private to its owner on Windows, also once moved.
    """
    folder = parent / f"{prefix}{secrets.token_hex(4)}"
    folder.mkdir()
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of ``path`` only if the block succeeds."""
    with writing(path), scratch_folder(path.parent) as folder:
        partial = folder / path.name
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(path)


@contextmanager
def whole_folder(folder: Path) -> Iterator[Path]:
    """Yield a folder to fill, which becomes ``folder``, with checksums, if the block succeeds."""
    prefix = f"{folder.name}.partial-"
    for abandoned in folder.parent.glob(f"{glob.escape(prefix)}*"):
        shutil.rmtree(abandoned, ignore_errors=True)
    with writing(folder):
        folder.parent.mkdir(parents=True, exist_ok=True)
        with scratch_folder(folder.parent, prefix) as scratch:
            (new := scratch / "new").mkdir()
            yield new
            files = [path for path in new.rglob("*") if path.is_file()]
            sums = {path.relative_to(new).as_posix(): _checksum(path) for path in files}
            (new / MANIFEST).write_text(json.dumps(sums), "utf-8")
            if folder.exists():
                folder.rename(scratch / "damaged")
            new.rename(folder)


def is_whole(folder: Path) -> bool:
    """Tell whether a folder is still as :func:`whole_folder` left it."""
    try:
        sums = json.loads((folder / MANIFEST).read_text("utf-8"))
        return all(_checksum(folder / name) == value for name, value in sums.items())
    except (OSError, ValueError, AttributeError):
        return False


def _checksum(path: Path) -> int:
    status = path.stat()
    # On Windows, st_ctime is the time of creation.
    version = status.st_ino, status.st_size, status.st_ctime_ns, status.st_mtime_ns
    return _read_checksum(path.absolute(), version)


@lru_cache(maxsize=256)
def _read_checksum(path: Path, version: tuple[int, ...]) -> int:
    """Read a file once in a process, and again whenever it has been written to."""
    value = 0
    with path.open("rb") as file:
        while block := file.read(2**20):
            value = zlib.crc32(block, value)
    return value


def write_table(table: "pd.DataFrame", path: Path, **options: Any) -> None:
    """Write a table as CSV, so that no spreadsheet will run its text as a formula."""

    def inert(value: Any) -> Any:
        risky = isinstance(value, str) and re.match(r"\s*[=+@-]|[\t\r]", value)
        return f"'{value}" if risky else value

    cells = {name: table[name].map(inert) for name in table.select_dtypes(exclude="number")}
    text = table.assign(**cells).to_csv(index=False, float_format="%.6g", **options)
    # Excel takes a file for UTF-8 only if it has a byte order mark, which pandas and R skip.
    encoding = "utf-8" if text.isascii() or path.suffix == ".tsv" else "utf-8-sig"
    with replacing(path) as partial:
        partial.write_bytes(text.encode(encoding, "backslashreplace"))


def cached_folder(name: str, build: Callable[[Path], None], what: str = "the template") -> Path:
    """Return a folder of the cache, after ``build`` has filled it if it is missing or damaged.

    The folder appears whole or not at all. Of several processes, one builds and the others wait.
    """
    root = Path(os.environ.get("MNE_SPARSE_CACHE") or user_cache_dir("mne_sparse", appauthor=False))
    folder = root.expanduser().absolute() / _LAYOUT / name
    if is_whole(folder):
        return folder
    from filelock import FileLock

    lock = FileLock(folder.with_name(f"{name}.lock"))
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with working(f"waiting for another process to build {what}"):
            lock.acquire()
    except OSError as error:
        raise OSError(
            f"Cannot write {what} to {root} ({error.strerror}). Set the environment "
            "variable MNE_SPARSE_CACHE to a folder that you can write to."
        ) from error
    try:
        if not is_whole(folder):
            with whole_folder(folder) as new, working(f"building {what}"):
                build(new)
    finally:
        lock.release()
    return folder
