"""A signal for every zone, from one of MNE's linear inverses."""

from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from .._head.head import Head
from .._methods.baselines import DEPTHS, LAMBDA2, linear_inverse
from .._prepare.sensors import Channels, covariance_matrix, prepare
from .._result.apply import Filtered, as_recording
from .._solvers.types import FloatArray
from .._utils.notes import Notes, listed

_METHODS = {name.lower(): name for name in DEPTHS}


def zone_signals(
    inst: Any,
    forward: mne.Forward | None = None,
    noise_cov: mne.Covariance | None = None,
    *,
    zones: Any = "aparc",
    method: str = "eloreta",
    orthogonalize: bool = False,
    subjects_dir: str | Path | None = None,
) -> Any:
    """Return a recording with one named channel for every zone, from MNE's linear inverse.

    The map from sensors to zones does not depend on the signals, so recordings with the same
    channels and covariance can be compared. See :ref:`zone-signals`.

    Parameters
    ----------
    inst : mne.io.Raw | mne.Epochs | mne.Evoked
        EEG, MEG or both, in SI units. Bad channels are left out.
    forward : mne.Forward | None
        The head model. None uses :func:`make_template_forward`.
    noise_cov : mne.Covariance | None
        The noise of the sensors. None is :func:`mne.make_ad_hoc_cov`, as is usual for rest.
    zones : str | path-like | list of mne.Label
        An atlas name for :func:`read_zones`, labels, or a label volume.
    method : "eloreta" | "sloreta" | "dspm"
        The inverse, with ``lambda2 = 1 / 9``.
    orthogonalize : bool
        Whether to return the closest signals that are uncorrelated at zero lag. That takes fewer
        zones than the data have independent channels.
    subjects_dir : path-like | None
        The FreeSurfer subjects folder, for a subject's own atlas.

    Returns
    -------
    signals : mne.io.Raw | mne.Epochs | mne.Evoked
        Like ``inst``, with its times, events and annotations. A channel is the zone's first
        component, as the root mean square over its locations: in A·m for "eloreta", and else in
        the method's statistic for one trial.

    Examples
    --------
    >>> signals = mne_sparse.zone_signals(closed)
    >>> len(signals.ch_names), signals.ch_names[0]
    (68, 'bankssts-lh')
    """
    if not isinstance(inst, mne.io.BaseRaw | mne.BaseEpochs | mne.Evoked):
        raise TypeError(f"inst must be Raw, Epochs or Evoked, got {type(inst).__name__}.")
    if not isinstance(method, str) or method not in _METHODS:
        raise ValueError(
            f"method must be one of {', '.join(_METHODS)}; got {method!r}. For the sources of a "
            "sparse method, use fit.to_channels."
        )
    if not isinstance(orthogonalize, bool | np.bool_):
        raise TypeError(f"orthogonalize must be True or False, got {orthogonalize!r}.")
    notes = Notes()
    head = Head.build(forward, notes, info=inst.info, zones=zones, subjects_dir=subjects_dir)
    channels, (inst,), noise_cov = prepare(head, [inst], noise_cov, notes)
    filters = _zone_filters(channels, noise_cov, _METHODS[method], notes)
    names, matrix = list(filters), np.array(list(filters.values()))
    if orthogonalize and len(names) > (rank := round(np.trace(channels.projector))):
        raise ValueError(
            f"{len(names)} zones cannot be made orthogonal with {rank} independent channels. Give "
            "fewer labels as zones, or use a measure of connectivity that ignores zero lag."
        )
    signals = as_recording(Filtered.of(matrix, channels.info(), [], inst), names, orthogonalize)
    if method != "eloreta":
        for channel in signals.info["chs"]:
            channel["unit"] = FIFF.FIFF_UNIT_NONE
    return signals


def _zone_filters(
    channels: Channels, noise_cov: mne.Covariance | None, method: str, notes: Notes
) -> dict[str, FloatArray]:
    """Return for each zone the weights of the channels that give its first component.

    That is the pattern of its moments that varies most when the whole brain is active. On the
    cortex, the moments are those along the normals.
    """
    head, zones = channels.head, channels.head.zones
    notes.add(*zones.notes)
    members = {name: np.flatnonzero(zones.index == i) for i, name in enumerate(zones.names)}
    if not any(map(len, members.values())):
        raise ValueError("No zone holds a location of the forward. Check zones and subjects_dir.")
    if empty := [name for name, own in members.items() if not len(own)]:
        notes.warn(f"These zones hold no location, and get no channel: {listed(empty)}.")
    if noise_cov is None:
        noise_cov = mne.make_ad_hoc_cov(channels.info(), verbose="error")
    cov = covariance_matrix(noise_cov, channels.names, channels.types)
    operator, scale = linear_inverse(method, channels, cov, LAMBDA2, DEPTHS[method])
    operator = operator if scale is None else scale[:, None, None] * operator
    gain = channels.gain.astype(float)
    brain, filters = gain @ gain.T, {}
    for name, own in members.items():
        if not len(own):
            continue
        kernel, axes = operator[own], head.orientation.axes[own]
        if own.max() < head.space.n_cortical and axes.shape[1] > 1:
            normals = head.space.normals[own, None]
            kernel, axes = normals @ axes.transpose(0, 2, 1) @ kernel, normals
        kernel = kernel.reshape(-1, len(brain))
        basis, small = np.linalg.qr(kernel)
        pattern = basis @ np.linalg.eigh(small @ brain @ small.T)[1][:, -1]
        # The sign makes the net moment point along its largest axis: right, forward or up.
        net = np.einsum("no,noi->i", pattern.reshape(len(own), -1), axes)
        sign = 1.0 if net[np.abs(net).argmax()] >= 0 else -1.0
        filters[name] = sign * pattern @ kernel / np.sqrt(len(own))
    return filters
