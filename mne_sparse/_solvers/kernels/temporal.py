"""From filtered samples to independent evidence.

The cosine transform nearly diagonalises any stationary noise. Each cosine is scaled to unit noise
and those outside the data's band are dropped, so resampling changes nothing.
"""

import numpy as np
import scipy
from scipy import fft

from ..types import BoolArray, FloatArray, Problem
from .background import spatial_modes

# Below this share of the in-band noise, a cosine holds only leakage from the window's edges.
_BAND_EDGE = 0.05
# No cosine is trusted to be quieter than this share of it. Real noise has no common spectrum:
# where most patterns are quiet, a few (muscle) are not.
_QUIETEST = 0.6
# Independent values behind each noise level; the level is then known to 18%.
_MIN_VALUES = 60


def segments(problem: Problem) -> list[slice]:
    """Return the samples of each condition."""
    ends = np.cumsum([0, *(problem.segments or problem.sensor_data.shape[1:])])
    return [slice(a, b) for a, b in zip(ends[:-1], ends[1:], strict=True)]


def to_cosines(data: FloatArray, parts: list[slice]) -> FloatArray:
    """Apply the orthonormal cosine transform to each condition."""
    return np.hstack([fft.dct(data[:, part], norm="ortho") for part in parts])


def noise_spectrum(
    noise_power: FloatArray, data_power: FloatArray, n_rows: float, parts: list[slice], floor: float
) -> tuple[FloatArray, BoolArray]:
    """Return the noise variance of each cosine, and which cosines are in the band.

    ``noise_power`` is a mean over ``n_rows`` whitened rows that hold little signal. The mean
    variance is raised to ``floor``, what the covariance promises, wherever the data have power.
    """
    variance, in_band = np.empty(len(noise_power)), np.empty(len(noise_power), bool)
    width = _MIN_VALUES / n_rows / 3.5  # A Gaussian of width w averages 3.5 w values.
    for part in parts:
        level = scipy.ndimage.gaussian_filter1d(noise_power[part], width, mode="reflect")
        level = np.maximum(level, noise_power[part] / (1 + np.sqrt(2 / n_rows)))
        missing = floor - level.mean()
        if missing > 0:
            envelope = np.sqrt(
                scipy.ndimage.gaussian_filter1d(data_power[part], 1.0, mode="reflect")
            )
            envelope = envelope / envelope.mean() if envelope.any() else np.ones_like(envelope)
            level = level + missing * (level + missing * envelope) / floor
        typical = _band_level(level)
        variance[part] = np.maximum(level, _QUIETEST * typical)
        in_band[part] = (level > _BAND_EDGE * typical) | (
            data_power[part] > _BAND_EDGE * data_power[part].max()
        )
    return variance, in_band


def _band_level(level: FloatArray) -> float:
    """Return the typical in-band variance, which neither empty bands nor one peak can move."""
    amplitude = np.sqrt(level)
    order = np.argsort(amplitude)
    half = np.searchsorted(np.cumsum(amplitude[order]), 0.5 * amplitude.sum())
    return float(level[order[half]])


def temporal_modes(problem: Problem, data: FloatArray) -> FloatArray:
    """Turn whitened data (rank, n_times) into independent columns of unit noise, (rank, K).

    The noise is measured in the problem's own data by ``weak_mode_power``, and is never taken to
    be below the covariance's.
    """
    parts = segments(problem)
    if parts[-1].stop == 1:
        return data
    whitener, _ = spatial_modes(problem)
    cosines = to_cosines(whitener @ problem.sensor_data, parts)
    power, n_rows, _ = weak_mode_power(cosines, whitener)
    variance, in_band = noise_spectrum(power, np.mean(cosines**2, axis=0), n_rows, parts, 1.0)
    return to_cosines(data, parts)[:, in_band] / np.sqrt(variance[in_band])


def weak_mode_power(data: FloatArray, whitener: FloatArray) -> tuple[FloatArray, int, list[int]]:
    """Measure each column's power in the half of the spatial modes that sources hardly reach.

    Channels that hold several times their share of it, and of the noise, are projected out.
    Returns the mean power, the number of rows behind it, and those channels.
    """
    data, channels = data[len(data) // 2 :], whitener[len(data) // 2 :]
    norms, loud = np.sum(channels**2, axis=0), list[int]()
    while len(loud) < len(data) // 3:
        left = np.sum(channels**2, axis=0)
        power = np.sum((channels.T @ data) ** 2, axis=1) / np.where(
            left > 1e-6 * norms, left, np.inf
        )
        loudest = int(power.argmax())
        share = min(5 / (len(data) - len(loud)), 0.4)
        if power[loudest] <= max(share * np.sum(data**2), 3 * data.shape[1]):
            break
        pattern = channels[:, [loudest]] / np.sqrt(left[loudest])
        data, channels = (x - pattern @ (pattern.T @ x) for x in (data, channels))
        loud.append(loudest)
    n_rows = len(data) - len(loud)
    return np.sum(data**2, axis=0) / n_rows, n_rows, loud
