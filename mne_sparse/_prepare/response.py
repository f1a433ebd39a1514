"""From Evoked or Epochs to a whitened problem, and how much of it a model explains."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import mne
import numpy as np

from .._head.head import Head
from .._solvers.noise.model import with_noise
from .._solvers.types import FloatArray, Problem
from .._utils.memory import check_memory
from .._utils.notes import Notes
from .channels import check_finite, check_recording, check_units
from .screen import Beyond, check_cap, look_beyond
from .sensors import Channels, covariance_matrix, prepare, sensor_variances, within_data

# A response is clear if the data have so many times the noise's variance.
_CLEAR = 3.0

Recording: TypeAlias = mne.Evoked | mne.BaseEpochs
Baselines = tuple[tuple[float, FloatArray], ...]

# Fewer samples say little about even the level of the noise.
MIN_BASELINE = 5

_LEAST_TRIALS, _MOST_TRIALS = 3, 128
# Samples for each channel that are enough to show which patterns are missing.
_ENOUGH = 20


@dataclass(frozen=True)
class Condition:
    """One average, and where its window sits in the problem's data."""

    evoked: mne.Evoked  # The caller's, uncropped. Never modify it.
    window: slice
    quiet: slice | None  # The samples that hold only noise.
    columns: slice
    weight: float  # The problem holds the data times this, which evens out the conditions' noise.


@dataclass(frozen=True)
class Response:
    """One subject's conditions, and the problem that they pose together."""

    channels: Channels
    conditions: list[Condition]
    problem: Problem
    beyond: list[Beyond]  # for each condition

    @property
    def sensors(self) -> Problem:
        """The channels as arrays."""
        return self.problem


def read_response(
    head: Head,
    recordings: Sequence[Recording],
    noise_cov: mne.Covariance | None,
    notes: Notes,
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    baseline: Any = None,
    rank: Any = None,
    as_given: bool = False,
) -> Response:
    """Align, check, project and whiten the inputs, none of which is modified.

    A covariance is taken for an estimate and shrunk, unless it is to be used ``as_given``.
    """
    for recording in recordings:
        check_recording(recording)
    channels, recordings, noise_cov = prepare(head, recordings, noise_cov, notes)
    names, types, projector = channels.names, channels.types, channels.projector
    conditions = _make_conditions(recordings, tmin, tmax, baseline, notes)
    n_times, n_columns = conditions[-1].columns.stop, head.forward["sol"]["data"].shape[1]
    check_memory(
        8.0 * len(names) * (3 * n_columns + 8 * n_times),
        f"A fit of {len(names)} channels, {n_columns} gain columns and {n_times} samples",
        "Use a coarser source space, a shorter window (tmin, tmax) or a lower sampling rate.",
    )
    data = np.hstack([c.weight * _channel_data(c.evoked, names, c.window) for c in conditions])
    data = projector @ data
    check_units(data, types, notes)

    trials = _trial_differences(recordings, conditions, names)
    before = _baselines(conditions, names)
    if noise_cov is not None:
        cov = covariance_matrix(noise_cov, names, types) / conditions[0].evoked.nave
        origin = "diagonal" if noise_cov["diag"] else "covariance"
        _check_nave(conditions, notes)
    else:
        origin = _noise_origin(trials, before, projector, notes)
        samples = [np.hstack(list(own)) * np.sqrt(len(own)) for own in trials[:1]]
        cov = sensor_variances(np.hstack(samples or [own for _, own in before] or [data]), types)
    limits = channels.rank_limits(rank)
    if rank != "full":
        signal = _signal_samples(recordings, conditions, names)
        known = {} if origin == "covariance" else limits
        cov = within_data(cov, signal, projector, types, known, channels.gain)
    sensors = channels.whitened(cov, origin, limits, notes, data if noise_cov else None)
    if noise_cov is not None:
        _check_baseline(conditions[0], names, sensors.whitener, notes)
    check_cap(recordings, head.forward, notes)
    problem = Problem.of(
        sensors,
        head.geometry,
        sensor_data=data,
        segments=tuple(c.columns.stop - c.columns.start for c in conditions),
        times=np.concatenate([c.evoked.times[c.window] for c in conditions]),
        sfreq=float(recordings[0].info["sfreq"]),
        trials=trials,
        baselines=before,
    )
    if noise_cov is None or not as_given:
        n_samples = np.inf if noise_cov is None else noise_cov["nfree"]
        problem = with_noise(problem, n_samples, conditions[0].evoked.baseline)
    beyond = [look_beyond(channels, data[:, c.columns], problem.noise_std) for c in conditions]
    return Response(channels, conditions, problem, beyond)


