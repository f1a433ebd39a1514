"""The noise that is left once the atoms are fitted, and the data in units of it.

The covariance is a lower bound. Real averages exceed it at some frequencies (drift, alpha), in
the patterns that brains make, and wherever the head model misses a strong signal.
"""

from dataclasses import dataclass

import numpy as np

from ..background import spatial_modes
from ..temporal import noise_spectrum, segments, to_cosines, weak_mode_power
from ..types import FloatArray, Problem

_BRAIN_RATIOS = np.r_[0, np.geomspace(0.03, 100, 40)][:, None]
MAX_COLUMNS = 16
FIRST_ERROR = 0.15
LEAST_ERROR = 0.01
BRAIN = 1.0
ADAPT = 1.0
SMOOTH = 0.0
SMOOTH0 = 0.0


@dataclass(frozen=True)
class Scaled:
    """Data with independent noise of unit variance."""

    data: FloatArray  # (rank, n_columns)
    clean: FloatArray  # The same with the faulty channels projected out.
    row_scale: FloatArray  # What each whitened row was multiplied by.
    dof: float  # The number of independent samples behind the columns.
    level: float  # The noise variance, relative to the covariance's.


def _basis(patterns: FloatArray) -> FloatArray:
    return np.linalg.qr(patterns)[0]


def _without(basis: FloatArray, data: FloatArray) -> FloatArray:
    return data - basis @ (basis.T @ data)


class Noise:
    """Measures the noise of one problem."""

    def __init__(self, problem: Problem) -> None:
        self.whitener, self._reach = spatial_modes(problem)
        self._parts = segments(problem)
        self._cosines = to_cosines(self.whitener @ problem.sensor_data, self._parts)
        self._floor = 1e-3 if problem.noise_is_guess else 1.0

    def first_guess(self) -> tuple[Scaled, list[int]]:
        """Scale the data before any source is known, and name the suspiciously loud channels."""
        power, n_rows, loud = weak_mode_power(self._cosines, self.whitener)
        faults = _basis(self.whitener[:, loud])
        variance, band = self._spectrum(power, n_rows, faults)
        data = self._cosines[:, band] / np.sqrt(variance[band])
        return self._scaled(data, np.ones(len(data)), faults, None, variance), loud

    def given(self, sources: FloatArray, channels: list[int]) -> Scaled:
        """Scale the data by what some whitened source patterns and faulty channels leave."""
        faults = self.whitener[:, channels]
        patterns = np.hstack([faults, sources])
        row_scale, n_rows = np.ones((len(patterns), 1)), len(patterns) - patterns.shape[1]
        for last in (False, True):
            basis = _basis(row_scale * patterns)
            residual = _without(basis, row_scale * self._cosines)
            variance, band = self._spectrum(
                np.sum(residual**2, axis=0) / n_rows, n_rows, _basis(faults)
            )
            if not last:
                power = np.mean(residual[:, band] ** 2 / variance[band], axis=1)
                row_scale = (
                    self._row_variance(power, 1 - np.sum(basis**2, axis=1), band.sum()) ** -0.5
                )
        data = row_scale * self._cosines[:, band] / np.sqrt(variance[band])
        return self._scaled(data, row_scale[:, 0], _basis(row_scale * faults), basis, variance)

    def _spectrum(
        self, power: FloatArray, n_rows: int, faults: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        total = np.mean(_without(faults, self._cosines) ** 2, axis=0)
        return noise_spectrum(power, total, n_rows, self._parts, self._floor)

    def _row_variance(self, power: FloatArray, freedom: FloatArray, dof: int) -> FloatArray:
        """Fit sensor noise plus brain background to the residual power of the rows."""
        shapes = 1 + BRAIN * _BRAIN_RATIOS * self._reach
        level = np.sum(power / shapes, axis=1) / freedom.sum() + 1e-30
        cost = dof / 2 * (freedom.sum() * np.log(level) + np.log(shapes) @ freedom)
        weight = np.exp(cost.min() - cost)
        weight[0] *= len(weight)
        shape = np.exp(weight @ np.log(shapes) / weight.sum())
        return (shape / shape.min())[:, None]

    def _scaled(
        self,
        data: FloatArray,
        row_scale: FloatArray,
        faults: FloatArray,
        fitted: FloatArray | None,
        variance: FloatArray,
    ) -> Scaled:
        """Turn to the principal waveforms, each of which has its own head-model error."""
        dof = data.shape[1]
        n_sources = 0 if fitted is None else fitted.shape[1] - faults.shape[1]
        if SMOOTH and n_sources and dof > 4:
            from scipy import ndimage

            power = np.mean((fitted[:, faults.shape[1] :].T @ data) ** 2, axis=0)
            power = ndimage.gaussian_filter1d(power, 1.0, mode="reflect")
            power = np.maximum.accumulate(power[::-1])[::-1]
            h = np.maximum(power - 1, 0.1) * SMOOTH
            weight = h / (1 + h)
            weight /= weight.max()
            data, dof = data * np.sqrt(weight), weight.sum()
        clean = _without(faults, data)
        if data.shape[1] > len(data):
            rotation = np.linalg.qr(data.T)[0]
            data, clean = data @ rotation, clean @ rotation
        power, waves = np.linalg.eigh(clean.T @ clean)
        power, waves = np.maximum(power[::-1], 0), waves[:, ::-1]
        data, clean = data @ waves, clean @ waves
        if fitted is None:
            error = 1 + FIRST_ERROR**2 * power / len(data)
        else:
            left = np.sum(_without(fitted, data) ** 2, axis=0)
            n_rows = len(data) - fitted.shape[1]
            # Choosing the loudest waveforms inflates their noise; that is no model error.
            edge = (1 + np.sqrt(dof / n_rows)) ** 2
            share = np.maximum(power - left, 0) / (power + 1e-30)
            error = np.maximum(ADAPT * left / n_rows / (1 + (edge - 1) * (1 - share) ** 2), 1)
            error = error + LEAST_ERROR**2 * power / len(data)
        data, clean = data / np.sqrt(error), clean / np.sqrt(error)
        if data.shape[1] > MAX_COLUMNS + faults.shape[1]:
            # The leading waveforms, and what the faulty channels add to them.
            rest = _basis(data[:, MAX_COLUMNS:].T @ faults)
            data, clean = (
                np.hstack([x[:, :MAX_COLUMNS], x[:, MAX_COLUMNS:] @ rest]) for x in (data, clean)
            )
        return Scaled(data, clean, row_scale, dof, float(variance.mean()))
