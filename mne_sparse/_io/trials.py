"""What to take from a subject's files; cutting trials, and leaving out the spoilt ones."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import mne
import numpy as np

from .._head.channel_names import read_names
from .._prepare.segments import bad_spans
from .._solvers.types import BoolArray, FloatArray, IntArray
from .._utils.memory import check_memory
from .._utils.notes import Notes, listed
from .continuous import Continuous
from .montage import Montage

Span = tuple[float | None, float | None]

GROSS = 5.0  # times a channel's usual peak-to-peak range; a blink is 2 to 4
_PIECE = 2**21  # values read at once, besides the filter's margins
#: The column of an Epochs' metadata that tells which trials the file flags as rejected.
REJECTED = "rejected in the file"
_SENSORS = ("eeg", "mag", "grad")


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

    def sentence(self, name: str, evoked: bool) -> str:
        lost = f" Left out: {self.reasons()}." if self.kept < self.found else ""
        done = "averaged" if evoked else "used"
        return f"{self.kept} of {self.found} {name!r} events were {done}.{lost}"


def usable_band(band: Span, sfreq: float) -> Span:
    """Return a pass band without the edges that the sampling rate makes void."""
    return band[0] or None, band[1] if band[1] is not None and band[1] < sfreq / 2 else None


def dead_channels(run: Continuous, names: list[str]) -> list[str]:
    """Return the channels that hold no number at most of the times at which others do."""
    starts = np.linspace(0, run.raw.n_times - 1, 9).astype(int)
    finite = np.isfinite(np.hstack([run.get(names, start, start + 1) for start in starts]))
    counts = finite.sum(axis=1)
    return [name for name, count in zip(names, counts, strict=True) if count < counts.max() / 2]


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
    conditions: dict[str, mne.BaseEpochs], tallies: dict[str, Tally], factor: float, notes: Notes
) -> None:
    """Drop the trials in which a channel swings ``factor`` times as far as it usually does.

    A channel that alone would cost a quarter of the trials is marked as bad instead.
    """
    info = next(iter(conditions.values())).info
    types = np.array(info.get_channel_types())
    types[np.isin(info.ch_names, info["bads"] + not_scalp(info))] = "other"
    gross = []
    for epochs in conditions.values():
        swing = np.ptp(epochs.get_data(copy=False), axis=2)
        usual = np.full(len(types), np.inf)
        for kind in set(types) & set(_SENSORS):
            own = np.median(swing[:, types == kind], axis=0)
            usual[types == kind] = np.maximum(own, np.median(own)) if own.any() else np.inf
        gross.append(swing > factor * usual)
    pooled = np.vstack(gross)
    alone = pooled[pooled.sum(axis=1) <= 2].sum(axis=0)
    is_bad = alone > max(2, len(pooled) / 4)
    if names := np.compress(is_bad, info.ch_names).tolist():
        notes.add(f"Marked as bad, for gross artefacts in many trials: {listed(names)}.")
    for (name, epochs), flags in zip(conditions.items(), gross, strict=True):
        spoilt = flags[:, ~is_bad].any(axis=1)
        if spoilt.all():
            raise ValueError(
                f"Every {name!r} trial has a gross artefact. Clean the data, or give --reject none."
            )
        epochs.info["bads"] = [*epochs.info["bads"], *names]
        epochs.drop(spoilt, "gross artefact", verbose="error")
        tallies[name].lost["with gross artefacts"] += int(spoilt.sum())


def not_scalp(info: mne.Info) -> list[str]:
    """Return the inputs typed as EEG that will not be fitted, and so must reject nothing."""
    eeg = [info["chs"][i] for i in mne.pick_types(info, eeg=True, exclude=[])]
    names = read_names([ch["ch_name"] for ch in eeg])
    placed = [ch["ch_name"] for ch in eeg if np.nan_to_num(ch["loc"][:3]).any()]
    known = {*names.sites, *names.pairs, *placed} - set(names.not_eeg)
    return [ch["ch_name"] for ch in eeg if ch["ch_name"] not in known] if known else names.not_eeg
