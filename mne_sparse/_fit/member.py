"""What one subject brings to a group's fit: of responses, or of band power."""

from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree

from .._head.head import Head
from .._head.space import Space
from .._methods.default import make_config
from .._methods.run import note_bad_channels
from .._prepare import spectra
from .._prepare.response import read_response
from .._prepare.screen import (
    blind_to,
    check_cap,
    noisy_electrodes,
)
from .._prepare.sensors import Channels, prepare
from .._prepare.spectra import Band, Spectra
from .._solvers.default.config import Config
from .._solvers.default.localise import localise
from .._solvers.default.response import observe_response
from .._solvers.kernels.background import inverse_root
from .._solvers.types import FloatArray, Geometry, Problem
from .._utils.notes import Notes, listed
from .study import find_effect
from .subjects import RESPONSES, RHYTHMS, Reader, Subject, read_subject

_N_FREQS = 41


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
        subject, _, head = _open(entry, RESPONSES, effect, options, notes)
        conditions, own = subject.conditions, subject.arguments
        recordings = list(conditions.values())
        for name, data in conditions.items():
            if data.preload and not data.get_data("data").any():
                raise ValueError(
                    f"The data of {name!r} are all zero. Check how they were exported."
                )
        keys = "tmin", "tmax", "baseline", "rank"
        window: dict[str, Any] = {key: own.get(key) for key in keys}
        response = read_response(head, recordings, own.get("noise_cov"), notes, **window)
        problem = response.problem
        config = make_config(head, {"head_error": own.get("head_error", "auto")})
        whitener, bad, eyes = _screened_whitener(problem, head.geometry, config, own.get("rng", 0))
        note_bad_channels(bad, response.channels.names, notes)
        if eyes:
            notes.add(f"Projected out as artefacts: {listed(eyes)}.")
    gain, unit = _common_gain(head, whitener @ problem.sensor_gain, common, common_mni)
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
        dropped=_dropped_channels(recordings, [channels.names[row] for row in good]),
        channels=[[channels.names[i], channels.types[i], int(chs[i]["coil_type"])] for i in good],
        locations=np.array([chs[i]["loc"] for i in good]),
        unwhitener=(problem.units[:, None] * np.linalg.pinv(scaled))[good].astype(np.float32),
    )
    return member, gain


@dataclass(frozen=True)
class RhythmMember:
    """A subject's band covariances, in orthonormal combinations of their good channels."""

    covs: dict[str, FloatArray]  # (rows, rows) for each condition
    compared: FloatArray  # (2, rows, rows): the effect's conditions; or the band and its neighbours
    # Patterns (rows, rows) that are uncorrelated in both, and the change in each one's spectrum.
    patterns: FloatArray
    spectra: FloatArray  # (rows, n_freqs)
    counts: dict[str, int]  # The trials or blocks of each condition.
    unit: float  # The A·m that make one unit of the lead field that goes with it.
    assumptions: list[str]
    dropped: list[str]


def band_freqs(band: Band) -> FloatArray:
    """Return the frequencies of every member's spectra."""
    return np.linspace(*band, _N_FREQS)


def make_rhythm_member(
    entry: Any,
    band: Band,
    effect: list[str],
    options: dict[str, Any],
    common: Space,
    common_mni: FloatArray,
) -> tuple[RhythmMember, FloatArray]:
    """Return a subject's covariances, and its lead field of unit size at the common locations."""
    with mne.use_log_level(options.get("verbose")):
        notes = Notes.for_call(options.get("verbose"))
        subject, effect, head = _open(entry, RHYTHMS, effect, options, notes)
        own = subject.arguments
        for data in subject.conditions.values():
            spectra.check_band(*band, data.info)
        channels, recordings, _ = prepare(head, list(subject.conditions.values()), None, notes)
        conditions = dict(zip(subject.conditions, recordings, strict=True))
        check_cap(recordings[:1], head.forward, notes)
        window = own.get("tmin"), own.get("tmax")
        channels, measured, sides = _measure(conditions, effect, channels, band, window, notes)
        pooled = np.mean([pieces.mean(0) for _, pieces in measured.values()], axis=0)
        sensors = channels.whitened_in_band(pooled, own.get("rank"), notes)
        if bad := noisy_electrodes(sensors):
            names = listed(channels.names[row] for row in bad)
            notes.add(f"Treated as bad channels, for their own noise: {names}.")
    # The group's covariance whitens later. A subject's own would suppress their rhythm's field.
    levels = channels.by_type(sensors.noise_std)
    rows = np.linalg.qr((sensors.whitener * levels).T)[0].T / levels
    rows = blind_to(rows, rows[:, bad])
    gain, unit = _common_gain(head, rows @ sensors.sensor_gain, common, common_mni)

    def covariance(pieces: FloatArray) -> FloatArray:
        return (band[1] - band[0]) * rows @ pieces.mean(0) @ rows.T

    compared = np.mean([[covariance(pieces) for _, pieces in side] for side in sides], axis=1)
    total = compared.sum(0)
    turn = inverse_root(total + 1e-9 * np.trace(total) * np.eye(len(total)))
    filters = np.linalg.eigh(turn @ compared[0] @ turn)[1].T @ turn
    curves = [
        np.mean([_curves(s, filters @ rows, band) for s, _ in side], axis=0) for side in sides
    ]
    used = [name for row, name in enumerate(channels.names) if row not in bad]
    member = RhythmMember(
        covs={name: covariance(pieces) for name, (_, pieces) in measured.items()},
        compared=compared,
        patterns=np.linalg.inv(filters),
        spectra=curves[0] - curves[1],
        counts={name: len(pieces) for name, (_, pieces) in measured.items()},
        unit=unit,
        assumptions=notes.lines,
        dropped=_dropped_channels(recordings, used),
    )
    return member, gain


