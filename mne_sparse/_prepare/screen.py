"""Letting the data check the sensors: the screen for bad channels, and for a wrong cap.

Before a method runs, channels are judged as dead, grossly spoilt, flat or noisy. Afterwards
a channel is cleared if it records a part of the brain that the source space leaves out. The cap is
checked by whether neighbouring electrodes record similar signals.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from .._head.channel_names import read_names
from .._head.geometry import fit_sphere
from .._solvers.kernels.spikes import best_dipoles
from .._solvers.types import BoolArray, FloatArray, Sensors, Solution
from .._utils.notes import Notes
from .sensors import Channels

# A channel is bad if the others leave so many times the typical variance of it unexplained.
_NOISY = 25.0
# Flatness is judged against a channel's usual amplitude: a hundredth of it in most channels
# (filtering leaves that much), or next to nothing in one.
_FLAT_IN_MOST, _FLAT_IN_ONE = 1e-2, 1e-4

# The look beyond the source space.
_STEP, _FAR = 0.012, 0.025  # metres: between test dipoles, and from them to any location
_BRAIN = 0.8  # of the head's radius
_GAP = 0.05  # the share of the upper brain that a source space lacks if it is restricted
_CLEAR = 2.0  # times the noise's variance
_BETTER = 0.5  # of what the source space leaves unexplained

# The check of the cap.
_MIN_ELECTRODES, _N_PATTERNS, _N_SAMPLES = 16, 3, 1000
_SMOOTHNESS, _NUGGET = 0.06, 0.02  # a scalp map's length scale in metres, and its share of noise
_STRUCTURED = 2.0  # how many times its chance level a correlation must be, to have a say
# Measured by benchmarks/caps.py. Under 24 electrodes a right cap is rough too.
_TOO_ROUGH, _TOO_ROUGH_IF_SPARSE = 0.4, 0.7


def good_types(info: mne.Info) -> np.ndarray:
    """Return each channel's type, or "other" if it is not fitted and so must reject nothing."""
    eeg = {info.ch_names[i]: info["chs"][i] for i in mne.pick_types(info, eeg=True, exclude=[])}
    names = read_names(list(eeg))
    placed = [name for name, ch in eeg.items() if np.nan_to_num(ch["loc"][:3]).any()]
    known = {*names.sites, *names.pairs, *placed} - set(names.not_eeg)
    not_scalp = [name for name in eeg if name not in known] if known else names.not_eeg
    is_unused = np.isin(info.ch_names, info["bads"] + not_scalp)
    return np.where(is_unused, "other", info.get_channel_types())


def dead_channels(samples: FloatArray) -> BoolArray:
    """Return the channels that hold no number at most of the times at which others do."""
    counts = np.isfinite(samples).sum(axis=1)
    return counts < counts.max() / 2


def gross_artefacts(
    conditions: list[FloatArray], types: np.ndarray, factor: float
) -> tuple[BoolArray, list[BoolArray]]:
    """Find the trials in which a channel swings ``factor`` times as far as it usually does.

    A channel that alone would cost a quarter of the trials is bad instead. Return those channels,
    and each condition's spoilt trials.
    """
    gross = []
    for trials in conditions:
        swing, usual = np.ptp(trials, axis=2), np.full(len(types), np.inf)
        for kind in set(types) & {"eeg", "mag", "grad"}:
            own = np.median(swing[:, types == kind], axis=0)
            usual[types == kind] = np.maximum(own, np.median(own)) if own.any() else np.inf
        gross.append(swing > factor * usual)
    pooled = np.vstack(gross)
    is_bad = pooled[pooled.sum(axis=1) <= 2].sum(axis=0) > max(2, len(pooled) / 4)
    return is_bad, [flags[:, ~is_bad].any(axis=1) for flags in gross]


def flat_segments(amplitudes: FloatArray) -> tuple[BoolArray, BoolArray]:
    """Return the segments (n_segments,) that are flat, and each channel's (n_segments, n).

    ``amplitudes`` has the shape (n_segments, n_blocks, n_channels).
    """
    blocks = amplitudes.reshape(-1, amplitudes.shape[2])
    live = blocks > _FLAT_IN_ONE * np.quantile(blocks, 0.9, axis=0)
    usual = np.ma.median(np.ma.array(blocks, mask=~live), axis=0).filled(0)
    whole = (np.mean(amplitudes < _FLAT_IN_MOST * usual, axis=2) > 0.5).any(1)
    return whole, (amplitudes <= _FLAT_IN_ONE * usual).any(1) & ~whole[:, None]


def noisy_electrodes(sensors: Sensors) -> list[int]:
    """Return the electrodes of which the others leave far more unexplained than is usual."""
    own, eeg = 1 / np.maximum(np.sum(sensors.whitener**2, axis=0), 1e-300), sensors.is_eeg
    return np.flatnonzero(eeg & (own > _NOISY * np.median(own[eeg]))).tolist() if eeg.any() else []


