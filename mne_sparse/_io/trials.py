"""What to take from a subject's files, and how: reading raw data in parts, and cutting trials."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from pathlib import Path
from typing import Any

import mne
import numpy as np

from .._prepare.screen import good_types, gross_artefacts
from .._prepare.segments import bad_spans, good_spans, marks
from .._solvers.types import BoolArray, FloatArray, IntArray
from .._utils.memory import check_memory
from .._utils.notes import Notes, listed
from .montage import Montage

Span = tuple[float | None, float | None]

GROSS = 5.0  # times a channel's usual peak-to-peak range; a blink is 2 to 4
_PIECE = 2**21  # values read at once, besides the filter's margins
#: The column of an Epochs' metadata that tells which trials the file flags as rejected.
REJECTED = "rejected in the file"
SPOILT = "with gross artefacts"


@dataclass(frozen=True)
class Plan:
    """What the user asked for; None where they did not say."""

    names: list[str] = field(default_factory=list)
    tmin: float | None = None
    tmax: float | None = None
    baseline: Span | None = None
    epoch: tuple[float, float] | None = None
    band: Span | None = None
    montage: Montage | None = None
    axes: str | None = None
    unit: str | None = None
    event_column: str | None = None  # of events.tsv
    sensors: list[str] = field(default_factory=list)  # the channels of a given forward
    reject: float | None = GROSS
    align: bool = True
    remove_baseline: bool = True  # of epochs and averages; trials cut from raw data always lose it
    evoked: bool = True  # False for rhythms, whose trials are neither aligned nor corrected
    spikes: bool = False  # whether the events are spikes; found out from their names if False
    sort: bool = False  # Spikes are left unaligned, with spare samples, for sort_marks.

    @property
    def window(self) -> dict[str, Any]:
        """The arguments of a fit that say when."""
        return {"tmin": self.tmin, "tmax": self.tmax, "baseline": self.baseline}


@dataclass(frozen=True)
class Files:
    """A subject's runs, which are joined, and what to take from them."""

    paths: list[Path]
    plan: Plan
    control: str | list[Path] | None = None  # of a rhythm: a condition's name, or other runs

    @property
    def recordings(self) -> list[Path]:
        """The runs, and those of the control."""
        return self.paths + (self.control if isinstance(self.control, list) else [])


@dataclass
class Tally:
    """How many trials of a condition were found, and why some were lost."""

    found: int
    lost: Counter[str] = field(default_factory=Counter)
    lost_times: dict[float, str] = field(default_factory=dict)  # why each could not be cut

    @property
    def kept(self) -> int:
        return self.found - self.lost.total()

    def reasons(self) -> str:
        return ", ".join(f"{count} {reason}" for reason, count in self.lost.items() if count)

    def tell(self, name: str, evoked: bool, notes: Notes) -> None:
        """Say how many were kept, with a warning if most were lost."""
        lost = f" Left out: {self.reasons()}." if self.kept < self.found else ""
        done = "averaged" if evoked else "used"
        (notes.warn if 2 * self.kept < self.found else notes.add)(
            f"{self.kept} of {self.found} {name!r} events were {done}.{lost}"
        )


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

    def glimpses(self, names: list[str]) -> FloatArray:
        """Read nine single samples, from the first to the last."""
        starts = np.linspace(0, self.raw.n_times - 1, 9).astype(int)
        return np.hstack([self.get(names, start, start + 1) for start in starts])

    def marks(self) -> list[tuple[str, int, int]]:
        """Return each annotation's text, and its first and last sample."""
        return marks(self.raw)

    def stretches(self) -> IntArray:
        """Return the start and stop of each stretch between splices and bad spans."""
        return good_spans(self.raw, self.splices)


def with_offsets(runs: Sequence[Continuous]) -> Iterator[tuple[Continuous, int]]:
    """Return each run with its first sample, if samples count through the runs."""
    return zip(runs, accumulate((int(run.raw.n_times) for run in runs), initial=0), strict=False)


def by_run(runs: Sequence[Continuous], samples: IntArray) -> list[tuple[Continuous, int, IntArray]]:
    """Share out some sorted samples: return each run, its offset, and its own from its start."""
    offsets = [offset for _, offset in with_offsets(runs)]
    parts = np.split(samples, np.searchsorted(samples, offsets[1:]))
    return [(run, a, own - a) for run, a, own in zip(runs, offsets, parts, strict=True)]


def parts_of(contents: Any) -> list[Any]:
    """Return the MNE objects in what a file holds."""
    inner = contents.raw if isinstance(contents, Continuous) else contents
    return inner if isinstance(inner, list) else [inner]


