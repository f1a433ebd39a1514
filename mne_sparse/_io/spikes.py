"""From marks, as people and detectors set them, to kinds of spike, aligned on their peaks."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np

from .._prepare.channels import check_finite
from .._prepare.response import Recording
from .._prepare.screen import good_types
from .._solvers.kernels.spikes import (
    BACKGROUND,
    REACH,
    Sorting,
    chance_of_marks,
    evened,
    peak_sample,
    search_spikes,
    sort_spikes,
)
from .._solvers.types import FloatArray, IntArray
from .._utils.notes import Notes, listed
from .trials import SPOILT, Continuous, Plan, Tally, by_run, reject_gross

#: The default window, in seconds from the peak: the rising phase, and its end.
RISE = (-0.08, 0.02)
_BASELINE_END = -0.2  # seconds from the peak
_MANY = 10  # marks, from which a failure to sort them is warned of
_NO_KIND = "unlike any kind"


@dataclass(frozen=True)
class Kind:
    """Spikes that are fitted together, and the rows that they have in the table of marks."""

    name: str
    spikes: Recording
    window: dict[str, Any]  # tmin, tmax and baseline
    peak: float  # seconds
    rows: IntArray
    is_visible: bool = False  # Its spikes stand out one by one.
    chance: float = 0.0  # of finding as much at random times; 0 if that is not tested


@dataclass(frozen=True)
class Sorted:
    """The kinds, each name's marks that fit none, and what became of each mark."""

    kinds: list[Kind]
    strays: list[Kind]
    marks: list[dict[str, Any]]  # time, mark, condition, left_out, shift_ms
    tallies: dict[str, Tally]


def sensor_trials(data: FloatArray, info: mne.Info) -> FloatArray:
    """Return the good EEG and MEG channels of some trials, on a common scale."""
    types, parts = good_types(info), []
    for kind in sorted({"eeg", "mag", "grad"} & set(types)):
        own = data[:, types == kind]
        check_finite(own.sum(axis=0), np.compress(types == kind, info.ch_names).tolist(), "inst")
        own -= own.mean(axis=2, keepdims=True)
        if kind == "eeg":
            own -= np.median(own, axis=1, keepdims=True)
        parts.append(evened(own))
    if not parts:
        raise ValueError("There is no good EEG or MEG channel. Check the channels' types and bads.")
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def aligned_as_one(
    data: FloatArray, info: mne.Info, zero: int, slack: int, to_peak: bool, name: str, notes: Notes
) -> FloatArray:
    """Align one name's trials without sorting them, and cut ``slack`` samples off each end."""
    trials, sfreq, length = sensor_trials(data, info), info["sfreq"], data.shape[2] - 2 * slack
    if (sorting := sort_spikes(trials, zero, sfreq)) and sorting.kinds.max() > 0:
        notes.warn(
            f"The {name!r} marks are {sorting.kinds.max() + 1} kinds of spike, which were averaged "
            "together. fit_spikes, or the command without --group, fits them apart."
        )
    sorting = sort_spikes(trials, zero, sfreq, split=False)
    lags = sorting.lags if sorting else np.zeros(len(data), int)
    if to_peak:
        at = zero + lags.min()
        lags = lags + peak_sample(_moved(trials, lags).mean(0), at, sfreq) - at
    lags = np.clip(lags, -slack, slack)
    notes.add(_moved_sentence(name, lags / sfreq, to_peak))
    return np.array([x[:, s : s + length] for x, s in zip(data, slack + lags, strict=True)])


def sort_marks(
    conditions: dict[str, Recording], tallies: dict[str, Tally], plan: Plan, notes: Notes
) -> Sorted:
    """Sort each name's trials into kinds. Trials of two names are never one kind."""
    found = Sorted([], [], [], {})
    for name, given in conditions.items():
        if isinstance(given, mne.Evoked):
            trials = sensor_trials(given.data[None], given.info)
            peak = given.times[peak_sample(trials[0], _zero(given, trials), given.info["sfreq"])]
            found.kinds.append(_kind(name, given.copy(), peak, np.zeros(0, int), plan))
        else:
            _add_kinds(found, name, given, plan, notes, taken=set(conditions))
            lost = tallies[name].lost_times if name in tallies else {}
            found.marks.extend(dict(time=t, mark=name, left_out=why) for t, why in lost.items())
    if plan.reject:
        _reject(found, plan.reject, notes)
    for name in conditions:
        own = [mark for mark in found.marks if mark["mark"] == name]
        if own:
            reasons = Counter(mark["left_out"] for mark in own if mark["left_out"])
            found.tallies[name] = Tally(len(own), reasons)
            found.tallies[name].tell(name, True, notes)
        if times := [f"{mark['time']:.2f}" for mark in own if mark["left_out"] == _NO_KIND]:
            notes.add(f"The {name!r} marks at {listed(times)} s fit no kind of spike.")
    return found


