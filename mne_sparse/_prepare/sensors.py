"""The channels of a fit: which they are, how they are projected, and how they are whitened.

``mne.cov.compute_whitener`` ignores the covariance between MEG and EEG, misses projectors held by
the covariance alone and trusts a rank that rounding has inflated. Each is a silent error here.

Where the data hold nothing because it was removed, a lead field must not be asked to match zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import mne
import numpy as np

from .._head.channel_names import as_electrodes, covariance_of_electrodes
from .._head.elsewhere import ocular_fields
from .._head.head import Head
from .._solvers.kernels.background import brain_covariance
from .._solvers.types import BoolArray, FloatArray, Sensors
from .._utils.notes import Notes
from .channels import MIN_RANK, check_covariance, check_finite, common_channels

# Relative eigenvalues below this come from rounding (float32, 16-bit files), not from noise.
_RANK_TOL = 1e-5
# MEG and EEG never share more than 90% of any pattern's noise; more is an estimation error.
_SHARED_FLOOR = 0.1

# From one pattern's variance to the next, a fall to this share is a removal, not a spectrum.
_GAP = 1e-5
# The share of the data's variance that may lie where a covariance says there is nothing.
_STRAY = 0.01


@dataclass(frozen=True)
class Channels:
    """The channels that are good in all inputs, and the projectors that apply to them."""

    head: Head
    names: list[str]
    types: list[str]
    projs: list[Any]
    source: mne.Info  # The caller's. Never modify it.

    @classmethod
    def common(
        cls, head: Head, infos: Sequence[mne.Info], noise_cov: mne.Covariance | None, notes: Notes
    ) -> "Channels":
        """Choose and check the channels."""
        typed = common_channels(infos, head.forward, noise_cov, notes)
        projs = [p for info in infos for p in info["projs"]]
        projs += noise_cov["projs"] if noise_cov is not None else []
        return cls(head, list(typed), list(typed.values()), projs, infos[0])

    @property
    def is_eeg(self) -> BoolArray:
        """Which channels are electrodes."""
        return np.array(self.types) == "eeg"

    @cached_property
    def projector(self) -> FloatArray:
        """The projectors, active or not, and the average reference: (n_channels, n_channels)."""
        names = self.names
        vectors = [self.is_eeg.astype(float)]
        for proj in self.projs:
            column = {name: i for i, name in enumerate(proj["data"]["col_names"])}
            padded = np.pad(np.atleast_2d(proj["data"]["data"]), ((0, 0), (0, 1)))
            vectors += list(padded[:, [column.get(name, -1) for name in names]].astype(float))
        vectors = [v / np.linalg.norm(v) for v in vectors if v.any()]
        if not vectors:
            return np.eye(len(names))
        basis, values, _ = np.linalg.svd(np.transpose(vectors), full_matrices=False)
        basis = basis[:, values > 1e-2 * values[0]]
        return np.eye(len(names)) - basis @ basis.T

    @cached_property
    def gain(self) -> FloatArray:
        """The lead field, in the forward's own axes."""
        return self.head.gain(self.names)

    @cached_property
    def brain(self) -> FloatArray:
        """The covariance of independent activity all over the brain."""
        return brain_covariance(self.gain)

    def info(self) -> mne.Info:
        """Return the measurement info of these channels."""
        picks = [self.source.ch_names.index(name) for name in self.names]
        return self.placed(mne.pick_info(self.source, picks, verbose="error"))

    def placed(self, info: mne.Info) -> mne.Info:
        """Give the electrodes, in place, the forward's positions if those are the ones known."""
        locations = self.head.channel_locations(self.names)
        for ch, is_eeg, location in zip(info["chs"], self.is_eeg, locations, strict=True):
            if is_eeg and (self.head.is_template or not np.nan_to_num(ch["loc"][:3]).any()):
                ch["loc"][:3] = location
        return info

    def by_type(self, values: FloatArray) -> FloatArray:
        """Replace each channel's value by the median of its type."""
        types, medians = np.array(self.types), np.empty(len(values))
        for kind in set(self.types):
            medians[types == kind] = np.median(values[types == kind])
        return medians

    def rank_limits(self, rank: Any) -> dict[str, int]:
        """Turn MNE's ``rank`` option into an upper limit for each group of these channels."""
        if isinstance(rank, dict):
            ignored = ("mag", "grad") if "meg" in rank else ()
            return {kind: int(value) for kind, value in rank.items() if kind not in ignored}
        history = self.source["proc_history"]
        is_filtered = any(step.get("max_info", {}).get("sss_info") for step in history)
        if rank == "full" or not is_filtered or not {"mag", "grad"} & set(self.types):
            return {}
        dummy = mne.make_ad_hoc_cov(info := self.info(), verbose="error")
        ranks = mne.compute_rank(dummy, rank="info", info=info, verbose="error")
        return {"meg": sum(ranks.get(kind, 0) for kind in ("meg", "mag", "grad"))}

    def whitened_in_band(self, pooled: FloatArray, rank: Any, notes: Notes) -> Sensors:
        """Return the channels as arrays, whitened by the data's own covariance in a band."""
        if not (self.projector @ pooled @ self.projector).diagonal().any():
            raise ValueError("The data are flat in the band. Check the channels and the filters.")
        return self.whitened(pooled, "data", self.rank_limits(rank), notes)

    def whitened(
        self,
        cov: FloatArray,
        origin: str,
        limits: dict[str, int],
        notes: Notes,
        data: FloatArray | None = None,
    ) -> Sensors:
        """Return the channels as arrays, whitened by a covariance that ``data`` must agree with."""
        projector, types = self.projector, self.types
        whitener = make_whitener(cov, projector, types, limits)
        if len(whitener) < (possible := round(np.trace(projector))):
            projected = projector @ cov @ projector.T
            scale = channel_scale(projected, types)
            whitener = _blind_to_removed(whitener, projected, self.by_type(scale)) @ projector
            notes.add(
                f"The rank is {len(whitener)}, of the {possible} that the channels and projectors "
                "allow, as after ICA, interpolation or Maxwell filtering. Only those dimensions "
                "were fitted."
            )
            if data is not None and not limits:
                _check_stray(whitener, projected, scale[:, None], data, notes)
        if self.is_eeg.any():
            notes.add("The EEG was set to the average reference.")
        std = np.sqrt(np.maximum(np.sum((projector @ cov) * projector, axis=1), 0))
        typical = self.by_type(std)
        is_measured = self.head.is_template and self.is_eeg.all()
        return Sensors(
            sensor_gain=self.head.orientation.express(self.gain),
            projector=projector,
            noise_std=std,
            unit=np.where(typical > 0, typical, std.max()),
            whitener=whitener,
            is_eeg=self.is_eeg,
            noise_origin=origin,
            field_error=self.head.field_error(self.names) if is_measured else None,
            elsewhere=self.head.fields_elsewhere(self.names) if is_measured else {},
            ocular=ocular_fields(self.head.channel_locations(self.names), self.is_eeg),
        )


