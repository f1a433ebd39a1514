"""Cutting ongoing data, between its bad spans and splices, into the pieces of a test."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import mne
import numpy as np
import scipy
from scipy import fft

from .._solvers.types import BoolArray, FloatArray, IntArray
from .channels import check_finite
from .response import fit_window

# ERPLAB's code for a splice is -99. A BrainVision file puts "Comment/" before others' marks.
_SPLICE = re.compile(
    r"(comment/)?(edge\b|(bad )?boundary$|new segment|dc correction|-99$|recording (pause|resume))",
    re.IGNORECASE,
)

# Continuous data are cut into segments of so many seconds, or longer for a narrow band.
_SEGMENT = 2.0
# A rhythm waxes and wanes, so pieces shorter than this many seconds are not independent.
_BLOCK = 4.0
# The pieces that are exchanged in a test: enough for a p-value, and few enough to keep.
MIN_PIECES, _MOST_PIECES = 5, 100
# The share of a segment that is tapered.
_TAPER = 0.3
# Two tapered segments that share so much of their samples have powers that correlate by under 0.01.
_MOST_OVERLAP = 0.2

Band = tuple[float, float]


def is_bad(text: str) -> bool:
    """Tell whether an annotation marks a bad span. BrainVision's are "Bad Interval/..."."""
    return text.lower().removeprefix("comment/").startswith("bad")


def is_splice(text: str) -> bool:
    """Tell whether an annotation marks a splice, as a pause in the recording leaves."""
    return _SPLICE.match(text.strip()) is not None


def marks(raw: mne.io.BaseRaw) -> list[tuple[str, int, int]]:
    """Return each annotation's text, and its first and last sample."""
    own, sfreq = raw.annotations, raw.info["sfreq"]
    onsets = own.onset - raw.first_time
    times = np.array([onsets, onsets + np.nan_to_num(own.duration)])
    starts, stops = np.round(sfreq * times).astype(int).tolist()
    return list(zip(map(str, own.description), starts, stops, strict=True))


def bad_spans(raw: mne.io.BaseRaw) -> IntArray:
    """Return the start and stop of each bad span."""
    spans = [(a, b) for text, a, b in marks(raw) if is_bad(text) and not is_splice(text)]
    return np.array(spans, int).reshape(-1, 2)


def good_spans(raw: mne.io.BaseRaw, more_splices: Iterable[int] = ()) -> IntArray:
    """Return the start and stop of each stretch between splices and bad spans."""
    splices = [*(a for text, a, _ in marks(raw) if is_splice(text)), *more_splices]
    found, start, end = [], 0, int(raw.n_times)
    for first, last in sorted([*bad_spans(raw).tolist(), *([s, s] for s in [*splices, end])]):
        if min(first, end) > start:
            found.append((start, min(first, end)))
        start = max(start, last)
    return np.array(found, int).reshape(-1, 2)


def samples_of(inst: Any, window: tuple[float | None, float | None]) -> slice:
    """Return the samples of a window."""
    if isinstance(inst, mne.BaseEpochs):
        return fit_window(inst.times, inst.info["sfreq"], *window)
    sfreq, (start, stop) = inst.info["sfreq"], window
    first = 0 if start is None else max(round(start * sfreq), 0)
    last = inst.n_times if stop is None else min(round(stop * sfreq) + 1, inst.n_times)
    if last <= first:
        raise ValueError(
            f"The window {start} to {stop} s is empty. The data last {inst.n_times / sfreq:.4g} s."
        )
    return slice(first, last)


def read_trial(epochs: mne.BaseEpochs, trial: int, names: list[str]) -> FloatArray:
    """Return one trial, shape (n_channels, n_times)."""
    rows = [epochs.ch_names.index(name) for name in names]
    if epochs.preload:
        return epochs.get_data(copy=False, verbose="error")[trial, rows]
    return epochs.get_data(rows, item=[trial], verbose="error")[0]