def _add_kinds(
    found: Sorted, name: str, epochs: mne.BaseEpochs, plan: Plan, notes: Notes, taken: set[str]
) -> None:
    data, sfreq = epochs.get_data(copy=False), epochs.info["sfreq"]
    trials = sensor_trials(data, epochs.info)
    zero = _zero(epochs, trials)
    sorting = sort_spikes(trials, zero, sfreq, align=plan.align)
    if sorting is None or not sorting.is_visible:
        why = "do not stand out one by one" if sorting else "have too little data around them"
        remedy = "Check the marks" if sorting else "Give trials from -0.6 to 0.3 s"
        (notes.warn if len(data) >= _MANY else notes.add)(
            f"The {name!r} spikes {why}, so they were neither sorted nor aligned, and their "
            f"average may mix several kinds. {remedy}."
        )
        sorting = Sorting(np.zeros(len(data), int), np.zeros(len(data), int), is_visible=False)
    first, count = len(found.marks), sorting.kinds.max() + 1
    times = epochs.events[:, 0] / sfreq
    found.marks.extend(dict(time=time, mark=name, left_out=_NO_KIND) for time in times.tolist())
    to_peak = plan.align and plan.tmin is None and plan.tmax is None
    for number in np.unique(sorting.kinds):
        rows = np.flatnonzero(sorting.kinds == number)
        lags, own = sorting.lags[rows], name if count == 1 else f"{name} {number + 1}"
        while count > 1 and own in taken:  # The user may have a "spike 1" beside "spike".
            own += "'"
        at = zero + lags.min()  # of the marks, in what all the moved trials cover
        peak = peak_sample(_moved(trials[rows], lags).mean(0), at, sfreq) if number >= 0 else at
        start = -peak / sfreq if to_peak else epochs.times[0] - lags.min() / sfreq
        spikes = mne.EpochsArray(
            _moved(data[rows], lags),
            epochs.info,
            epochs.events[rows] * [1, 0, 0] + [0, 0, 1],
            start,
            {own: 1},
            proj=False,
            verbose="error",
        )
        kind = _kind(own, spikes, spikes.times[peak], first + rows, plan)
        kind = replace(kind, is_visible=sorting.is_visible and len(rows) > 1)
        if number >= 0 and len(rows) > 1 and plan.tmin is None and plan.tmax is None:
            chance = chance_of_marks(trials[rows], zero, sfreq, np.random.default_rng(0))
            kind = replace(kind, chance=chance)
        (found.strays if number < 0 else found.kinds).append(kind)
        if number >= 0:
            shifts = (lags + (peak - at) * to_peak) / sfreq
            for row, shift in zip(kind.rows, shifts, strict=True):
                found.marks[row] |= dict(condition=own, left_out="", shift_ms=1e3 * shift)
            if plan.align:
                notes.add(_moved_sentence(own, shifts, to_peak))
    if count > 1:
        sizes = listed(f"{k.name!r} ({len(k.rows)})" for k in found.kinds[-count:])
        notes.add(f"The {name!r} marks are {count} kinds of spike, each fitted alone: {sizes}.")


def _reject(found: Sorted, factor: float, notes: Notes) -> None:
    """Leave out gross artefacts. A rare kind's spikes would be such among another kind's."""
    trials = {k.name: k.spikes for k in found.kinds if isinstance(k.spikes, mne.BaseEpochs)}
    if trials:
        reject_gross(trials, factor, notes)
    for number, kind in enumerate(found.kinds):
        if kind.name in trials:
            kept = kind.rows[kind.spikes.selection]
            for row in np.setdiff1d(kind.rows, kept):
                found.marks[row] |= dict(condition=None, left_out=SPOILT)
            found.kinds[number] = replace(kind, rows=kept)


