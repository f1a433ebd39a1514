"""The noise that is left once the atoms are fitted, and the data in units of it.

The covariance is a lower bound. Real averages exceed it at some frequencies (drift, alpha), in
the patterns that brains make, and wherever the head model misses a strong signal.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..kernels.background import spatial_modes
from ..kernels.temporal import noise_spectrum, segments, to_cosines, weak_mode_power
from ..types import BoolArray, FloatArray, Problem

# Candidate ratios of unforeseen brain background to the noise of the covariance.
_BRAIN_RATIOS = np.r_[0, np.geomspace(0.03, 100, 40)][:, None]
# A residual below this share of the covariance says nothing against its shape.
_CLEAN = 0.1
# The least share of the covariance that is not brain background.
_LEAST_WHITE = 0.02
# A covariance of the wrong shape, such as a diagonal one, is raised by that background up to so
# many times; the rest is taken from its own white part.
_MOST_ADDED = 4.0
# More waveforms than a sparse model can have sources.
_MAX_COLUMNS = 16
# Relative error of a lead field: a realistic one until the misfit is known, and the least.
_FIRST_ERROR, _LEAST_ERROR = 0.15, 0.01
# Fewer cosines do not show the shape of a spectrum.
_MIN_SPECTRUM = 8


@dataclass(frozen=True)
class Scaled:
    """Data with independent noise of unit variance."""

    data: FloatArray  # (rank, n_columns)
    clean: FloatArray  # The same with the faulty channels projected out.
    row_scale: FloatArray  # What each whitened row was multiplied by.
    dof: float  # The number of independent samples behind the columns.
    misfit: float  # The residual's variance, relative to the covariance's.
    colour: float  # The peak of the noise spectrum over its median in the band; NaN if unknown.
    is_clean: bool = False  # The residual is far below the covariance.


def _basis(patterns: FloatArray) -> FloatArray:
    return np.linalg.qr(patterns)[0]


def _without(basis: FloatArray, data: FloatArray) -> FloatArray:
    return data - basis @ (basis.T @ data)


def _colour(variance: FloatArray) -> float:
    return float(variance.max() / np.median(variance)) if len(variance) >= _MIN_SPECTRUM else np.nan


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
        variance, band = self._spectrum(power, n_rows, faults, self._floor)
        data, dof = _principal(
            self._cosines[:, band] / np.sqrt(variance[band]), band.sum(), faults, None
        )
        return Scaled(
            data, _without(faults, data), np.ones(len(data)), dof, 1.0, _colour(variance[band])
        ), loud

    def given(self, sources: FloatArray, channels: list[int], sharp: bool) -> Scaled:
        """Scale the data by what some whitened source patterns and faulty channels leave.

        The noise is at least the covariance; with ``sharp``, at most ten times the residual.
        """
        faults = self.whitener[:, channels]
        patterns = np.hstack([faults, sources])
        n_rows = len(patterns) - patterns.shape[1]
        basis = _basis(patterns)
        unscaled_faults = basis[:, : len(channels)]
        squares = _without(basis, self._cosines) ** 2
        misfit = float(squares.mean() * len(patterns) / n_rows)
        floor = min(self._floor, max(misfit / _CLEAN, 1e-6)) if sharp else self._floor
        row_scale: FloatArray = np.ones((len(patterns), 1))
        if not (is_clean := misfit < _CLEAN * self._floor):
            variance, band = self._spectrum(squares.sum(0) / n_rows, n_rows, unscaled_faults, floor)
            power = np.mean(squares[:, band] / variance[band], axis=1)
            freedom, least = 1 - np.sum(basis**2, axis=1), _LEAST_WHITE * floor / max(misfit, floor)
            row_scale[:, 0] = self._row_variance(power, freedom, band.sum(), least) ** -0.5

        basis = _basis(row_scale * patterns)
        data: FloatArray = row_scale * self._cosines
        power = np.sum(_without(basis, data) ** 2, axis=0) / n_rows
        floor *= min(1, _MOST_ADDED / np.mean(row_scale**-2))
        variance, band = self._spectrum(power, n_rows, unscaled_faults, floor)
        data = data / np.sqrt(variance)
        faults, signal = np.split(basis, [len(channels)], axis=1)
        weight = self._source_spectrum(signal.T @ data)[band]
        data, dof = _principal(data[:, band] * np.sqrt(weight), weight.sum(), faults, basis)
        return Scaled(
            data,
            _without(faults, data),
            row_scale[:, 0],
            dof,
            misfit,
            _colour(variance[band]),
            is_clean,
        )

    def as_given(self, channels: list[int]) -> tuple[FloatArray, int]:
        """Return the whitened data less some faulty channels, and its number of cosines in band."""
        faults = _basis(self.whitener[:, channels])
        data = _without(faults, self._cosines)
        return data, int(
            self._spectrum(np.mean(data**2, axis=0), len(data), faults, self._floor)[1].sum()
        )

    def _spectrum(
        self, power: FloatArray, n_rows: int, faults: FloatArray, floor: float
    ) -> tuple[FloatArray, BoolArray]:
        total = np.mean(_without(faults, self._cosines) ** 2, axis=0)
        return noise_spectrum(power, total, n_rows, self._parts, floor)

    def _row_variance(
        self, power: FloatArray, freedom: FloatArray, dof: int, least: float
    ) -> FloatArray:
        """Fit brain background to the residual power of the rows; even odds that there is none.

        The noise under it is at least ``least``, so that rounding errors set no shape.
        """
        shapes = 1 + _BRAIN_RATIOS * self._reach
        mean = np.sum(power / shapes, axis=1) / freedom.sum()
        level = np.maximum(mean, least)
        cost = dof / 2 * (freedom.sum() * (np.log(level) + mean / level) + np.log(shapes) @ freedom)
        weight = np.exp(cost.min() - cost)
        weight[0] *= len(weight)
        shape = np.exp(weight @ np.log(shapes) / weight.sum())
        return shape / shape.min()

    def _source_spectrum(self, courses: FloatArray) -> FloatArray:
        """Return Wiener weights that fade out the cosines above the sources' own band."""
        weight = np.ones(courses.shape[1])
        for part in self._parts if len(courses) else []:
            power = ndimage.gaussian_filter1d(np.mean(courses[:, part] ** 2, axis=0), 1.0)
            ratio = np.maximum(np.maximum.accumulate(power[::-1])[::-1] - 1, 0.1)
            weight[part] = ratio / (1 + ratio)
        return weight / weight.max()


