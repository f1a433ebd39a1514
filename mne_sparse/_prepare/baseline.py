"""What the recordings themselves say of their noise."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np

from .._solvers.types import FloatArray
from .._utils.notes import Notes
from .conditions import Condition, Recording, channel_data
from .window import noise_window

_LEAST_TRIALS, _MOST_TRIALS = 3, 128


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