def _make_conditions(
    recordings: Sequence[Recording],
    tmin: float | None,
    tmax: float | None,
    baseline: Any,
    notes: Notes,
) -> list[Condition]:
    conditions: list[Condition] = []
    for recording in recordings:
        times, sfreq = recording.times, recording.info["sfreq"]
        window = fit_window(times, sfreq, tmin, tmax)
        is_early = tmin is not None and -np.inf < tmin < times[0] - 1 / sfreq
        if is_early or (tmax is not None and times[-1] + 1 / sfreq < tmax < np.inf):
            notes.warn(f"The window tmin={tmin}, tmax={tmax} was cut to the data. {_span(times)}")
        evoked = recording
        if isinstance(recording, mne.BaseEpochs):
            if recording.preload and not len(recording):
                raise ValueError("The epochs hold no trial. Check their events and drop_log.")
            # Reading trials from disk drops the rejected ones in place.
            evoked = (recording if recording.preload else recording.copy()).average(picks="all")
        if not 0 < evoked.nave < np.inf:
            raise ValueError(
                f"evoked.nave is {evoked.nave}. Set it to the number of averaged trials."
            )
        start = conditions[-1].columns.stop if conditions else 0
        weight = np.sqrt(evoked.nave / (conditions[0].evoked if conditions else evoked).nave)
        columns = slice(start, start + window.stop - window.start)
        quiet = noise_window(times, sfreq, window, baseline, evoked.baseline)
        conditions.append(Condition(evoked, window, quiet, columns, float(weight)))
    return conditions


def _channel_data(evoked: mne.Evoked, names: list[str], samples: slice) -> FloatArray:
    """Return some channels and samples of an average, checked."""
    if np.iscomplexobj(evoked.data):
        raise ValueError(
            "evoked holds complex values. Pass the real signal, from before apply_hilbert."
        )
    row = {name: i for i, name in enumerate(evoked.ch_names)}
    data = np.asarray(evoked.data[[row[name] for name in names], samples], float)
    check_finite(data, names, "evoked")
    return data


def _samples(times: FloatArray, sfreq: float, start: float | None, stop: float | None) -> slice:
    """Select the samples nearest to an interval's ends and those between, as ``crop`` does."""
    index = np.round((times - times[0]) * sfreq)
    first = -np.inf if start is None else np.round((start - times[0]) * sfreq)
    last = np.inf if stop is None else np.round((stop - times[0]) * sfreq)
    return slice(int(np.searchsorted(index, first)), int(np.searchsorted(index, last, "right")))


def _span(times: FloatArray) -> str:
    return f"The data run from {times[0]:.4g} to {times[-1]:.4g} s; give times in seconds."


def fit_window(times: FloatArray, sfreq: float, tmin: float | None, tmax: float | None) -> slice:
    """Return the samples from ``tmin`` to ``tmax``."""
    window = _samples(times, sfreq, tmin, tmax)
    if window.stop <= window.start or (tmin is not None and tmax is not None and tmin > tmax):
        raise ValueError(f"The window tmin={tmin}, tmax={tmax} is empty. {_span(times)}")
    return window


def noise_window(
    times: FloatArray, sfreq: float, window: slice, baseline: Any, declared: Any
) -> slice | None:
    """Return the samples to take the noise from, or None if there are too few.

    ``baseline`` is the user's choice, and ``declared`` the interval of the baseline correction.
    """
    if baseline is not None:
        chosen = _samples(times, sfreq, *baseline)
        if chosen.stop - chosen.start < MIN_BASELINE:
            raise ValueError(
                f"baseline={baseline} holds fewer than {MIN_BASELINE} samples. {_span(times)}"
            )
        return chosen
    zero = int(np.searchsorted(times, -0.5 / sfreq))
    if min(zero, window.start) >= MIN_BASELINE:
        return slice(0, min(zero, window.start))
    if MIN_BASELINE <= zero < window.stop - 1:  # The window is the whole response.
        return slice(0, zero)
    chosen = _samples(times, sfreq, *declared) if declared else slice(0, 0)
    if chosen.stop - chosen.start >= MIN_BASELINE and chosen.stop <= zero + 1:
        return chosen
    return None


def is_time(value: Any) -> bool:
    """Tell whether a value is a time in seconds or None."""
    return value is None or (isinstance(value, Real) and value == value)


def _check_nave(conditions: list[Condition], notes: Notes) -> None:
    for condition in conditions:
        nave = condition.evoked.nave
        notes.add(f"The noise is the given covariance divided by nave={nave:g}.")
        if str(condition.evoked.comment).lower().startswith("grand average"):
            notes.warn(
                f"evoked is a grand average: nave={nave:g} counts subjects, so a single-trial "
                "covariance overstates its noise and hides sources. Pass noise_cov=None, or set "
                "evoked.nave to the total number of trials."
            )


def _check_baseline(first: Condition, names: list[str], whitener: FloatArray, notes: Notes) -> None:
    """Compare the baseline with the covariance, which a wrong nave or filter makes disagree."""
    if first.quiet is None:
        return
    ratio = float(np.mean((whitener @ _channel_data(first.evoked, names, first.quiet)) ** 2))
    if ratio > 4 or 0 < ratio < 1 / 4:
        (notes.warn if ratio > 20 else notes.add)(
            f"The baseline has {ratio:.2g} times the variance that the covariance predicts. Check "
            "evoked.nave, and that both were filtered, baseline-corrected and cleaned (ICA) alike."
        )