def blind_to(rows: FloatArray, fields: FloatArray) -> FloatArray:
    """Return the orthonormal combinations of some rows in which fields (n_rows, k) vanish."""
    return np.linalg.qr(fields, mode="complete")[0][:, fields.shape[1] :].T @ rows


@dataclass(frozen=True)
class Beyond:
    """A doubt, and the channels that a source beyond the source space accounts for."""

    doubt: str = ""
    sound: tuple[int, ...] = ()


def cleared(solution: Solution, beyond: Sequence[Beyond]) -> Solution:
    """Return a solution whose bad channels are not those that record a source beyond it."""
    sound = np.array([row for own in beyond for row in own.sound], int)
    if not len(sound):
        return solution
    return replace(solution, outliers=np.setdiff1d(solution.outliers, sound))


def look_beyond(channels: Channels, data: FloatArray, noise_std: FloatArray) -> Beyond:
    """Compare a restricted source space with dipoles in the rest of a spherical head.

    Up to three dipoles are taken from the data in turn, each the best of either.
    """
    centre, radius = np.array([0, 0, 0.04]), 0.09
    electrodes = channels.head.channel_locations(channels.names)[channels.is_eeg]
    if len(electrodes) > 5:
        centre, radius = fit_sphere(electrodes)
    if not 0.04 < radius < 0.15 or not len(missing := _missing(channels, centre, radius)):
        return Beyond()
    units = channels.by_type(noise_std)
    scale = channels.projector / np.where(units > 0, units, 1)[:, None]
    vectors, sizes, _ = np.linalg.svd(scale @ data, full_matrices=False)
    signal = left = (vectors * sizes)[:, :3]
    if np.sum(signal**2) < _CLEAR * data.size:
        return Beyond()
    try:
        outside = _sphere_gain(channels, missing, centre, radius)
    except (ValueError, RuntimeError):  # Such as compensated MEG without its reference sensors.
        return Beyond()
    own = channels.head.orientation.express(channels.gain)
    gains = [
        (scale @ own).reshape(len(data), len(channels.head.space.positions), -1),
        (scale @ outside).reshape(len(data), -1, 3),
    ]
    for _ in range(3):
        fits = [best_dipoles(gain, left[None]) for gain in gains]
        (inner, outer), power = (share[0] for _, share in fits), np.sum(left**2, axis=1)
        side = int(outer > inner)
        field = gains[side][:, fits[side][0][0]]
        left = left - field @ np.linalg.lstsq(field, left, rcond=1e-4)[0]
        share = outer * power.sum() / np.sum(signal**2)
        # One bad channel is best fitted by a dipole below it, but better still by itself.
        if 1 - outer < _BETTER * (1 - max(inner, power.max() / power.sum())) and share > 0.2:
            where = "left" if missing[fits[1][0][0], 0] < centre[0] else "right"
            rest = np.sum(left**2, axis=1)
            return Beyond(
                f"The source space cannot explain the signal: a dipole on the {where}, over "
                f"{1e3 * _FAR:.0f} mm from any of its locations, fits {100 * share:.0f}% of it. "
                "Use a forward that covers the whole brain.",
                tuple(np.flatnonzero((rest < power / 2) | (rest < 9 * rest.mean())).tolist()),
            )
        gains = [g - np.tensordot(field @ np.linalg.pinv(field, 1e-4), g, 1) for g in gains]
    return Beyond()


def _missing(channels: Channels, centre: FloatArray, radius: float) -> FloatArray:
    """Return points of a spherical brain that are far from every location, if there is a gap."""
    steps = _STEP * np.arange(-10, 11)
    grid = np.stack(np.meshgrid(steps, steps, steps), axis=-1).reshape(-1, 3) + _STEP / 4
    grid = grid[(np.linalg.norm(grid, axis=1) < _BRAIN * radius) & (grid[:, 2] > -0.6 * radius)]
    tree = KDTree(channels.head.space.positions, balanced_tree=False)
    is_far = np.isinf(tree.query(centre + grid, distance_upper_bound=_FAR)[0])
    return centre + grid[is_far & (is_far[grid[:, 2] > 0].mean() > _GAP)]


def _sphere_gain(
    channels: Channels, points: FloatArray, centre: FloatArray, radius: float
) -> FloatArray:
    """Return the lead field of some points in a spherical head, (n_channels, 3 * n_points)."""
    with mne.use_log_level("error"):
        sphere = mne.make_sphere_model(centre, radius)
        src = mne.setup_volume_source_space(pos=dict(rr=points, nn=np.ones_like(points)))
        forward = mne.make_forward_solution(channels.info(), None, src, sphere)
    rows = [forward["sol"]["row_names"].index(name) for name in channels.names]
    return forward["sol"]["data"][rows]


