"""From Evoked or Epochs to a whitened problem, and how much of it a model explains."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from .._head.head import Head
from .._solvers.noise.model import with_noise
from .._solvers.types import FloatArray, Problem
from .._utils.memory import check_memory
from .._utils.notes import Notes
from .channels import check_recording, check_units
from .conditions import (
    Condition,
    Recording,
    baselines,
    channel_data,
    check_baseline,
    check_nave,
    make_conditions,
    noise_origin,
    sensor_variances,
    trial_differences,
)
from .screen import Beyond, check_cap, look_beyond
from .sensors import Channels, prepare
from .whitening import covariance_matrix, signal_samples, within_data

# A response is clear if the data have so many times the noise's variance.
_CLEAR = 3.0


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
    conditions = make_conditions(recordings, names, tmin, tmax, notes)
    n_times, n_columns = conditions[-1].columns.stop, head.forward["sol"]["data"].shape[1]
    check_memory(
        8.0 * len(names) * (3 * n_columns + 8 * n_times),
        f"A fit of {len(names)} channels, {n_columns} gain columns and {n_times} samples",
        "Use a coarser source space, a shorter window (tmin, tmax) or a lower sampling rate.",
    )
    data = np.hstack([c.weight * channel_data(c.evoked, names, c.window) for c in conditions])
    data = projector @ data
    check_units(data, types, notes)

    trials = trial_differences(recordings, conditions, names)
    before = baselines(conditions, names, baseline)
    if noise_cov is not None:
        cov = covariance_matrix(noise_cov, names, types) / conditions[0].evoked.nave
        origin = "diagonal" if noise_cov["diag"] else "covariance"
        check_nave(conditions, notes)
    else:
        origin = noise_origin(trials, before, projector, notes)
        samples = [np.hstack(list(own)) * np.sqrt(len(own)) for own in trials[:1]]
        cov = sensor_variances(np.hstack(samples or [own for _, own in before] or [data]), types)
    limits = channels.rank_limits(rank)
    if rank != "full":
        signal = signal_samples(recordings, conditions, names)
        known = {} if origin == "covariance" else limits
        cov = within_data(cov, signal, projector, types, known, channels.gain)
    sensors = channels.whitened(cov, origin, limits, notes, data if noise_cov else None)
    if noise_cov is not None:
        check_baseline(conditions[0], names, sensors.whitener, baseline, notes)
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


def variance_by_type(data: FloatArray, types: Sequence[str]) -> FloatArray:
    """Return the summed squares of each type of sensor, the EEG about its mean over channels."""
    kinds = np.array(types)
    parts = [(kind, data[kinds == kind]) for kind in np.unique(kinds)]
    return np.array([np.sum((x - x.mean(0) * (kind == "eeg")) ** 2) for kind, x in parts])


def explained(measured: FloatArray, residual: FloatArray, types: Sequence[str]) -> float:
    """Return the per cent of sensor variance that is explained, averaged over sensor types."""
    total, left = variance_by_type(measured, types), variance_by_type(residual, types)
    return float(np.mean(100 * (total - left) / np.where(total > 0, total, 1)))


def power_ratio(measured: FloatArray, noise_std: FloatArray, types: Sequence[str]) -> float:
    """Return the sensors' variance over that of their noise, averaged over sensor types."""
    kinds = np.array(types)
    noise = [measured.shape[1] * np.sum(noise_std[kinds == kind] ** 2) for kind in np.unique(kinds)]
    return float(np.mean(variance_by_type(measured, types) / np.maximum(noise, 1e-300)))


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
