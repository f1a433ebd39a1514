"""Folders that are built once and shared by every process of a user."""

import os
from collections.abc import Callable
from pathlib import Path

from platformdirs import user_cache_dir

from .files import is_whole, whole_folder
from .progress import working

_LAYOUT = "v2"  # Change it whenever the content of a cached folder changes.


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
