"""A continuous recording that stays on disk: its unbroken stretches, and its unit."""

import re
from dataclasses import dataclass, field
from typing import Any

import mne
import numpy as np

from .._prepare.segments import good_spans, marks
from .._solvers.types import FloatArray, IntArray
from .._utils.notes import Notes

VOLTS = {"V": 1.0, "mV": 1e-3, "uV": 1e-6, "nV": 1e-9}
_PREFIXES = {"V": "", "mV": "m|milli", "nV": "n|nano", "uV": r"u|micro|mu|mc|[^\x00-\x7f]{1,3}|\?"}


@dataclass
class Continuous:
    """Raw data, with what MNE's reader leaves out."""

    raw: mne.io.BaseRaw
    scale: FloatArray | None = None  # what takes each channel to SI units
    block: int = 1  # The file must be read in whole multiples of so many samples.
    splices: list[int] = field(default_factory=list)  # first samples after one, besides marks
    details: dict[str, IntArray] = field(default_factory=dict)  # events to use only if named
    # For each kind of event, the other columns of events.tsv that vary within it.
    pooled: dict[str, dict[str, list[str]]] = field(default_factory=dict)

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

    def middle_second(self, names: list[str]) -> FloatArray:
        """Read a second from the middle, by which to judge the signal."""
        middle = self.raw.n_times // 2
        return self.get(names, middle, middle + round(self.raw.info["sfreq"]))

    def marks(self) -> list[tuple[str, int, int]]:
        """Return each annotation's text, and its first and last sample."""
        return marks(self.raw)

    def stretches(self) -> IntArray:
        """Return the start and stop of each stretch between splices and bad spans."""
        return good_spans(self.raw, self.splices)


def parts_of(contents: Any) -> list[Any]:
    """Return the MNE objects in what a file holds."""
    inner = contents.raw if isinstance(contents, Continuous) else contents
    return inner if isinstance(inner, list) else [inner]


def read_unit(text: str) -> float | None:
    """Return the volts in a unit, whatever its case and however its µ was encoded."""
    for unit, prefix in _PREFIXES.items():
        if re.fullmatch(rf"({prefix}) ?v(olts?)?", text.strip(" \0").lower()):
            return VOLTS[unit]
    return None


def is_density(text: str) -> bool:
    """Tell whether a unit is a voltage per area, as that of current source density is."""
    return re.search(r"v\w*\s*(/\s*[cm]?m\W*2|[ *.·][cm]?m\W*-2)", text, re.IGNORECASE) is not None


def looks_like_eeg(volts: FloatArray) -> bool:
    """Tell whether a short signal is of the size of EEG."""
    return bool(2e-7 < np.median(np.std(np.nan_to_num(volts), axis=-1)) < 2e-4)


def missing_unit(data: FloatArray, unit: str | None, notes: Notes) -> float:
    """Return the volts in the unit that the user gave, or else in which the data look like EEG."""
    if unit is None:
        size = np.nanmedian(np.nanstd(data, axis=-1))
        unit = "uV" if size > 0.2 else "mV" if size > 3e-4 else "V"
        notes.warn(
            f"The file does not state its unit. By the signal's size it was taken as {unit}; if "
            "that is wrong, so are the moments. Give --unit."
        )
    return VOLTS[unit]
