"""What one subject brings to a group's fit."""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree

from .._head.head import Head
from .._head.space import Space
from .._methods.default import make_config
from .._methods.run import note_bad_channels
from .._prepare.response import read_response
from .._solvers.default.pooling import screened_whitener
from .._solvers.types import FloatArray
from .._utils.notes import Notes, listed
from .study import find_effect
from .subjects import read_subject


@dataclass(frozen=True)
class Member:
    """A subject's whitened averages, whose noise has unit variance at ``weights`` 1."""

    data: dict[str, FloatArray]  # (rows, n_times) for each condition
    times: dict[str, FloatArray]
    weights: dict[str, float]  # The trial counts, relative to that of the whitener.
    counts: dict[str, float]
    unit: float  # The A·m that make one unit of the lead field that goes with it.
    assumptions: list[str]
    dropped: list[str]  # Its bad channels: marked, or found.
    # Its other channels: the name, type and coil of each; their ``loc``; the map from rows to them.
    channels: list[list[Any]]
    locations: FloatArray
    unwhitener: FloatArray

    def on(self, conditions: list[str], times: FloatArray) -> FloatArray:
        """Return some conditions at some times, shape (n_conditions, rows, n_times)."""
        return np.array([_resampled(self.data[c], self.times[c], times) for c in conditions])

    def pooled(self, conditions: list[str], times: FloatArray) -> FloatArray:
        """Return the mean over all trials, which no difference of conditions correlates with."""
        weights = np.array([self.weights[condition] for condition in conditions])
        return np.tensordot(weights / np.sqrt(weights.sum()), self.on(conditions, times), 1)

    def difference(self, pair: list[str], times: FloatArray) -> FloatArray:
        """Return one condition minus another, with noise of unit variance."""
        first, second = self.on(pair, times)
        return (first - second) / np.sqrt(sum(1 / self.weights[name] for name in pair))


def _resampled(data: FloatArray, old: FloatArray, new: FloatArray) -> FloatArray:
    nearest = np.clip(np.searchsorted(old, new - 1e-7), 0, len(old) - 1)
    if len(old) == 1 or np.abs(old[nearest] - new).max() < 1e-6:
        return data[:, nearest]
    return CubicSpline(old, data, axis=1)(new)


def make_member(
    entry: Any, effect: list[str], options: dict[str, Any], common: Space, common_mni: FloatArray
) -> tuple[Member, FloatArray]:
    """Return a subject's data, and its lead field of unit size at the common locations."""
    with mne.use_log_level(options.get("verbose")):
        notes = Notes.for_call(options.get("verbose"))
        conditions, own = read_subject(entry, options, notes)
        recordings = list(conditions.values())
        if not recordings:
            raise ValueError("The subject has no condition. Give at least one Evoked.")
        find_effect(effect, conditions)  # A mistyped name should not wait for the fit.
        folder, info = own.get("subjects_dir"), recordings[0].info
        head = Head.build(own.get("forward"), notes, info=info, subjects_dir=folder)
        keys = "tmin", "tmax", "baseline", "rank"
        window: dict[str, Any] = {key: own.get(key) for key in keys}
        response = read_response(head, recordings, own.get("noise_cov"), notes, **window)
        problem = response.problem
        config = make_config(head, {"head_error": own.get("head_error", "auto")})
        whitener, bad, eyes = screened_whitener(problem, head.geometry, config, own.get("rng", 0))
        note_bad_channels(bad, response.channels.names, notes)
        if eyes:
            notes.add(f"Projected out as artefacts: {listed(eyes)}.")
    gain, unit = common_gain(head, whitener @ problem.sensor_gain, common, common_mni)
    named, channels = dict(zip(conditions, response.conditions, strict=True)), response.channels
    good = np.setdiff1d(np.arange(len(channels.names)), bad)
    chs, scaled = channels.info()["chs"], whitener * problem.units
    member = Member(
        data={n: whitener @ problem.sensor_data[:, c.columns] / c.weight for n, c in named.items()},
        times={n: c.evoked.times[c.window] for n, c in named.items()},
        weights={n: c.weight**2 for n, c in named.items()},
        counts={n: float(c.evoked.nave) for n, c in named.items()},
        unit=unit,
        assumptions=notes.lines,
        dropped=dropped_channels(recordings, [channels.names[row] for row in good]),
        channels=[[channels.names[i], channels.types[i], int(chs[i]["coil_type"])] for i in good],
        locations=np.array([chs[i]["loc"] for i in good]),
        unwhitener=(problem.units[:, None] * np.linalg.pinv(scaled))[good].astype(np.float32),
    )
    return member, gain


def dropped_channels(recordings: list[Any], used: list[str]) -> list[str]:
    """Return the EEG and MEG channels of some recordings that are not among those used."""
    kinds = dict(meg=True, eeg=True, ref_meg=False, exclude=())
    names = (r.ch_names[row] for r in recordings for row in mne.pick_types(r.info, **kinds))
    return [name for name in dict.fromkeys(names) if name not in used]


def common_gain(
    head: Head, gain: FloatArray, common: Space, common_mni: FloatArray
) -> tuple[FloatArray, float]:
    """Return a lead field of unit size along the head's axes at the common locations; its unit."""
    space, axes = head.space, head.orientation.axes
    gain = gain.reshape(len(gain), *axes.shape[:2])
    is_same = space.positions.shape == common.positions.shape and np.allclose(
        space.positions, common.positions, atol=1e-5
    )
    if not is_same:
        mni, why = head.mni
        if why or np.isnan(common_mni).any():
            raise ValueError(
                "A group's heads are matched by MNI coordinates, which this subject or the common "
                "forward lacks. Give subjects_dir with each subject's talairach.xfm and T1.mgz, or "
                "one forward for all."
            )
        nearest = KDTree(mni).query(common_mni)[1]
        turn = common.mri_head[:3, :3] @ space.mri_head[:3, :3].T
        gain, axes = gain[:, nearest], axes[nearest] @ turn.T
    if axes.shape[1] == 1 or not np.allclose(axes, np.eye(3)):
        gain = (gain.transpose(1, 0, 2) @ axes).transpose(1, 0, 2)
    size = float(np.linalg.norm(gain))
    return (gain.reshape(len(gain), -1) / size).astype(np.float32), 1 / size
