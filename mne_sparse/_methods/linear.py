"""MNE's own eLORETA, sLORETA and dSPM, on the channels, noise and reference of our methods."""

from dataclasses import replace
from functools import partial

import mne
import numpy as np
from scipy.spatial import KDTree

from .._prepare.response import Response
from .._prepare.sensors import Channels
from .._solvers.kernels.background import unwhitener
from .._solvers.types import FloatArray, IntArray, Problem, Solution, Source
from .._utils.notes import Notes
from .options import in_range
from .run import PROBLEM_OPTIONS, RUN_OPTIONS, Arguments, Method

# A peak is the largest value within so many metres, and at least this share of the map's.
_PEAK_RADIUS, _PEAK_SHARE, _MOST_PEAKS = 0.025, 0.5, 20
# The default regularisation, and each method's default depth weighting, by its name in MNE.
LAMBDA2 = 1 / 9
DEPTHS = {"eLORETA": None, "sLORETA": None, "dSPM": 0.8}


def linear_inverse(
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


def solve(
    name: str, problem: Problem, *, channels: Channels, lambda2: float, depth: float | None
) -> Solution:
    """Return the minimum-norm moments, with dSPM's or sLORETA's normalisation beside them."""
    if not problem.has_channels:
        channels = _with_own_forward(channels, problem.sensor_gain)
    colour = unwhitener(problem, problem.whitener)
    operator, scale = linear_inverse(name, channels, colour @ colour.T, lambda2, depth)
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


ELORETA, SLORETA, DSPM = (
    Method(
        name.lower(),
        partial(solve, name),
        PROBLEM_OPTIONS | RUN_OPTIONS | {"lambda2": LAMBDA2, "depth": depth, "rng": 0},
        {"lambda2": in_range(0)},
        dense=True,
        arguments=_with_channels,
        is_linear=True,
    )
    for name, depth in DEPTHS.items()
)