def _kind(name: str, spikes: Recording, peak: float, rows: IntArray, plan: Plan) -> Kind:
    """Choose the window and the baseline, and remove the baseline's mean in place."""
    window, (first, last) = plan.window, spikes.times[[0, -1]]
    if plan.tmin is None and plan.tmax is None:
        window |= dict(tmin=max(peak + RISE[0], first), tmax=min(peak + RISE[1], last))
    start = first if window["tmin"] is None else window["tmin"]
    ends = [min(peak + end, start) for end in (_BASELINE_END, _BASELINE_END / 2, 0)]
    enough = max(0.05, 6 / spikes.info["sfreq"])
    if plan.baseline is None and (usable := [end for end in ends if end - first >= enough]):
        window["baseline"] = (None, float(usable[0]))
    if window["baseline"]:
        spikes.apply_baseline(window["baseline"], verbose="error")
    return Kind(name, spikes, window, float(peak), rows)


def _zero(inst: Recording, trials: FloatArray) -> int:
    """Return the sample of the marks: time 0, or the largest field if none is before 0."""
    if inst.times[0] < 0 <= inst.times[-1]:
        return int(np.abs(inst.times).argmin())
    return int(np.sum(trials.mean(0) ** 2, axis=0).argmax())


def _moved(trials: FloatArray, lags: IntArray) -> FloatArray:
    """Return the samples that all trials cover, once each is read ``lags`` later."""
    length = trials.shape[2] - np.ptp(lags)
    return np.array([x[:, s : s + length] for x, s in zip(trials, lags - lags.min(), strict=True)])


def _moved_sentence(name: str, shifts: FloatArray, to_peak: bool) -> str:
    return (
        f"The {name!r} marks were moved by up to {1e3 * np.abs(shifts).max():.0f} ms, to align the "
        f"spikes{' and put their peak at time 0' * to_peak}."
    )


def spike_samples(
    runs: Sequence[Continuous],
    channels: list[str],
    samples: IntArray,
    may_move: bool,
    name: str,
    notes: Notes,
) -> IntArray:
    """Return one sample for each spike, near its peak. Samples count through the runs."""
    sfreq, found = runs[0].raw.info["sfreq"], samples
    if may_move:
        marked = [part for part in by_run(runs, samples) if len(part[2])]
        found = np.hstack([a + _peaks(run, channels, own, name, notes) for run, a, own in marked])
    found = np.unique(found)
    # Two marks of one spike may lie on either side of its peak.
    kept = [found[0]]
    for sample in found:
        kept += [sample] * bool(sample - kept[-1] > 2 * REACH * sfreq)
    if len(kept) < len(samples):
        notes.add(
            f"The {len(samples)} {name!r} marks are {len(kept)} spikes: marks within "
            f"{2e3 * REACH:.0f} ms of each other, as on several channels, count once."
        )
    return np.array(kept)


def _peaks(
    run: Continuous, channels: list[str], samples: IntArray, name: str, notes: Notes
) -> IntArray:
    """Look for each spike in all the time that its mark may stand for."""
    sfreq = run.raw.info["sfreq"]
    ends = {start: stop for _, start, stop in sorted(run.marks(), key=lambda mark: -mark[2])}
    spans = np.array([(start, ends.get(start, start)) for start in samples.tolist()])
    seconds = (samples - samples[0] * (len(samples) > 1)) / sfreq
    is_rounded = np.allclose(seconds, seconds.round(), rtol=0, atol=0.5 / sfreq)
    if is_rounded:  # to the nearest second, or down
        spans += [-round(sfreq / 2), round(sfreq)]
    margin = round(BACKGROUND * sfreq)
    is_wide = spans[:, 1] - spans[:, 0] > REACH * sfreq
    is_wide &= (spans[:, 0] >= margin) & (samples < run.raw.n_times)
    if not (is_wide.any() and channels):
        return samples
    firsts, stops = spans[is_wide, 0] - margin, np.minimum(spans[is_wide, 1] + 1, run.raw.n_times)
    pieces = [run.get(channels, first, stop) for first, stop in zip(firsts, stops, strict=True)]
    peaks, found = search_spikes(pieces, samples[is_wide] - firsts, sfreq), samples.copy()
    what = f"The {name!r} marks are {'in whole seconds' if is_rounded else 'spans'}"
    if peaks is None:
        notes.warn(
            f"{what}, and no sharp wave stands out in the time that they stand for, so they were "
            "taken as they are. Unless they lie on the spikes' peaks, mark those."
        )
        return samples
    found[is_wide] = firsts + peaks
    if (found != samples).any():
        notes.add(f"{what}, so each was moved to the sharpest wave in the time that it stands for.")
    return found
