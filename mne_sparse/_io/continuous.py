"""A continuous recording that stays on disk, and the stretches in which it is unbroken."""

import re
from dataclasses import dataclass, field

import mne
import numpy as np

from .._solvers.types import FloatArray, IntArray

# ERPLAB's code for a splice is -99. A BrainVision file puts "Comment/" before others' marks.
_PAUSE = re.compile(
    r"(comment/)?(edge\b|(bad )?boundary$|new segment|dc correction|-99$|recording (pause|resume))",
    re.IGNORECASE,
)


@dataclass
class Continuous:
    """Raw data, with what MNE's reader leaves out."""

    raw: mne.io.BaseRaw
    scale: FloatArray | None = None  # what takes each channel to SI units
    block: int = 1  # The file must be read in whole multiples of so many samples.
    pauses: list[int] = field(default_factory=list)  # first samples after a pause, besides marks
    details: dict[str, IntArray] = field(default_factory=dict)  # events to use only if named

    def get(self, names: list[str], start: int, stop: int) -> FloatArray:
        """Read some channels and samples, in SI units."""
        rows = [self.raw.ch_names.index(name) for name in names]
        # A block more on either side takes the edge effects of resampling.
        spare = self.block > 1
        first = max(0, start // self.block - spare) * self.block
        last = min(self.raw.n_times, (-(-stop // self.block) + spare) * self.block)
        data = self.raw.get_data(rows, int(first), int(last), verbose="error")
        data = data[:, start - first : stop - first]
        if self.scale is not None:
            data *= self.scale[rows, None]
        return data

    def marks(self) -> list[tuple[str, int, int]]:
        """Return each annotation's text, and its first and last sample."""
        marks, sfreq = self.raw.annotations, self.raw.info["sfreq"]
        onsets = marks.onset - self.raw.first_time
        starts, stops = np.round(sfreq * np.array([onsets, onsets + marks.duration])).astype(int)
        return list(zip(map(str, marks.description), starts.tolist(), stops.tolist(), strict=True))

    def breaks(self) -> tuple[IntArray, IntArray]:
        """Return the start and stop of each bad span, and the first sample after each pause."""
        marks = self.marks()
        bad = [(a, b) for text, a, b in marks if is_bad(text) and not is_pause(text)]
        pauses = [a for text, a, _ in marks if is_pause(text)]
        return np.array(bad, int).reshape(-1, 2), np.array(pauses + self.pauses, int)

    def stretches(self) -> IntArray:
        """Return the start and stop of each stretch between pauses and bad spans."""
        bad, pauses = self.breaks()
        found, start = [], 0
        end = int(self.raw.n_times)
        for first, last in sorted([*bad.tolist(), *([p, p] for p in pauses), [end, end]]):
            if min(first, end) > start:
                found.append((start, min(first, end)))
            start = max(start, last)
        return np.array(found, int).reshape(-1, 2)


def is_bad(text: str) -> bool:
    """Tell whether an annotation marks a bad span. BrainVision's are "Bad Interval/..."."""
    return text.lower().removeprefix("comment/").startswith("bad")


def is_pause(text: str) -> bool:
    """Tell whether an annotation marks a pause or a splice."""
    return _PAUSE.match(text.strip()) is not None