def _principal(
    data: FloatArray, dof: float, faults: FloatArray, fitted: FloatArray | None
) -> tuple[FloatArray, float]:
    """Keep the principal waveforms, each scaled by the head-model error that comes with it."""
    if data.shape[1] > len(data):
        data = np.linalg.qr(data.T).R.T
    clean = _without(faults, data)
    data = data @ np.linalg.eigh(clean.T @ clean)[1][:, ::-1]
    n_rows = len(data) - (faults if fitted is None else fitted).shape[1]
    # Noise alone is louder along the waveforms that were picked for being loud.
    loudest, kept = (1 + np.sqrt(dof / n_rows)) ** 2, 1.0
    n_kept = min(_MAX_COLUMNS, n_rows)
    if dof > n_kept:
        leading, rest = np.split(data, [n_kept], axis=1)
        # A suspect channel keeps its own waveform, less the noise that any channel has there.
        own = rest @ _basis(rest.T @ faults)
        excess = 1 - (dof - n_kept) / (np.sum((faults.T @ own) ** 2, axis=0) + 1e-30)
        data = np.hstack([leading, own * np.sqrt(np.maximum(excess, 0))])
        kept, dof = _leading_noise(n_rows, dof, n_kept), n_kept
    power = np.sum(_without(faults, data) ** 2, axis=0)
    if fitted is None:
        return data / np.sqrt(kept + _FIRST_ERROR**2 * power / len(data)), float(dof)
    left = np.sum(_without(fitted, data) ** 2, axis=0)
    is_signal = np.maximum(1 - left / (power + 1e-30), 0) ** 4
    error = np.maximum(left / n_rows / (1 + (loudest / kept - 1) * (1 - is_signal)), kept)
    return data / np.sqrt(error + _LEAST_ERROR**2 * power / len(data)), float(dof)


def _leading_noise(n_rows: int, dof: float, n_kept: int) -> float:
    """Return the mean variance along the leading waveforms of white noise (Marchenko-Pastur)."""
    angle = np.linspace(0, np.pi, 401)[1:-1]
    values = 1 + dof / n_rows + 2 * np.sqrt(dof / n_rows) * np.cos(angle)
    density = np.sin(angle) ** 2 / values
    leading = np.cumsum(density) <= density.sum() * n_kept / min(n_rows, dof)
    return float(np.average(values[leading], weights=density[leading]))
