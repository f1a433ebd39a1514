"""The screen for bad channels, before and after a method has run.

Before it, a whitener is made blind to electrodes with noise of their own. After it, a channel is
cleared if what it records comes from a part of the brain that the source space leaves out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np
from scipy.spatial import KDTree

from .._head.geometry import fit_sphere
from .._solvers.default.config import Config
from .._solvers.default.localise import localise
from .._solvers.default.response import observe_response
from .._solvers.kernels.spike_measures import best_dipoles
from .._solvers.types import FloatArray, Geometry, Problem, Sensors, Solution
from .sensors import Channels

# A channel is bad if the others leave so many times the typical variance of it unexplained.
_NOISY = 25.0
_STEP, _FAR = 0.012, 0.025  # metres: between test dipoles, and from them to any location
_BRAIN = 0.8  # of the head's radius
_GAP = 0.05  # the share of the upper brain that a source space lacks if it is restricted
_CLEAR = 2.0  # times the noise's variance
_BETTER = 0.5  # of what the source space leaves unexplained


def noisy_electrodes(sensors: Sensors) -> list[int]:
    """Return the electrodes of which the others leave far more unexplained than is usual."""
    own, eeg = 1 / np.maximum(np.sum(sensors.whitener**2, axis=0), 1e-300), sensors.is_eeg
    return np.flatnonzero(eeg & (own > _NOISY * np.median(own[eeg]))).tolist() if eeg.any() else []


def screened_whitener(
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
