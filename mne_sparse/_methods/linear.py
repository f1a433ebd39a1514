"""MNE's eLORETA, sLORETA and dSPM: as methods with a table, and as a signal for every zone."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial import KDTree

from .._head.head import Head
from .._prepare.response import Response
from .._prepare.sensors import Channels, covariance_matrix, prepare
from .._result.apply import Filtered, as_recording
from .._solvers.kernels.background import unwhitener
from .._solvers.types import FloatArray, IntArray, Problem, Solution, Source
from .._utils.notes import Notes, listed
from .options import PROBLEM_OPTIONS, RUN_OPTIONS, Arguments, in_range
from .run import Method

# A peak is the largest value within so many metres, and at least this share of the map's.
_PEAK_RADIUS, _PEAK_SHARE, _MOST_PEAKS = 0.025, 0.5, 20
# The default regularisation, and each method's default depth weighting, by its name in MNE.
LAMBDA2 = 1 / 9
DEPTHS = {"eLORETA": None, "sLORETA": None, "dSPM": 0.8}
_METHODS = {name.lower(): name for name in DEPTHS}


def _linear_inverse(
    name: str, channels: Channels, cov: FloatArray, lambda2: float, depth: float | None
) -> tuple[FloatArray, FloatArray | None]:
    """Return the map (n_locations, n_orient, n_channels) to moments, and any normalisation."""
    from mne.minimum_norm import apply_inverse, make_inverse_operator

    names, forward, oriented = channels.names, channels.head.forward, channels.head.orientation
    with mne.use_log_level("error"):
        info = channels.info()
        info["bads"] = []
        unit = mne.EvokedArray(np.eye(len(names)), info).add_proj(channels.projs)
        if channels.is_eeg.any():
            unit.set_eeg_reference(projection=True)
        noise = mne.Covariance(cov, names, [], unit.info["projs"], 10_000)
        inverse = make_inverse_operator(
            unit.info, forward, noise, loose=oriented.loose, depth=depth
        )

        def kernel(method: str) -> FloatArray:
            pick_ori = "vector" if oriented.loose else None
            data = apply_inverse(unit, inverse, lambda2, method, pick_ori=pick_ori).data
            return oriented.axes @ data if oriented.loose else data[:, None]

        if name == "eLORETA":
            return kernel(name), None
        operator, normalised = kernel("MNE"), kernel(name)
    return operator, np.linalg.norm(normalised, axis=(1, 2)) / np.linalg.norm(operator, axis=(1, 2))


def _solve_linear(
    name: str, problem: Problem, *, channels: Channels, lambda2: float, depth: float | None
) -> Solution:
    """Return the minimum-norm moments, with dSPM's or sLORETA's normalisation beside them."""
    if not problem.has_channels:
        channels = _with_own_forward(channels, problem.sensor_gain)
    colour = unwhitener(problem, problem.whitener)
    operator, scale = _linear_inverse(name, channels, colour @ colour.T, lambda2, depth)
    moments = operator @ problem.sensor_data
    size = np.linalg.norm(moments, axis=1).max(1) * (1 if scale is None else scale)
    peaks = _peaks(problem.positions, size)
    return Solution(
        np.arange(len(size)),
        moments,
        sources=tuple(Source(int(i), np.array([i]), kind="region") for i in peaks),
        operator=operator.reshape(-1, len(colour)),
        scale=scale,
        notes=(f"The table lists the peaks of MNE's {name} map, which is never empty.",),
    )


def _with_own_forward(channels: Channels, gain: FloatArray) -> Channels:
    """Return a group's stacked rows with a forward that holds their lead field, as MNE needs."""
    head, n_rows = channels.head, len(gain)
    n_locations = len(head.space.positions)
    # The lead field is turned from the solver's axes back to the forward's own.
    axes = np.asarray(head.forward["source_nn"], float).reshape(n_locations, -1, 3)
    rotation = head.orientation.axes @ axes.transpose(0, 2, 1)
    gain = np.einsum("rna,nao->rno", gain.reshape(n_rows, n_locations, -1), rotation)
    forward = mne.Forward(head.forward)
    rows = dict(data=gain.reshape(n_rows, -1), nrow=n_rows, row_names=channels.names)
    if gain.shape[2] == 3:
        gain = np.einsum("rno,noi->rni", gain, axes)
    original = gain.reshape(n_rows, -1)  # MNE converts a forward from this copy.
    forward.update(
        sol=forward["sol"] | rows, nchan=n_rows, info=channels.source, _orig_sol=original
    )
    return replace(channels, head=replace(head, forward=forward))


def _peaks(positions: FloatArray, size: FloatArray) -> IntArray:
    """Return a map's local maxima, highest first."""
    high = np.flatnonzero(size > _PEAK_SHARE * size.max())
    high, tree = high[np.argsort(-size[high], kind="stable")], KDTree(positions)
    around = tree.query_ball_point(positions[high], _PEAK_RADIUS)
    peaks = [i for i, near in zip(high, around, strict=True) if size[i] >= size[near].max()]
    return np.array(peaks[:_MOST_PEAKS], int)


def _with_channels(response: Response, options: Arguments, notes: Notes) -> Arguments:
    return {"channels": response.channels, "lambda2": options["lambda2"], "depth": options["depth"]}


LINEAR = [
    Method(
        name.lower(),
        partial(_solve_linear, name),
        PROBLEM_OPTIONS | RUN_OPTIONS | {"lambda2": LAMBDA2, "depth": depth, "rng": 0},
        {"lambda2": in_range(0)},
        dense=True,
        arguments=_with_channels,
        is_linear=True,
    )
    for name, depth in DEPTHS.items()
]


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
    operator, scale = _linear_inverse(method, channels, cov, LAMBDA2, DEPTHS[method])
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
