"""From Evoked or Epochs to a whitened problem."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from .._head.head import Head
from .._solvers.noise.model import with_noise
from .._solvers.types import Problem
from .._utils.memory import check_memory
from .._utils.notes import Notes
from .baseline import (
    baselines,
    check_baseline,
    check_nave,
    noise_origin,
    sensor_variances,
    trial_differences,
)
from .cap_check import check_cap
from .channels import check_recording, check_units
from .conditions import Condition, Recording, channel_data, make_conditions
from .rank import signal_samples, within_data
from .screen import Beyond, look_beyond
from .sensors import Channels, prepare
from .whitening import covariance_matrix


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