def _curves(own: Spectra, filters: FloatArray, band: Band) -> FloatArray:
    inside = (own.freqs >= band[0] - 1e-9) & (own.freqs <= band[1] + 1e-9)
    power = own.power(filters)[:, inside]
    return np.array([np.interp(band_freqs(band), own.freqs[inside], row) for row in power])


def _measure(
    conditions: dict[str, Any],
    effect: list[str],
    channels: Channels,
    band: Band,
    window: spectra.Window,
    notes: Notes,
) -> tuple[Channels, dict[str, Any], list[list[Any]]]:
    """Return the shared channels, each condition's spectra and pieces, and the two sides of them.

    The sides are the effect's conditions; or all conditions, and their neighbouring frequencies.
    """
    first, *others = dict.fromkeys([*effect, *conditions])
    jobs = [(first, other) for other in others] + [(name,) for name in conditions if not effect]
    for _ in range(len(jobs) + 1):  # A later comparison may lose a channel that an earlier one had.
        found, projectors = {}, []
        for job in jobs:
            given = dict(zip(("inst", "control"), map(conditions.get, job), strict=False))
            if len(job) == 1:
                _check_neighbours(band, conditions[job[0]].info)
            channels, both, pieces = spectra.compare(given, channels, band, window, None, notes)
            found[job] = list(zip(both, pieces, strict=True))
            projectors.append(channels.projector)
        if projectors[0].shape == projectors[-1].shape:
            break
    measured = {first: found[jobs[0]][0]} | {other: found[first, other][1] for other in others}
    if effect:
        return channels, measured, [[measured[name]] for name in effect]
    return channels, measured, [[found[name,][side] for name in conditions] for side in (0, 1)]


def _check_neighbours(band: Band, info: mne.Info) -> None:
    try:
        spectra.flanks(band, 0.1 * (band[1] - band[0]), info)
    except ValueError:
        raise ValueError(
            "Without an effect, the sources are those that stand out from the neighbouring "
            f"frequencies, and {band[0]:g} to {band[1]:g} Hz is too wide or too near the data's "
            "limits to have any. Give an effect, or narrow the band."
        ) from None


def _open(
    entry: Any, reader: Reader, effect: list[str], options: dict[str, Any], notes: Notes
) -> tuple[Subject, list[str], Head]:
    """Return a subject, its own names of the effect's conditions, and its head."""
    subject = read_subject(entry, options, reader, notes)
    for name in subject.derived:  # A file's difference waves are no further data.
        del subject.conditions[name]
    effect = find_effect(effect, subject.conditions)  # A mistyped name should not wait for the fit.
    info, own = next(iter(subject.conditions.values())).info, subject.arguments
    head = Head.build(own.get("forward"), notes, info=info, subjects_dir=own.get("subjects_dir"))
    return subject, effect, head


def _dropped_channels(recordings: list[Any], used: list[str]) -> list[str]:
    """Return the EEG and MEG channels of some recordings that are not among those used."""
    kinds = dict(meg=True, eeg=True, ref_meg=False, exclude=())
    names = (r.ch_names[row] for r in recordings for row in mne.pick_types(r.info, **kinds))
    return [name for name in dict.fromkeys(names) if name not in used]


def _common_gain(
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


def _screened_whitener(
    problem: Problem, head: Geometry, config: Config, rng: Any
) -> tuple[FloatArray, list[int], list[str]]:
    """Return a subject's whitener, and the bad channels and artefacts that it is blind to."""
    config = replace(config, extent=False, use_normals=False, most_chains=config.n_chains)
    observations = observe_response(problem, config)[0]
    found = localise(head, replace(observations, replicates=[]), config, rng)
    fields = found.fields.T[len(found.sources) :]
    eyes = observations.eyes | dict(zip(found.artefacts, fields, strict=False))
    ignored = np.column_stack([problem.projector[:, found.bad_channels], *eyes.values()])
    whitener = blind_to(problem.whitener, problem.whitener @ ignored)
    return whitener, found.bad_channels.tolist(), list(eyes)
