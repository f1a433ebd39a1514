"""The averages that are fitted together: their windows, and what they say of their noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import mne
import numpy as np

from .._solvers.types import FloatArray
from .._utils.notes import Notes
from .channels import check_finite

Recording: TypeAlias = mne.Evoked | mne.BaseEpochs

# Fewer samples say little about even the level of the noise.
MIN_BASELINE = 5

_LEAST_TRIALS, _MOST_TRIALS = 3, 128


@dataclass(frozen=True)
class Condition:
    """One average, and where its window sits in the problem's data."""

    evoked: mne.Evoked  # The caller's, uncropped. Never modify it.
    window: slice
    columns: slice
    weight: float  # The problem holds the data times this, which evens out the conditions' noise.


def make_conditions(
    recordings: Sequence[Recording],
    names: list[str],
    tmin: float | None,
    tmax: float | None,
    notes: Notes,
) -> list[Condition]:
    conditions: list[Condition] = []
    for recording in recordings:
        times, sfreq = recording.times, recording.info["sfreq"]
        window = fit_window(times, sfreq, tmin, tmax)
        if text := overshoot(times, sfreq, tmin, tmax):
            notes.warn(text)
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
        conditions.append(Condition(evoked, window, columns, float(weight)))
    return conditions


def channel_data(evoked: mne.Evoked, names: list[str], samples: slice) -> FloatArray:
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


def overshoot(times: FloatArray, sfreq: float, tmin: float | None, tmax: float | None) -> str:
    """Return a warning's text if the window reaches beyond the data, else an empty string."""
    early = tmin is not None and -np.inf < tmin < times[0] - 1 / sfreq
    late = tmax is not None and times[-1] + 1 / sfreq < tmax < np.inf
    if early or late:
        return f"The window tmin={tmin}, tmax={tmax} was cut to the data. {_span(times)}"
    return ""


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


def check_nave(conditions: list[Condition], notes: Notes) -> None:
    for condition in conditions:
        nave = condition.evoked.nave
        notes.add(f"The noise is the given covariance divided by nave={nave:g}.")
        if str(condition.evoked.comment).lower().startswith("grand average"):
            notes.warn(
                f"evoked is a grand average: nave={nave:g} counts subjects, so a single-trial "
                "covariance overstates its noise and hides sources. Pass noise_cov=None, or set "
                "evoked.nave to the total number of trials."
            )


def check_baseline(
    condition: Condition, names: list[str], whitener: FloatArray, baseline: Any, notes: Notes
) -> None:
    """Compare the baseline with the covariance, which a wrong nave or filter makes disagree."""
    evoked = condition.evoked
    quiet = noise_window(
        evoked.times, evoked.info["sfreq"], condition.window, baseline, evoked.baseline
    )
    if quiet is None:
        return
    picks = mne.pick_channels(evoked.ch_names, names, ordered=True, verbose="error")
    ratio = float(np.mean((whitener @ evoked.data[picks, quiet]) ** 2))
    if ratio > 4 or 0 < ratio < 1 / 4:
        (notes.warn if ratio > 20 else notes.add)(
            f"The baseline has {ratio:.2g} times the variance that the covariance predicts. Check "
            "evoked.nave, and that both were filtered, baseline-corrected and cleaned (ICA) alike."
        )


def noise_origin(
    trials: tuple[FloatArray, ...],
    baselines: tuple[tuple[float, FloatArray], ...],
    projector: FloatArray,
    notes: Notes,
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


def sensor_variances(samples: FloatArray, types: list[str]) -> FloatArray:
    """Return a diagonal covariance with the usual variance of each channel's type."""
    kinds, variances = np.array(types), np.empty(len(types))
    for kind in set(types):
        own = samples[kinds == kind]
        # The average reference spreads one loud electrode over all of them; the median does not.
        own = own - np.median(own, axis=0) * (kind == "eeg")
        variances[kinds == kind] = np.median(np.mean(own**2, axis=1)) or 1.0
    return np.diag(variances)


def baselines(
    conditions: list[Condition], names: list[str], baseline: Any
) -> tuple[tuple[float, FloatArray], ...]:
    """Return the middle of each average's baseline, and its data at the first's noise level."""
    parts = []
    for condition in conditions:
        evoked = condition.evoked
        quiet = noise_window(
            evoked.times, evoked.info["sfreq"], condition.window, baseline, evoked.baseline
        )
        if quiet is not None and np.diff(samples := channel_data(evoked, names, quiet)).any():
            parts.append((float(evoked.times[quiet].mean()), condition.weight * samples))
    return tuple(parts)


def trial_differences(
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