def trial_starts(epochs: mne.BaseEpochs, names: list[str]) -> FloatArray:
    """Return each trial's first sample, on an axis on which trials overlap as their data do.

    The events cannot tell: those of EpochsArray are made up, and resampling leaves them as they
    were. So each trial is cross-correlated with the one before it, in its weakest spatial
    patterns, which a rhythm or a response hardly reaches.
    """
    order, n_times = np.argsort(epochs.events[:, 0], kind="stable"), len(epochs.times) - 1
    starts = np.zeros(len(order))

    def steps(trial: int) -> FloatArray:
        return np.nan_to_num(np.diff(read_trial(epochs, trial, names).real), posinf=0, neginf=0)

    cov = sum(own @ own.T for own in map(steps, order[:: 1 + len(order) // 20]))
    scale = np.sqrt(np.diagonal(cov)) + 1e-30
    values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
    weak = np.flatnonzero(values > 1e-7 * values[-1])[:8]
    patterns = (vectors[:, weak] / np.sqrt(values[weak])).T / scale
    size, n_lags = fft.next_fast_len(2 * n_times, real=True), round((1 - _MOST_OVERLAP) * n_times)
    before = None
    for last, trial in zip(np.roll(order, 1), order, strict=True):
        own = patterns @ steps(trial)
        own -= own.mean(1, keepdims=True)
        waves, power = fft.rfft(own, size), np.sum(own**2, axis=0)
        if before is not None:
            shared = fft.irfft(np.sum(before[0] * waves.conj(), axis=0), size)[:n_lags]
            norms = np.sqrt(np.cumsum(before[1][::-1]) * np.cumsum(power))[::-1][:n_lags]
            likeness = shared / np.maximum(norms, 1e-30)
            # Filtering or correcting the trials one by one leaves the shared part not quite equal.
            lag = likeness.argmax() if likeness.max(initial=0) > 0.8 else n_times + 1
            starts[trial] = starts[last] + lag
        before = waves, power
    return starts


def separate_trials(starts: FloatArray, length: int) -> IntArray:
    """Return as many trials as can be kept without their windows of this length overlapping."""
    kept, free = [], -np.inf
    for trial in np.argsort(starts, kind="stable"):
        if starts[trial] >= free:
            kept.append(trial)
            free = starts[trial] + (1 - _MOST_OVERLAP) * length
    return np.sort(np.array(kept, int))


@dataclass(frozen=True)
class Stretches:
    """The unbroken parts of a condition: rows of a trial (0 for Raw), a start and a stop."""

    inst: Any
    name: str
    spans: IntArray
    are_trials: bool  # Each is then one unit of the test. Otherwise segments are.

    @classmethod
    def of(cls, inst: Any, name: str, samples: slice, trials: Any, paired: bool) -> "Stretches":
        """Take the good spans of Raw, or some trials. A few long ones are blocks of Raw."""
        if isinstance(inst, mne.BaseEpochs):
            spans = np.array([(t, samples.start, samples.stop) for t in trials], int).reshape(-1, 3)
            is_long = samples.stop - samples.start >= 2 * _BLOCK * inst.info["sfreq"]
            return cls(inst, name, spans, paired or len(spans) >= MIN_PIECES or not is_long)
        good = np.clip(good_spans(inst), samples.start, samples.stop)
        return cls(inst, name, np.pad(good[good[:, 1] > good[:, 0]], [(0, 0), (1, 0)]), False)

    def segment_seconds(self, band: Band) -> float:
        """Return how long a segment of these data can be."""
        longest = np.diff(self.spans[:, 1:]).max(initial=0) / self.inst.info["sfreq"]
        wanted = max(_SEGMENT, 2 / (band[1] - band[0]), 3 / band[0])
        if self.are_trials and longest:
            return longest
        return min(wanted, longest) if longest > wanted / 4 else wanted

    def cut(self, seconds: float, fmin: float) -> "Segments":
        """Cover the stretches with segments, which overlap a little rather than waste an end."""
        sfreq = self.inst.info["sfreq"]
        size = round(seconds * sfreq)
        if size * fmin < 1.99 * sfreq:
            raise ValueError(
                f"Too little data for the band: {size / sfreq:.3g} s hold fewer than two cycles of "
                f"{fmin:g} Hz. Use longer epochs or windows (tmin, tmax), or a higher band."
            )
        places = []
        for trial, start, stop in self.spans.tolist():
            count = round((stop - start) / size + 0.2) if stop - start >= size else 0
            if count and not self.are_trials:
                count = min(count, 1 + int((stop - start - size) / ((1 - _MOST_OVERLAP) * size)))
            places += [(trial, s) for s in np.linspace(start, stop - size, count).round()]
        each = len(places) // max(len(self.spans), 1) if self.are_trials else 0
        return Segments(self.inst, self.name, np.array(places, int).reshape(-1, 2), size, each)


@dataclass(frozen=True)
class Segments:
    """A condition as segments of ``size`` samples. ``places`` has each one's trial and start."""

    inst: Any
    name: str
    places: IntArray
    size: int
    per_trial: int  # 0 if trials are not the units of the test

    def __post_init__(self) -> None:
        if self.n_pieces < MIN_PIECES:
            raise ValueError(
                f"Too little data for the band: {self.name} has {self.n_pieces} good trials or "
                f"segments of {self.size / self.inst.info['sfreq']:.3g} s that do not overlap, "
                f"and a test takes at least {MIN_PIECES}. Use more data, or mark less as bad."
            )

    @cached_property
    def n_pieces(self) -> int:
        """The number of pieces, each of whole trials or of consecutive segments."""
        n_units, each = len(self.places) // (self.per_trial or 1), 1
        if not self.per_trial:
            in_block = int(np.ceil(_BLOCK * self.inst.info["sfreq"] / self.size))
            each = max(min(in_block, n_units // (2 * MIN_PIECES)), 1)
        return n_units // max(each, -(-n_units // _MOST_PIECES))

    @property
    def per_piece(self) -> int:
        """The number of segments that every piece has."""
        unit = self.per_trial or 1
        return len(self.places) // unit // self.n_pieces * unit

    @property
    def freqs(self) -> FloatArray:
        """The frequencies of a segment's Fourier coefficients."""
        return fft.rfftfreq(self.size, 1 / self.inst.info["sfreq"])

    def without(self, unwanted: BoolArray) -> "Segments":
        """Return all but some segments."""
        return replace(self, places=self.places[~unwanted])

    def __call__(self, names: list[str]) -> Iterator[FloatArray]:
        """Yield each segment, shape (n_channels, size)."""
        rows, held = [self.inst.ch_names.index(name) for name in names], None
        for trial, start in self.places.tolist():
            if isinstance(self.inst, mne.BaseEpochs):
                if held != trial:
                    held, whole = trial, read_trial(self.inst, trial, names)
                data = whole[:, start : start + self.size]
            else:
                data = self.inst.get_data(rows, start, start + self.size, verbose="error")
            if np.iscomplexobj(data):
                raise ValueError(f"{self.name} holds complex values. Pass the real signal.")
            check_finite(data, names, self.name)
            yield data

    def fourier(self, data: FloatArray) -> np.ndarray:
        """Return a segment's coefficients, whose squares are spectral densities."""
        taper, trend = self._taper_and_trend
        return fft.rfft((data - data @ trend @ trend.T) * taper)

    @cached_property
    def _taper_and_trend(self) -> tuple[FloatArray, FloatArray]:
        taper = scipy.signal.windows.tukey(self.size, _TAPER, sym=False)
        ramp = np.linspace(-1, 1, self.size)
        taper *= np.sqrt(2 / self.inst.info["sfreq"] / np.sum(taper**2))
        return taper, np.linalg.qr(np.transpose([ramp**0, ramp]))[0]