def _noise_origin(
    trials: tuple[FloatArray, ...], baselines: Baselines, projector: FloatArray, notes: Notes
) -> str:
    """Say where the noise is taken from when no covariance was given."""
    for _, samples in baselines:
        samples = projector @ samples
        if np.median(samples.mean(1) ** 2 - 9 * samples.var(1)) > 0:
            notes.warn(
                "The baseline is far from zero, and that offset counts as noise. Remove it with "
                "evoked.apply_baseline."
            )
    if trials:
        notes.add("No covariance was given: the noise is that of the single trials.")
        return "trials"
    if baselines:
        notes.add("No covariance was given: the noise is that of the baseline.")
        return "baseline"
    notes.add(
        "No covariance was given and there is no noisy baseline: the noise was guessed from the "
        "fitted data, so no source can be sure. For a confidence, give noise_cov, the Epochs, or "
        "an average that has its baseline."
    )
    return "data"


def _baselines(conditions: list[Condition], names: list[str]) -> Baselines:
    """Return the middle of each average's baseline, and its data at the first's noise level."""
    parts = []
    for own in conditions:
        if own.quiet and np.diff(samples := _channel_data(own.evoked, names, own.quiet)).any():
            parts.append((float(own.evoked.times[own.quiet].mean()), own.weight * samples))
    return tuple(parts)


def _trial_differences(
    recordings: Sequence[Recording], conditions: list[Condition], names: list[str]
) -> tuple[FloatArray, ...]:
    """Return :attr:`Problem.trials`. Many trials are added up in groups, which keeps the noise."""
    if not all(isinstance(r, mne.BaseEpochs) for r in recordings):
        return ()
    differences = []
    for epochs, condition in zip(recordings, conditions, strict=True):
        epochs = epochs if epochs.preload else epochs.copy()
        trials = epochs.get_data(names, verbose="error")[:, :, condition.window]
        n_trials = len(trials)
        trials = trials - trials.mean(0)
        if n_trials < _LEAST_TRIALS or not np.diff(trials, axis=0).any():
            return ()
        if n_trials > _MOST_TRIALS:
            trials = np.array([trials[i::_MOST_TRIALS].sum(0) for i in range(_MOST_TRIALS)])
        scale = n_trials * np.sqrt(max(len(trials) - 1, 1) / len(trials))
        differences.append(condition.weight / scale * trials)
    return tuple(differences)


def _signal_samples(
    recordings: Sequence[Recording], conditions: list[Condition], names: list[str]
) -> FloatArray:
    """Return the whole averages and a few trials, side by side."""
    parts = []
    for recording, condition in zip(recordings, conditions, strict=True):
        rows = mne.pick_channels(recording.ch_names, names, ordered=True, verbose="error")
        parts.append(condition.evoked.data[rows].real)
        if isinstance(recording, mne.BaseEpochs) and recording.preload:
            count = -(-_ENOUGH * len(names) // len(recording.times))
            parts += list(recording.get_data(copy=False, verbose="error")[:count, rows])
    samples = np.hstack(parts)
    return samples[:, np.isfinite(samples).all(0)]


def _variance_by_type(data: FloatArray, types: Sequence[str]) -> FloatArray:
    """Return the summed squares of each type of sensor, the EEG about its mean over channels."""
    kinds = np.array(types)
    parts = [(kind, data[kinds == kind]) for kind in np.unique(kinds)]
    return np.array([np.sum((x - x.mean(0) * (kind == "eeg")) ** 2) for kind, x in parts])


def explained(measured: FloatArray, residual: FloatArray, types: Sequence[str]) -> float:
    """Return the per cent of sensor variance that is explained, averaged over sensor types."""
    total, left = _variance_by_type(measured, types), _variance_by_type(residual, types)
    return float(np.mean(100 * (total - left) / np.where(total > 0, total, 1)))


def power_ratio(measured: FloatArray, noise_std: FloatArray, types: Sequence[str]) -> float:
    """Return the sensors' variance over that of their noise, averaged over sensor types."""
    kinds = np.array(types)
    noise = [measured.shape[1] * np.sum(noise_std[kinds == kind] ** 2) for kind in np.unique(kinds)]
    return float(np.mean(_variance_by_type(measured, types) / np.maximum(noise, 1e-300)))


def doubt_of(
    share: float, measured: FloatArray, noise_std: FloatArray, types: Sequence[str]
) -> str:
    """Return a sentence if under half of a clear response is explained, else an empty string."""
    ratio = power_ratio(measured, noise_std, types)
    if ratio < _CLEAR or share > 50 * (1 - 1 / ratio):
        return ""
    return (
        f"The sources explain only {max(share, 0):.0f}% of a signal that is "
        f"{10 * np.log10(ratio):.0f} dB above the noise, so much of what was recorded is missing "
        "from them. Look for artefacts, drift and a wrong montage, or fit a shorter window."
    )


def unequal_trials(counts: Sequence[float]) -> str:
    """Return a sentence if conditions' trial counts differ enough to bias a comparison of peaks."""
    if max(counts, default=0) <= 1.5 * min(counts, default=0):
        return ""
    return (
        "The conditions have unequal numbers of trials. Noise inflates a peak, so moment_nam "
        "favours the one with fewer: compare mean_nam, or use fit_group."
    )
