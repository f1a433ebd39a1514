"""From MNE's objects to a whitened problem."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeAlias

import mne
import numpy as np

from .._solvers.types import FloatArray, Problem
from .channels import check_finite, check_units, common_channels
from .cortex import make_cortex
from .memory import check_memory
from .noise import NoiseModel
from .notes import Notes
from .orientation import OrientedGain, orient_gain
from .space import Space
from .whitening import covariance_matrix, make_projector, make_whitener, rank_limits
from .window import fit_window, noise_window, overshoot

Recording: TypeAlias = mne.Evoked | mne.BaseEpochs


@dataclass(frozen=True)
class Condition:
    """One average, and where its window sits in the problem's data."""

    evoked: mne.Evoked  # The caller's, uncropped. Never modify it.
    window: slice
    columns: slice
    weight: float  # The problem holds the data times this, which evens out the conditions' noise.


@dataclass(frozen=True)
class Prepared:
    """A problem, and what it takes to turn its solution into MNE's objects."""

    problem: Problem
    space: Space
    oriented: OrientedGain
    names: list[str]
    projs: list[Any]
    conditions: list[Condition]
    noise: str  # "covariance", "baseline", "trials" or "data"


def prepare(
    recordings: Sequence[Recording],
    forward: mne.Forward,
    noise_cov: mne.Covariance | None,
    notes: Notes,
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    baseline: Any = None,
    loose: float | str = "auto",
    rank: Any = None,
    is_template: bool = False,
) -> Prepared:
    """Align, check, project and whiten the inputs, none of which is modified."""
    typed = common_channels([r.info for r in recordings], forward, noise_cov, notes)
    names, types = list(typed), list(typed.values())
    conditions = _conditions(recordings, names, tmin, tmax, notes)
    n_times, n_columns = conditions[-1].columns.stop, forward["sol"]["data"].shape[1]
    check_memory(
        8.0 * len(names) * (3 * n_columns + 8 * n_times),
        f"A fit of {len(names)} channels, {n_columns} gain columns and {n_times} samples",
        "Use a coarser source space, a shorter window (tmin, tmax) or a lower sampling rate.",
    )
    is_eeg = np.array(types) == "eeg"
    projs = [p for r in recordings for p in r.info["projs"]]
    projs += noise_cov["projs"] if noise_cov is not None else []
    projector = make_projector(projs, names, is_eeg)
    data = np.hstack([c.weight * _rows(c.evoked, names, c.window) for c in conditions])
    data = projector @ data
    check_units(data, types, notes)

    space = Space.from_forward(forward)
    gain = _gain_rows(forward, names)
    oriented = orient_gain(gain, forward, space, loose, notes)

    if noise_cov is not None:
        cov, noise = (
            covariance_matrix(noise_cov, names, types) / conditions[0].evoked.nave,
            "covariance",
        )
        _check_nave(conditions, notes)
    else:
        samples, noise = _noise_samples(recordings, conditions, names, projector, baseline, notes)
        model = NoiseModel(gain, projector, types)
        cov = model.from_samples(samples) if samples else model.from_signal(data)
    diagonal = noise_cov is None or noise_cov["diag"]
    whitener = make_whitener(
        cov, projector, types, rank_limits(rank, recordings[0].info, names, diagonal)
    )
    if is_eeg.any():
        notes.add("The EEG was set to the average reference.")
    ratio = 1.0 if noise in ("baseline", "trials") else np.nan
    if noise_cov is not None:
        ratio = _baseline_ratio(conditions[0], names, whitener, baseline, notes)
    problem = Problem(
        sensor_gain=oriented.gain,
        sensor_data=data,
        projector=projector,
        noise_std=np.sqrt(np.maximum(np.sum((projector @ cov) * projector, axis=1), 0)),
        whitener=whitener,
        is_eeg=is_eeg,
        n_orient=oriented.axes.shape[1],
        positions=space.positions,
        orient_scale=oriented.scale,
        segments=tuple(c.columns.stop - c.columns.start for c in conditions),
        noise_is_guess=noise == "data",
        baseline_ratio=ratio,
        is_template=is_template,
        cortex=cache(lambda: make_cortex(forward["src"], space, oriented.axes)),
    )
    return Prepared(problem, space, oriented, names, projs, conditions, noise)


