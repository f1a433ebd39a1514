"""Projectors, the EEG reference, the whitener, and the rank that cleaning has left.

``mne.cov.compute_whitener`` ignores the covariance between MEG and EEG, misses projectors held by
the covariance alone and trusts a rank that rounding has inflated. Each is a silent error here.

Where the data hold nothing because it was removed, a lead field must not be asked to match zero.
"""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np

from .._solvers.kernels.background import brain_covariance
from .._solvers.types import BoolArray, FloatArray
from .._utils.notes import Notes
from .channels import MIN_RANK, check_finite
from .conditions import Condition, Recording

# Relative eigenvalues below this come from rounding (float32, 16-bit files), not from noise.
_RANK_TOL = 1e-5
# MEG and EEG never share more than 90% of any pattern's noise; more is an estimation error.
_SHARED_FLOOR = 0.1

# From one pattern's variance to the next, a fall to this share is a removal, not a spectrum.
_GAP = 1e-5
# Samples for each channel that are enough to show which patterns are missing.
_ENOUGH = 20
# The share of the data's variance that may lie where a covariance says there is nothing.
_STRAY = 0.01


def sensor_groups(types: Sequence[str], limits: dict[str, int]) -> dict[str, BoolArray]:
    """Split the channels into groups with a rank of their own.

    SSS ties all MEG together, so its types stay one group unless ``limits`` names one of them.
    """
    meg = () if {"mag", "grad"} & set(limits) else ("mag", "grad")
    groups = np.array(["meg" if kind in meg else kind for kind in types])
    return {str(group): groups == group for group in np.unique(groups)}


def make_projector(projs: Sequence[Any], names: Sequence[str], is_eeg: BoolArray) -> FloatArray:
    """Return the matrix that applies the projectors, active or not, and the average reference."""
    vectors = [is_eeg.astype(float)]
    for proj in projs:
        column = {name: i for i, name in enumerate(proj["data"]["col_names"])}
        padded = np.pad(np.atleast_2d(proj["data"]["data"]), ((0, 0), (0, 1)))
        vectors += list(padded[:, [column.get(name, -1) for name in names]].astype(float))
    vectors = [v / np.linalg.norm(v) for v in vectors if v.any()]
    if not vectors:
        return np.eye(len(names))
    basis, values, _ = np.linalg.svd(np.transpose(vectors), full_matrices=False)
    basis = basis[:, values > 1e-2 * values[0]]
    return np.eye(len(names)) - basis @ basis.T


def covariance_matrix(
    noise_cov: mne.Covariance, names: Sequence[str], types: Sequence[str]
) -> FloatArray:
    """Return the full covariance of some channels, after checking that it is one."""
    row = {name: i for i, name in enumerate(noise_cov.ch_names)}
    picks = [row[name] for name in names]
    data = np.asarray(noise_cov.data, float)
    cov = np.diag(data[picks]) if data.ndim == 1 else data[np.ix_(picks, picks)]
    check_finite(cov.diagonal(), names, "noise_cov")
    check_finite(cov, names, "noise_cov")
    remedy = "Recompute it with mne.compute_covariance, or pass noise_cov=None."
    for kind in set(types):
        if not cov.diagonal()[np.array(types) == kind].any():
            raise ValueError(f"noise_cov is zero for the {kind} channels. {remedy}")
    scale = channel_scale(cov, types)
    scaled = cov / np.outer(scale, scale)
    values = np.linalg.eigvalsh(scaled)
    if values[0] < -_RANK_TOL * values[-1] or not np.allclose(scaled, scaled.T, atol=1e-4):
        raise ValueError(f"noise_cov is not symmetric and positive semi-definite. {remedy}")
    return cov


def channel_scale(cov: FloatArray, types: Sequence[str]) -> FloatArray:
    """Return each channel's standard deviation, raised for flat channels."""
    std = np.sqrt(np.abs(cov.diagonal()))
    for kind in set(types):
        same = np.array(types) == kind
        std[same] = np.maximum(std[same], np.median(std[same]) or std[same].max() or 1.0)
    return std


def make_whitener(
    cov: FloatArray, projector: FloatArray, types: Sequence[str], limits: dict[str, int]
) -> FloatArray:
    """Return W, shape (rank, n_channels), with W C Wᵀ = I and W = W P."""
    cov = projector @ cov @ projector.T
    scale = channel_scale(cov, types)
    blocks = []
    for group, picks in sensor_groups(types, limits).items():
        scaled = cov[np.ix_(picks, picks)] / np.outer(scale[picks], scale[picks])
        values, vectors = np.linalg.eigh(scaled)
        keep = np.flatnonzero(values > max(_RANK_TOL * values[-1], 0))[::-1][: limits.get(group)]
        block = np.zeros((len(keep), len(cov)))
        block[:, picks] = (vectors[:, keep] / np.sqrt(values[keep])).T / scale[picks]
        blocks.append(block)
    whitener = np.vstack(blocks) @ projector
    if len(whitener) < MIN_RANK:
        raise ValueError(
            f"Too few channels: after the reference, projectors and noise covariance, the rank is "
            f"{len(whitener)}, and locating a dipole takes at least {MIN_RANK}. Use more channels, "
            "or a covariance from more samples."
        )
    if len(blocks) > 1:
        values, vectors = np.linalg.eigh(whitener @ cov @ whitener.T)
        whitener = (vectors / np.sqrt(np.maximum(values, _SHARED_FLOOR))).T @ whitener
    return whitener


