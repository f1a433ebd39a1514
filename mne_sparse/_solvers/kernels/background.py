"""The axes of the noise: the patterns of activity all over the brain, and cosines in time."""

import numpy as np
from scipy import fft

from ..types import FloatArray, Problem, Sensors

_CHUNK = 8192


def inverse_root(covariance: FloatArray) -> FloatArray:
    """Return the symmetric matrix that whitens a covariance."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors / np.sqrt(values)) @ vectors.T


def brain_covariance(gain: FloatArray) -> FloatArray:
    """Return the sensor covariance of independent unit moments in every column of ``gain``."""
    chunks = (
        gain[:, i : i + _CHUNK].astype(float, copy=False) for i in range(0, gain.shape[1], _CHUNK)
    )
    return np.sum([chunk @ chunk.T for chunk in chunks], axis=0) / gain.shape[1]


def brain(sensors: Sensors) -> FloatArray:
    """Return the :func:`brain_covariance` of some sensors' lead field."""
    return sensors.memo("brain", lambda: brain_covariance(sensors.sensor_gain))


def sharpening(sensors: Sensors, whitener: FloatArray) -> FloatArray:
    """Return how a whitened field changes, to first order, when the skull conducts better.

    The skull blurs: it damps the finer spatial modes of the EEG more. Another conductivity
    multiplies a mode of power μ by about μ^-θ, and this is the derivative in θ.
    """
    eeg, change = np.ix_(sensors.is_eeg, sensors.is_eeg), np.zeros_like(sensors.projector)
    if not sensors.is_eeg.any():
        return np.zeros((len(whitener), len(whitener)))
    power, modes = np.linalg.eigh((sensors.projector @ brain(sensors) @ sensors.projector.T)[eeg])
    seen = power > 1e-9 * power[-1]
    change[eeg] = -(modes[:, seen] * np.log(power[seen] / power[-1])) @ modes[:, seen].T
    return whitener @ change @ unwhitener(sensors, whitener)


def unwhitener(sensors: Sensors, whitener: FloatArray) -> FloatArray:
    """Return the map from whitened data back to projected, average-referenced channels."""
    scaled = whitener * sensors.noise_std
    inverse = sensors.noise_std[:, None] * np.linalg.solve(scaled @ scaled.T, scaled).T
    return sensors.projector @ inverse


def segments(problem: Problem) -> list[slice]:
    """Return the samples of each condition."""
    ends = np.cumsum([0, *(problem.segments or problem.sensor_data.shape[1:])])
    return [slice(a, b) for a, b in zip(ends[:-1], ends[1:], strict=True)]


def to_cosines(data: FloatArray, parts: list[slice]) -> FloatArray:
    """Apply the orthonormal cosine transform to each condition."""
    return np.hstack([fft.dct(data[:, part], norm="ortho") for part in parts])
