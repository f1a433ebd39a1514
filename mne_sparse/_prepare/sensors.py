"""The channels of a fit: which they are, how they are projected, and how they are whitened."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import mne
import numpy as np

from .._head.channel_names import as_electrodes, covariance_of_electrodes
from .._head.head import Head
from .._solvers.kernels.background import brain_covariance
from .._solvers.types import BoolArray, FloatArray, Sensors
from .._utils.notes import Notes
from .channels import check_covariance, common_channels
from .whitening import blind_to_removed, comment_on_rank, make_projector, make_whitener, rank_limits

# The right eye from the centre of the head, in units of the head's radius.
_EYE = np.array([0.33, 0.72, -0.36])
# The change of each eye's dipole. A vertical eye movement looks much like a blink.
_MOMENTS = {"blink": (0.0, 0.6, 0.8), "eye movement": (1.0, 0.0, 0.0)}
# How far a dipole is moved to find the ways in which its field may be off, in head radii.
_DOUBT = 0.15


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
        """The projectors and the EEG average reference, shape (n_channels, n_channels)."""
        return make_projector(self.projs, self.names, self.is_eeg)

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
        return rank_limits(rank, self.source, self.names, self.types)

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
        whitener = blind_to_removed(whitener, cov, projector, types)
        comment_on_rank(whitener, cov, projector, types, data, limits, notes)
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


def ocular_fields(sensors: FloatArray, is_eeg: BoolArray) -> dict[str, FloatArray]:
    """Return each artefact's field, followed by its likely errors: shape (n, n_channels).

    ``sensors`` holds every channel's position in the head frame. The eyes lie outside the skull,
    so dipoles in an unbounded conductor describe them well. MEG channels get zeros.
    """
    points = sensors[is_eeg]
    if len(points) < 8 or not is_eeg.all():
        return {}
    solution = np.linalg.lstsq(np.c_[2 * points, np.ones(len(points))], np.sum(points**2, axis=1))[
        0
    ]
    radius = np.sqrt(solution[3] + solution[:3] @ solution[:3])
    if not 0.04 < radius < 0.13:
        return {}
    points = (points - solution[:3]) / radius

    def lead(shift: FloatArray) -> FloatArray:
        offsets = points - ((_EYE + shift) * [[-1, 1, 1], [1, 1, 1]])[:, None]
        fields = offsets / np.maximum(np.linalg.norm(offsets, axis=2, keepdims=True), 0.3) ** 3
        return (fields - fields.mean(1, keepdims=True)).transpose(0, 2, 1)

    eyes, fields = lead(np.zeros(3)), {}
    for name, moment in _MOMENTS.items():
        own = moment @ eyes
        moved = np.vstack([moment @ lead(_DOUBT * axis) - own for axis in np.eye(3)])
        fields[name] = np.vstack([own.sum(0), 2 * eyes.reshape(6, -1), 4 * moved])
    return fields
