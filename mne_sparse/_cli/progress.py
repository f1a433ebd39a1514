"""Showing that a command is at work."""

import os
import sys
import threading
import time

_PATIENCE = 5.0  # seconds of silence


class Progress:
    """Prints lines, and between them a sign of life."""

    def __init__(self) -> None:
        self._start = self._last = time.monotonic()
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._beat, daemon=True)

    def say(self, line: str) -> None:
        """Print a line at once."""
        self._last = time.monotonic()
        try:
            print(f"{line}\n", end="", flush=True)
        except BrokenPipeError:  # Its reader, such as head, has gone. The results are still wanted.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

    def _beat(self) -> None:
        while not self._stop.wait(_PATIENCE / 10):
            if time.monotonic() - self._last > _PATIENCE:
                self.say(f"  ... working ({time.monotonic() - self._start:.0f} s)")

    def __enter__(self) -> "Progress":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()
