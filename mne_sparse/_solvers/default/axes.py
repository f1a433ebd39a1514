"""The coordinates of the sampler, and the lead field in them."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from ..._utils.compiled import cached_njit
from ..kernels.background import brain, sharpening
from ..types import FloatArray, Geometry, IntArray, Sensors
from .config import Config
from .layout import Layout
from .observations import Observations
from .sampler.numerics import BLOCK


@dataclass(frozen=True)
class Axes:
    """Whitened coordinates along which the errors of a field are independent.

    The error is each sensor's own, plus a field of diffuse cortex, plus any that was measured.
    """

    turn: FloatArray  # (r, rank): from whitened data to these
    error: FloatArray  # (r,): the variance of the error of a field of unit length
    cortex: FloatArray  # (r,): that of a widespread field, along its own axes
    cortex_axes: FloatArray  # (r, r), as rows

    @classmethod
    def of(cls, observations: Observations, left_out: list[int], config: Config) -> "Axes":
        """Choose those that sources reach best, and that are blind to some channels."""
        sensors, whitener = observations.sensors, observations.whitener
        cortex, own = brain(sensors), whitener * sensors.units
        size = np.sum(
            (sensors.projector @ cortex @ sensors.projector).diagonal() / sensors.units**2
        )
        cortex = whitener @ cortex @ whitener.T
        size, cortex = size / np.trace(cortex), cortex / np.trace(cortex)
        error = config.sensor_error**2 * size / own.shape[1] * own @ own.T
        error += config.brain_error**2 * cortex
        if sensors.field_error is not None and config.head_error:
            error += size * own @ sensors.field_error @ own.T
        seen = null_space(whitener[:, left_out].T)
        reached = seen @ np.linalg.eigh(seen.T @ cortex @ seen)[1][:, ::-1]
        if reached.shape[1] > config.most_rank:  # A bad channel shows where sources do not reach.
            suspects = [c for c in observations.suspects if c not in left_out]
            weak = seen @ (seen.T @ whitener[:, suspects[: config.most_rank // 2]])
            reached = np.linalg.qr(np.hstack([weak, reached])[:, : config.most_rank])[0]
        errors, turn = _principal_axes(
            reached.T @ error @ reached, reached.T @ observations.columns
        )
        turn = turn @ reached.T
        cortex = turn @ cortex @ turn.T + np.diag(errors)
        variances, axes = _principal_axes(cortex, turn @ observations.columns)
        spare = 0, -len(errors) % BLOCK  # Rows of zeros change nothing, and fill the vectors.
        padded = (np.pad(array, spare) for array in (errors, variances, axes))
        return cls(np.pad(turn, (spare, (0, 0))), *padded)


def _principal_axes(covariance: FloatArray, data: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the variances and their axes as rows.

    The data give each axis its sign, so the chains do not depend on reference or channel order.
    """
    values, vectors = np.linalg.eigh(covariance)
    signs = np.where(np.sum((vectors.T @ data) ** 3, axis=1) < 0, -1, 1)
    return np.maximum(values, 0), np.ascontiguousarray((vectors * signs).T)


def channel_order(sensors: Sensors) -> IntArray:
    """Return an order of the channels that is the same however they were listed."""
    return np.lexsort(sensors.sensor_gain[:, :3].T)


def whitened_gain(
    head: Geometry, observations: Observations, turn: FloatArray, n_spare: int, config: Config
) -> tuple[FloatArray, float]:
    """Return the model's lead field, with some spare locations, and what it was divided by."""
    sensors, whitener, (n, n_orient) = (
        observations.sensors,
        observations.whitener,
        head.axes.shape[:2],
    )
    cortex, change = whitener @ brain(sensors) @ whitener.T, sharpening(sensors, whitener)
    change -= np.eye(len(change)) * np.vdot(change, cortex) / np.trace(cortex)  # Size is free.
    unit = float(np.sqrt(np.trace(cortex)))
    both = np.vstack([turn, config.skull_error * turn @ change]) @ whitener / unit
    gain = np.zeros((n + n_spare, 3, len(both)), np.float32)
    order = channel_order(sensors)  # Single precision rounds a sum by the order of its terms.
    by_column, both = np.take(sensors.sensor_gain.T, order, 1).astype(np.float32), both[:, order]
    if n_orient == 3:
        np.matmul(by_column, both.T.astype(np.float32), out=gain[:n].reshape(3 * n, -1))
    else:
        gain[:n, 0] = by_column @ both.T.astype(np.float32)
    return gain.reshape(len(gain), 3, 2, -1), unit


def disc_fields(layout: Layout, gain: FloatArray) -> FloatArray:
    """Return each disc's field along the normals, and its change with the skull."""
    discs, out = layout.discs, np.zeros((max(layout.discs.shape[0], 1), *gain.shape[2:]), "f4")
    _sum_discs(out, gain, layout.flux, discs.indptr, discs.indices, discs.data)
    return out


@cached_njit(nogil=True, fastmath=True)
def _sum_discs(
    out: FloatArray,
    gain: FloatArray,
    flux: FloatArray,
    ends: IntArray,
    members: IntArray,
    shares: FloatArray,
) -> None:
    """Add up each disc's field along the normals. The discs are a compressed sparse matrix."""
    gain, out = gain.reshape(len(gain), 3, -1), out.reshape(len(out), -1)
    sheet = np.zeros((len(flux), out.shape[1]), np.float32)
    for n in range(len(flux)):
        for axis in range(flux.shape[1]):
            factor = np.float32(flux[n, axis])
            for i in range(out.shape[1]):
                sheet[n, i] += factor * gain[n, axis, i]
    for disc in range(len(ends) - 1):
        for entry in range(ends[disc], ends[disc + 1]):
            n, share = members[entry], shares[entry]
            for i in range(out.shape[1]):
                out[disc, i] += share * sheet[n, i]