def check_cap(recordings: Sequence[Any], forward: mne.Forward, notes: Notes) -> None:
    """Warn if the forward's neighbouring electrodes are not alike in Evoked, Epochs or Raw."""
    first = recordings[0]
    bads = {*first.info["bads"], *forward["info"]["bads"]}
    usable = set(first.ch_names) - bads
    chs = [ch for ch in forward["info"]["chs"] if ch["kind"] == FIFF.FIFFV_EEG_CH]
    chs = [ch for ch in chs if ch["ch_name"] in usable]
    names = {ch["ch_name"] for ch in chs}
    # A projector on a part of the cap, such as a bipolar chain's, leaves a step in every map.
    covered = [len(names & set(p["data"]["col_names"])) for p in first.info["projs"] if p["active"]]
    if len(chs) < _MIN_ELECTRODES or any(0 < count < 0.8 * len(chs) for count in covered):
        return
    ordered, positions = [ch["ch_name"] for ch in chs], np.array([ch["loc"][:3] for ch in chs])
    limit, is_rough = _TOO_ROUGH if len(chs) >= 24 else _TOO_ROUGH_IF_SPARSE, False
    # One smooth stretch clears the cap, as artefacts can make another rough.
    for recording in [own for own in recordings if names <= set(own.ch_names)][:3]:
        for data in _stretches(recording, [*map(recording.ch_names.index, ordered)]):
            if (value := roughness(data, positions)) is not None:
                if value <= limit:
                    return
                is_rough = True
    if is_rough:
        notes.warn(
            "Neighbouring electrodes do not correlate as they do on a head. The montage is "
            "probably that of another cap, or the channels are in another order, and then the "
            "sources are wrong. Check the channel names and positions (set_montage, or --montage)."
        )


def _stretches(inst: Any, rows: list[int]) -> list[FloatArray]:
    """Return some of the ongoing signal and, as that may be all sensor noise, of the average."""
    if isinstance(inst, mne.Evoked):
        return [inst.data[rows]]
    if isinstance(inst, mne.io.BaseRaw):
        start = inst.n_times // 2
        return [inst.get_data(rows, start, min(inst.n_times, start + 4 * _N_SAMPLES))]
    trials = (inst if inst.preload else inst[:40]).get_data(copy=False, verbose="error")
    some = trials[: -(-_N_SAMPLES // trials.shape[2]), rows]
    some = some - some.mean(axis=2, keepdims=True)
    return [np.hstack(list(some)), trials.mean(axis=0)[rows]] if len(some) else []


def roughness(data: FloatArray, positions: FloatArray) -> float | None:
    """Return the share of the main scalp maps that each electrode's neighbours do not predict.

    It is near 0 on a right cap and over 1 on a shuffled one. None means that the channels are no
    more alike than independent ones would be, and so say nothing of the cap.
    """
    data = data[:, :: -(-data.shape[1] // _N_SAMPLES)]
    if np.iscomplexobj(data) or not (np.isfinite(data).all() and np.isfinite(positions).all()):
        return None
    data = data - data.mean(axis=1, keepdims=True)
    data = data - np.median(data, axis=0)  # Unlike the mean, it spreads no bad channel.
    size = np.linalg.norm(data, axis=1, keepdims=True)
    if not np.median(size):
        return None
    unit = data / np.where(size > 0, size, 1)
    apart = ~np.eye(len(data), dtype=bool)
    # Bartlett's formula: the squared correlation of independent channels with these spectra.
    spectrum = np.mean(np.abs(np.fft.fft(unit)) ** 2, axis=0) / data.shape[1]
    correlation = unit @ unit.T
    if np.mean(correlation[apart] ** 2) < _STRUCTURED * np.sum(spectrum**2):
        return None

    # The scalp maps of the waveforms that the channels share, as far as they stand out.
    values, vectors = np.linalg.eigh(correlation)
    excess = np.maximum(values[-_N_PATTERNS:] - _STRUCTURED * values[-_N_PATTERNS - 1], 0)
    maps = np.minimum(size, 3 * np.median(size)) * vectors[:, -_N_PATTERNS:] * np.sqrt(excess)
    maps -= np.median(maps, axis=0)
    # Predict each electrode from the others, as a smooth random field (kriging).
    distance = cdist(positions, positions) / _SMOOTHNESS
    precision = np.linalg.inv((1 + distance) * np.exp(-distance) + 1 + _NUGGET * np.eye(len(data)))
    errors = np.sum((precision @ maps / precision.diagonal()[:, None]) ** 2, axis=1)
    typical = np.quantile(np.sum(maps**2, axis=1), 0.75)
    return float(np.quantile(errors, 0.75) / typical) if typical else None