def _conditions(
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


def _rows(evoked: mne.Evoked, names: list[str], samples: slice) -> FloatArray:
    """Return some channels and samples of an average, checked."""
    if np.iscomplexobj(evoked.data):
        raise ValueError(
            "evoked holds complex values. Pass the real signal, from before apply_hilbert."
        )
    row = {name: i for i, name in enumerate(evoked.ch_names)}
    data = np.asarray(evoked.data[[row[name] for name in names], samples], float)
    check_finite(data, names, "evoked")
    return data


def _gain_rows(forward: mne.Forward, names: list[str]) -> FloatArray:
    """Return the gain of some channels; its rows need not follow ``forward.ch_names``."""
    gain, order = forward["sol"]["data"], list(forward["sol"]["row_names"])
    if order != names:
        row = {name: i for i, name in enumerate(order)}
        gain = gain[[row[name] for name in names]]
    gain = np.ascontiguousarray(gain, gain.dtype.newbyteorder("=")).view()
    gain.flags.writeable = False
    if not np.isfinite(total := np.einsum("ij,ij->", gain, gain)) or total == 0:
        raise ValueError(
            "The gain of forward is zero, or holds NaN or infinity. Recompute it, keeping sources "
            "away from the surfaces and from the centre of a sphere (mindist=, exclude=)."
        )
    return gain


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


def _baseline_ratio(
    condition: Condition, names: list[str], whitener: FloatArray, baseline: Any, notes: Notes
) -> float:
    """Compare the baseline with the covariance, which a wrong nave or filter makes disagree."""
    evoked = condition.evoked
    quiet = noise_window(
        evoked.times, evoked.info["sfreq"], condition.window, baseline, evoked.baseline
    )
    if quiet is None:
        return np.nan
    picks = mne.pick_channels(evoked.ch_names, names, ordered=True, verbose="error")
    ratio = float(np.mean((whitener @ evoked.data[picks, quiet]) ** 2))
    if ratio > 4 or 0 < ratio < 1 / 4:
        notes.add(
            f"The baseline has {ratio:.2g} times the variance that the covariance predicts. Check "
            "evoked.nave, and that both were filtered and baseline-corrected alike."
        )
    return ratio


def _noise_samples(
    recordings: Sequence[Recording],
    conditions: list[Condition],
    names: list[str],
    projector: FloatArray,
    baseline: Any,
    notes: Notes,
) -> tuple[list[FloatArray], str]:
    """Collect projected noise at the level of the first condition, and say where it is from."""
    parts, origin = [], "data"
    for recording, condition in zip(recordings, conditions, strict=True):
        evoked = condition.evoked
        quiet = noise_window(
            evoked.times, evoked.info["sfreq"], condition.window, baseline, evoked.baseline
        )
        has_trials = isinstance(recording, mne.BaseEpochs) and evoked.nave > 2
        if quiet is None and not has_trials:
            continue
        samples = quiet or condition.window
        part = _rows(evoked, names, samples)
        span = f"{evoked.times[samples][0]:.3f} to {evoked.times[samples][-1]:.3f} s"
        if has_trials:
            epochs = recording if recording.preload else recording.copy()
            trials = epochs.get_data(names, verbose="error")[:, :, samples] - part
            part, origin = np.hstack(trials) / np.sqrt(evoked.nave - 1), "trials"
            notes.add(f"No covariance was given: the noise is that of the single trials, {span}.")
        else:
            origin = "baseline"
            notes.add(f"No covariance was given: the noise is that of the baseline, {span}.")
        part = condition.weight * projector @ part
        if np.median(part.mean(1) ** 2 - 9 * part.var(1)) > 0:
            notes.warn(
                "The baseline is far from zero, and that offset counts as noise. Remove it with "
                "evoked.apply_baseline."
            )
        parts.append(part)
    if parts and any(part.any() for part in parts):
        return parts, origin
    notes.add(
        "No covariance was given and there is no noisy baseline: the noise was guessed from the "
        "fitted data, in the spatial patterns that sources hardly reach."
    )
    return [], "data"