def rank_limits(
    rank: Any, info: mne.Info, names: Sequence[str], types: Sequence[str]
) -> dict[str, int]:
    """Turn MNE's ``rank`` option into an upper limit for each group of sensors."""
    if isinstance(rank, dict):
        limits = {kind: int(value) for kind, value in rank.items()}
        return {k: v for k, v in limits.items() if "meg" not in limits or k not in ("mag", "grad")}
    if rank == "full" or not info["proc_history"] or not {"mag", "grad"} & set(types):
        return {}
    info = mne.pick_info(info, [info.ch_names.index(name) for name in names], verbose="error")
    dummy = mne.make_ad_hoc_cov(info, verbose="error")
    ranks = mne.compute_rank(dummy, rank="info", info=info, verbose="error")
    total = sum(ranks.get(kind, 0) for kind in ("meg", "mag", "grad"))
    is_filtered = any(h.get("max_info", {}).get("sss_info") for h in info["proc_history"])
    return {"meg": total} if is_filtered else {}


def signal_samples(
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


def within_data(
    cov: FloatArray,
    samples: FloatArray,
    projector: FloatArray,
    types: Sequence[str],
    limits: dict[str, int],
    gain: FloatArray,
) -> FloatArray:
    """Take from a covariance the patterns that some samples of the data do not have.

    Where a group's rank is known to be at most ``limits`` and the samples are too few to show
    which patterns remain, those are kept that the brain reaches best, as Maxwell filtering does.
    """
    scale = channel_scale(projector @ cov @ projector.T, types)
    keep = np.eye(len(cov))
    for group, picks in sensor_groups(types, limits).items():
        limit, rows = limits.get(group, 0), np.flatnonzero(picks)
        span = _span(samples[rows] / scale[rows, None], limit)
        if span is None and 0 < limit < len(rows) and group != "eeg":
            brain = brain_covariance(gain[rows]) / np.outer(scale[rows], scale[rows])
            span = np.linalg.eigh(brain)[1][:, -limit:]
        if span is None:
            continue
        span = scale[rows, None] * span
        own = projector[np.ix_(rows, rows)]
        basis, values, _ = np.linalg.svd(own @ span / scale[rows, None], full_matrices=False)
        basis = basis[:, values > 1e-4]
        if basis.shape[1] < round(np.trace(own)):
            keep[np.ix_(rows, rows)] = scale[rows, None] * basis @ (basis.T / scale[rows]) @ own
    return keep @ cov @ keep.T


def _span(samples: FloatArray, limit: int) -> FloatArray | None:
    """Return an orthonormal basis of the samples if patterns were removed from them."""
    power = samples @ samples.T
    # Flat channels and copies of a channel are faults, which the solver should name.
    size = power.diagonal()
    same = size[:, None] + size - 2 * power <= 1e-12 * np.median(size)
    live = (same.sum(1) == 1) & (size > 1e-12 * np.median(size))
    if live.sum() < 2:
        return None
    values, vectors = np.linalg.eigh(power[np.ix_(live, live)])
    values = np.maximum(values[::-1], 1e-16 * values[-1])
    ranks = 1 + np.flatnonzero(values[1:] < _GAP * values[:-1])
    # A short window, or data with no noise, lack patterns too.
    ranks = ranks[(ranks >= 0.9 * (limit or live.sum() / 2)) & (ranks < samples.shape[1] - 2)]
    if not len(ranks):
        return None
    span = np.zeros((len(live), ranks[0]))
    span[live] = vectors[:, -ranks[0] :]
    return np.hstack([span, np.eye(len(live))[:, ~live]])


def blind_to_removed(
    whitener: FloatArray, cov: FloatArray, projector: FloatArray, types: Sequence[str]
) -> FloatArray:
    """Make a whitener of lowered rank ignore what is orthogonal to the data, type by type.

    That is the best guess of what cleaning took from a lead field. The whitener's own choice
    would depend on how noisy each channel is.
    """
    if len(whitener) >= round(np.trace(projector)):
        return whitener
    cov, kinds = projector @ cov @ projector.T, np.array(types)
    scale = channel_scale(cov, types)
    for kind in set(types):
        scale[kinds == kind] = np.median(scale[kinds == kind])
    basis = np.linalg.qr(cov @ whitener.T / scale[:, None])[0]
    return (whitener * scale) @ basis @ (basis.T / scale) @ projector


def comment_on_rank(
    whitener: FloatArray,
    cov: FloatArray,
    projector: FloatArray,
    types: Sequence[str],
    data: FloatArray | None,
    limits: dict[str, int],
    notes: Notes,
) -> None:
    """Say if dimensions are missing, and warn if ``data`` have them but the covariance not."""
    possible = round(np.trace(projector))
    if len(whitener) >= possible:
        return
    notes.add(
        f"The rank is {len(whitener)}, of the {possible} that the channels and projectors allow, "
        "as after ICA, interpolation or Maxwell filtering. Only those dimensions were fitted."
    )
    if data is None or limits:
        return
    cov = projector @ cov @ projector.T
    scale = channel_scale(cov, types)[:, None]
    stray = data - cov @ whitener.T @ (whitener @ data)
    if np.sum((stray / scale) ** 2) > _STRAY * np.sum((data / scale) ** 2):
        notes.warn(
            f"The covariance has rank {len(whitener)}, but the data hold signal in the dimensions "
            "that it lacks. Clean both alike (the same ICA and interpolation), and compute the "
            "covariance from enough samples."
        )
