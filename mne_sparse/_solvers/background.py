"""The spatial patterns of activity that is spread over the whole brain."""

import numpy as np

from .types import FloatArray, Problem

_CHUNK = 8192


def brain_covariance(gain: FloatArray) -> FloatArray:
    """Return the sensor covariance of independent unit moments in every column of ``gain``."""
    chunks = (gain[:, i : i + _CHUNK].astype(float) for i in range(0, gain.shape[1], _CHUNK))
    return np.sum([chunk @ chunk.T for chunk in chunks], axis=0) / gain.shape[1]


def spatial_modes(problem: Problem) -> tuple[FloatArray, FloatArray]:
    """Return a whitener whose rows sources reach in falling order, and that reach (mean 1)."""

    def build() -> tuple[FloatArray, FloatArray]:
        whitener = problem.whitener
        values, vectors = np.linalg.eigh(
            whitener @ brain_covariance(problem.sensor_gain) @ whitener.T
        )
        values = np.maximum(values[::-1], 1e-12 * values[-1])
        return vectors[:, ::-1].T @ whitener, values / values.mean()

    return problem.memo("spatial_modes", build)