def usable_band(band: Span, sfreq: float) -> Span:
    """Return a pass band without the edges that the sampling rate makes void."""
    return band[0] or None, band[1] if band[1] is not None and band[1] < sfreq / 2 else None


def cut(
    run: Continuous, names: list[str], good: BoolArray, samples: IntArray, lags: range, band: Span
) -> tuple[FloatArray, list[str]]:
    """Return filtered trials, and why each is unusable or else an empty string.

    Only the surroundings of the events are read. Neither filter nor trial crosses a pause, a bad
    span, or a gap in the ``good`` channels.
    """
    check_memory(
        24.0 * len(samples) * len(names) * len(lags),
        f"{len(samples)} trials of {len(names)} channels and {len(lags)} samples",
        "Shorten --epoch, or choose fewer events with --event.",
    )
    sfreq = run.raw.info["sfreq"]
    taps = (
        mne.filter.create_filter(None, sfreq, *band, verbose="error") if any(band) else np.ones(1)
    )
    first, stop = samples + lags.start, samples + lags.stop
    trials = np.zeros((len(samples), len(names), len(lags)))
    bad = bad_spans(run.raw)
    in_bad = ((first[:, None] <= bad[:, 1]) & (stop[:, None] > bad[:, 0])).any(axis=1)
    reasons = np.where(in_bad, "in bad spans", "across pauses").astype(object)
    reasons[(first < 0) | (stop > run.raw.n_times)] = "beyond the recording"
    margin = len(taps) // 2
    for begin, end in run.stretches():
        inside = np.flatnonzero((first >= begin) & (stop <= end))
        reasons[inside] = "with missing samples"
        for group in _groups(inside, first, 2 * margin + len(lags), _PIECE // len(names)):
            start = max(begin, first[group[0]] - margin)
            data = run.get(names, start, min(end, stop[group[-1]] + margin))
            finite = np.isfinite(data[good]).all(axis=0)
            data[~good] = np.nan_to_num(data[~good], posinf=0, neginf=0)
            for a, b in start + np.flatnonzero(np.diff(finite, prepend=0, append=0)).reshape(-1, 2):
                if len(whole := group[(first[group] >= a) & (stop[group] <= b)]):
                    piece = _filtered(data[:, a - start : b - start], taps, bool(band[0]))
                    for trial in whole:
                        trials[trial] = piece[:, first[trial] - a : stop[trial] - a]
                    reasons[whole] = ""
    return trials, reasons.tolist()


def _groups(trials: IntArray, first: IntArray, reach: int, longest: int) -> Iterator[IntArray]:
    """Split trials, in order, into groups that are close enough to be read together."""
    group: list[int] = []
    for trial in trials:
        if group and (
            first[trial] - first[group[-1]] > reach
            or first[trial] - first[group[0]] > max(longest, reach)
        ):
            yield np.array(group)
            group = []
        group.append(trial)
    if group:
        yield np.array(group)


def _filtered(data: FloatArray, taps: FloatArray, high_pass: bool) -> FloatArray:
    """Filter in place with zero phase. Mirroring a drift would put a kink at each end."""
    from scipy.signal import oaconvolve

    margin, n_times = len(taps) // 2, data.shape[1]
    if not margin or n_times < 2:
        return data
    ramp = np.linspace(-1, 1, n_times)
    for row in data:
        trend = row.mean() + ramp * (row @ ramp) / (ramp @ ramp)
        padded = np.pad(row - trend, margin, mode="reflect")
        row[:] = oaconvolve(padded, taps, "valid")
        if not high_pass:
            row += trend
    return data


def reject_gross(
    conditions: dict[str, mne.BaseEpochs], factor: float, notes: Notes
) -> dict[str, int]:
    """Drop the trials with :func:`gross_artefacts`, and return how many each condition lost."""
    info = next(iter(conditions.values())).info
    trials = [epochs.get_data(copy=False) for epochs in conditions.values()]
    is_bad, spoilt = gross_artefacts(trials, good_types(info), factor)
    if names := np.compress(is_bad, info.ch_names).tolist():
        notes.add(f"Marked as bad, for gross artefacts in many trials: {listed(names)}.")
    for (name, epochs), flags in zip(conditions.items(), spoilt, strict=True):
        if flags.all():
            raise ValueError(
                f"Every {name!r} trial has a gross artefact. Clean the data, or give --reject none."
            )
        epochs.info["bads"] = [*epochs.info["bads"], *names]
        epochs.drop(flags, "gross artefact", verbose="error")
    return {name: int(flags.sum()) for name, flags in zip(conditions, spoilt, strict=True)}
