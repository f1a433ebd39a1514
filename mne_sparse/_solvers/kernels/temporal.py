"""From filtered samples to independent evidence.

The cosine transform nearly diagonalises any stationary noise. Each cosine is scaled to unit noise
and those outside the data's band are dropped, so resampling changes nothing.
"""

import numpy as np
from scipy import fft

from ..types import FloatArray, Problem


def segments(problem: Problem) -> list[slice]:
    """Return the samples of each condition."""
    ends = np.cumsum([0, *(problem.segments or problem.sensor_data.shape[1:])])
    return [slice(a, b) for a, b in zip(ends[:-1], ends[1:], strict=True)]


def to_cosines(data: FloatArray, parts: list[slice]) -> FloatArray:
    """Apply the orthonormal cosine transform to each condition."""
    return np.hstack([fft.dct(data[:, part], norm="ortho") for part in parts])


def temporal_modes(problem: Problem, data: FloatArray) -> FloatArray:
    """Turn whitened data (rank, n_times) into independent columns of unit noise, (rank, K)."""
    noise = problem.spectrum
    return (to_cosines(data, segments(problem)) / np.sqrt(noise.variance))[:, noise.in_band]