def prepare(
    head: Head, recordings: Sequence[Any], noise_cov: mne.Covariance | None, notes: Notes
) -> tuple[Channels, list[Any], mne.Covariance | None]:
    """Return the channels of a fit, and the inputs with any bipolar channels as electrodes."""
    check_covariance(noise_cov)
    noise_cov = covariance_of_electrodes(noise_cov, recordings[0].info, head.forward)
    recordings = [as_electrodes(recording, head.forward, notes) for recording in recordings]
    channels = Channels.common(head, [own.info for own in recordings], noise_cov, notes)
    return channels, recordings, noise_cov


def sensor_groups(types: Sequence[str], limits: dict[str, int]) -> dict[str, BoolArray]:
    """Split the channels into groups with a rank of their own.

    SSS ties all MEG together, so its types stay one group unless ``limits`` names one of them.
    """
    meg = () if {"mag", "grad"} & set(limits) else ("mag", "grad")
    groups = np.array(["meg" if kind in meg else kind for kind in types])
    return {str(group): groups == group for group in np.unique(groups)}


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


def sensor_variances(samples: FloatArray, types: list[str]) -> FloatArray:
    """Return a diagonal covariance with the usual variance of each channel's type."""
    kinds, variances = np.array(types), np.empty(len(types))
    for kind in set(types):
        own = samples[kinds == kind]
        # The average reference spreads one loud electrode over all of them; the median does not.
        own = own - np.median(own, axis=0) * (kind == "eeg")
        variances[kinds == kind] = np.median(np.mean(own**2, axis=1)) or 1.0
    return np.diag(variances)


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


def _blind_to_removed(whitener: FloatArray, cov: FloatArray, scale: FloatArray) -> FloatArray:
    """Make a whitener of lowered rank ignore what is orthogonal to the data, type by type.

    That is the best guess of what cleaning took from a lead field. The whitener's own choice
    would depend on how noisy each channel is.
    """
    basis = np.linalg.qr(cov @ whitener.T / scale[:, None])[0]
    return (whitener * scale) @ basis @ (basis.T / scale)


def _check_stray(
    whitener: FloatArray, cov: FloatArray, scale: FloatArray, data: FloatArray, notes: Notes
) -> None:
    """Warn if the data have dimensions that the covariance lacks."""
    stray = data - cov @ whitener.T @ (whitener @ data)
    if np.sum((stray / scale) ** 2) > _STRAY * np.sum((data / scale) ** 2):
        notes.warn(
            f"The covariance has rank {len(whitener)}, but the data hold signal in the dimensions "
            "that it lacks. Clean both alike (the same ICA and interpolation), and compute the "
            "covariance from enough samples."
        )
