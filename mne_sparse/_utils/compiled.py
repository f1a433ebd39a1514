"""Numba's functions, with their machine code in the package's one cache.

Numba's own cache needs a writable package or home folder, has no lock, and trusts a file that was
cut short. Here a child process compiles, so that Ctrl-C can end it at once.
"""

import hashlib
import inspect
import logging
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from functools import partial, update_wrapper
from pathlib import Path
from typing import Any

import numba

from .files import cached_folder

_CHILD = "import pickle, sys; pickle.load(sys.stdin.buffer)()"
_LOCK = threading.Lock()  # Numba's cache folder is a setting of the whole process.


def cached_njit(notice: str = "", **options: Any) -> Callable[[Callable[..., Any]], "Compiled"]:
    """Decorate a module's function as ``numba.njit`` does. ``notice`` tells why compiling is slow.

    It is compiled anew when any module in its folder has changed.
    """
    return partial(Compiled, notice=notice, options=options)


class Compiled:
    """A function that is compiled for the types of its arguments, once for all processes."""

    def __init__(self, function: Callable[..., Any], notice: str, options: dict[str, Any]) -> None:
        update_wrapper(self, function)
        self._function, self._notice, self._options = function, notice, options
        self._loaded: dict[Any, Callable[..., Any]] = {}
        # Read now: these are the modules that this process has imported.
        folder = Path(inspect.getfile(function)).absolute().parent
        self._sources = [folder, *map(Path.read_bytes, sorted(folder.glob("*.py")))]

    def __reduce__(self) -> str:
        return self._function.__qualname__

    def __call__(self, *arguments: Any) -> Any:
        return self.specialised(*arguments)(*arguments)

    def specialised(self, *arguments: Any) -> Callable[..., Any]:
        """Return the machine code for such arguments. Get it before starting any threads."""
        signature = tuple(map(numba.typeof, arguments))
        if signature not in self._loaded:
            dispatcher: Any = numba.njit(self._function)
            processor = dispatcher.targetctx.codegen().magic_tuple()
            parts = self._sources, signature, processor, numba.__version__, sys.version
            key = hashlib.sha256(ascii(parts).encode()).hexdigest()[:16]
            name = f"compiled-{self._function.__name__}-{key}"
            folder = cached_folder(name, partial(self._build, signature), "the compiled code")
            with tempfile.TemporaryDirectory() as copy:  # Numba reads only where it can write.
                for file in folder.rglob("*.nb?"):
                    (target := Path(copy, file.relative_to(folder))).parent.mkdir(exist_ok=True)
                    shutil.copyfile(file, target)
                self._loaded[signature] = self.compile(signature, copy)
        return self._loaded[signature]

    def compile(self, signature: tuple[Any, ...], folder: str) -> Callable[..., Any]:
        """Load the machine code from a folder, or make it and save it there."""
        config: Any = numba.config
        with _LOCK:
            before, config.CACHE_DIR = config.CACHE_DIR, folder
            try:
                return numba.njit([signature], cache=True, **self._options)(self._function)
            finally:
                config.CACHE_DIR = before

    def _build(self, signature: tuple[Any, ...], folder: Path) -> None:
        if self._notice:
            logging.getLogger("mne").warning(self._notice)
        child = subprocess.run(
            [sys.executable, "-P", "-c", _CHILD],
            input=pickle.dumps(partial(self.compile, signature, str(folder))),
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            capture_output=True,
        )
        if child.returncode:
            raise RuntimeError(
                f"Compiling {self._function.__name__} ended with status {child.returncode}. Check "
                f"the free memory and disk space.\n{child.stderr.decode(errors='replace')}"
            )
