"""Time courses that are quiet where a source cannot be told from silence."""

import numpy as np
from scipy import fft, ndimage, sparse

from ..kernels.background import to_cosines
from ..types import FloatArray, IntArray
from .config import Config
from .tiling import Transform


def time_courses(
    fields: FloatArray,
    samples: FloatArray,
    noise: Transform,
    waves: FloatArray,
    profiles: IntArray,
    config: Config,
) -> tuple[FloatArray, FloatArray]:
    """Return the amplitudes (k, n_times) of unit fields, and each one's onset and offset (k, 2).

    Each source's variance over time starts from its posterior mean ``waves`` (k, n_columns), and
    is shared by the conditions. The amplitudes are then one linear map of each whitened sample,
    the same in every condition, scaled so that a source's peak is not shrunk.
    """
    tiling = noise.tiling
    if not len(profiles):
        return samples[:0], np.zeros((0, 2))
    (octave, _, step), top = tiling.cells, tiling.shapes[2, profiles]
    band = tiling.up_to(int(top.max()) + 1)
    kept = band.cosines(band.columns(np.ones((1, len(tiling.times)))))[0] > 0.5
    level = np.sqrt(np.mean(noise.variance * kept))

    def in_time(cosines: FloatArray) -> FloatArray:
        return (
            np.hstack([fft.idct(cosines[:, part], norm="ortho") for part in tiling.parts]) / level
        )

    smooth = in_time(to_cosines(samples, tiling.parts) * kept)
    means = in_time(tiling.cosines(waves * np.sqrt(noise.growth)) * np.sqrt(noise.variance))
    tick = np.round((tiling.times - tiling.times.min()) * tiling.sfreq).astype(int)
    count = np.bincount(tick)
    pooled = sparse.csc_array((1 / count[tick], tick, np.arange(len(tick) + 1)))
    # A variance changes no faster than half a column of the source's top octave.
    scale = np.array([0.5 * step[octave <= own].min() for own in top])
    frequency = np.pi * np.arange(len(count)) * tiling.sfreq / len(count)
    window = np.exp(-0.5 * (frequency[:, None] * scale) ** 2)

    def blurred(values: FloatArray) -> FloatArray:
        return np.maximum(fft.idct(window * fft.dct(pooled @ values, axis=0), axis=0), 1e-12)

    variance = blurred(means.T**2)
    envelope = variance / variance.max(0)
    prior = (variance + config.ringing * variance.max(0))[tick]
    amplitudes, covariance = _posterior(smooth, fields, prior)
    doubt = np.einsum("tkk->tk", covariance)
    known = np.maximum(1 - doubt / prior, 1e-12)
    variance = blurred(amplitudes**2) / blurred(known) + 1e-9
    # The squared z-score of each source in each sample, with the others allowed for.
    squares = amplitudes**2 / (doubt * known)
    score = blurred(squares)
    is_active = (score > config.active_score) & (score > config.ringing * score.max(0))
    bursts = ndimage.label(is_active & (envelope > config.ringing), [[0, 1, 0]] * 3)[0]
    is_clear = (score > config.burst_score) & (envelope > config.active_envelope)
    is_active = np.isin(bursts, bursts[is_clear]) & (bursts > 0)
    is_active &= pooled @ squares > config.active_score
    is_active |= (envelope > config.active_envelope) & (score.max(0) < config.weak_score)
    is_active[(score * envelope).argmax(0), np.arange(len(top))] = True
    first, last = is_active.argmax(0), len(count) - 1 - is_active[::-1].argmax(0)
    inside = (tick[:, None] >= first) & (tick[:, None] <= last)
    # A silent source keeps a little variance, so that its faint tails do not pass into the others.
    prior = (variance[tick] + 1e-6) * np.where(inside, *config.course_slack)
    amplitudes, covariance = _posterior(samples / level, fields, prior)
    passed = np.einsum("tkl,lk->tk", covariance, fields.T @ fields).max(0)
    # The band's edge rings in the smooth samples, so the span ends where the full ones are active.
    power = pooled @ (amplitudes * inside) ** 2
    is_active = power >= config.ringing * power.max(0)
    first, last = is_active.argmax(0), len(count) - 1 - is_active[::-1].argmax(0)
    inside = (tick[:, None] >= first) & (tick[:, None] <= last)
    spans = tiling.times.min() + np.stack([first, last], axis=1) / tiling.sfreq
    return level * (amplitudes * inside / passed).T, spans


def _posterior(
    data: FloatArray, fields: FloatArray, variance: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the mean (n, k) and covariance (n, k, k) of s ~ N(0, variance), z = A s + N(0, I)."""
    scales = np.sqrt(variance[:, :, None] * variance[:, None])
    covariance = scales * np.linalg.inv(np.eye(fields.shape[1]) + scales * (fields.T @ fields))
    return np.einsum("jkl,jl->jk", covariance, data.T @ fields), covariance
