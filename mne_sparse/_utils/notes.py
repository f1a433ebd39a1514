"""What the user is told during a call."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from mne.utils import logger, use_log_level, warn

#: What a warning ends with: in a study, the subject at hand. Filters match its beginning.
WHOSE = ContextVar("whose", default="")
# What a caller has already told the user, and with which the notes of a call begin.
_EARLIER = ContextVar[tuple["Note", ...]]("earlier", default=())


@dataclass(frozen=True)
class Note:
    """A sentence, whether it warns, and the channels whose absence it explains."""

    text: str
    is_warning: bool = False
    left_out: tuple[str, ...] = ()


@dataclass
class Notes:
    """Logs assumptions and raises warnings, and keeps both for the result."""

    quiet: bool = False
    entries: list[Note] = field(default_factory=list)

    @classmethod
    def for_call(cls, verbose: object) -> "Notes":
        """Return notes that are silent if the caller's own log level asks for that."""
        quiet = verbose is not None and logger.level > logging.WARNING
        return cls(quiet, list(_EARLIER.get()))

    @contextmanager
    def passed_on(self) -> Iterator[None]:
        """Let the calls in a block begin with these notes, such as how their data were read."""
        before = _EARLIER.set(tuple(self.entries))
        try:
            yield
        finally:
            _EARLIER.reset(before)

    def copy(self) -> "Notes":
        """Return notes that go on from these, for one of several results."""
        return Notes(self.quiet, list(self.entries))

    @property
    def lines(self) -> list[str]:
        """Every sentence, in order."""
        return [note.text for note in self.entries]

    def add(self, *lines: str) -> None:
        """Log what was assumed."""
        self.tell(*map(Note, lines))

    def warn(self, line: str) -> None:
        """Warn of what may make the result wrong."""
        self.tell(Note(line, is_warning=True))

    def tell(self, *notes: Note) -> None:
        """Log each new note, or warn of it from the user's own line of code."""
        for note in notes:
            if note.text in self.lines:
                continue
            self.entries.append(note)
            if not note.is_warning:
                logger.info(note.text)
            elif not self.quiet:
                with use_log_level("warning"):  # Only the call's own ``verbose`` silences it.
                    text = note.text + WHOSE.get()
                    warn(text, module="mne_sparse", ignore_namespaces=("mne", "mne_sparse"))

    def inherit(self, notes: Iterable[Note]) -> None:
        """Keep notes that the user has already been told."""
        self.entries += [note for note in notes if note.text not in self.lines]

    def left_out(self, channel: str) -> bool:
        """Tell whether the user already knows that a channel was left out, and why."""
        return any(channel in note.left_out for note in self.entries)


def listed(names: Iterable[str], most: int = 8) -> str:
    """Join names for a message, shortening a long list."""
    names = list(names)
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
