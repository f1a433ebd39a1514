"""What the user is told during a call."""

import sys
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field

from mne.utils import logger


@dataclass
class Notes:
    """Logs assumptions and raises warnings, and keeps both for the result."""

    quiet: bool = False
    lines: list[str] = field(default_factory=list)

    def add(self, *lines: str) -> None:
        """Log what was assumed."""
        for line in lines:
            if line not in self.lines:
                logger.info(line)
                self.lines.append(line)

    def left_out(self, channel: str) -> bool:
        """Tell whether the user already knows that a channel was left out, and why."""
        lists = (line.rpartition(": ")[2] for line in self.lines if line.startswith("Left out, "))
        return any(channel in names.removesuffix(".").split(", ") for names in lists)

    def warn(self, line: str) -> None:
        """Warn, from the user's own line of code, of what may make the result wrong."""
        if line in self.lines:
            return
        self.lines.append(line)
        if not self.quiet:
            level, frame = 1, sys._getframe()
            while frame.f_back and frame.f_globals.get("__name__", "").startswith("mne_sparse."):
                level, frame = level + 1, frame.f_back
            warnings.warn(line, RuntimeWarning, stacklevel=level)


def listed(names: Iterable[str], most: int = 8) -> str:
    """Join names for a message, shortening a long list."""
    names = list(names)
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
